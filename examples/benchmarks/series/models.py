"""The three models, in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from examples.benchmarks.series import data


def epidemic(cases: NDArray, people: int = data.PEOPLE) -> pm.Model:
    with pm.Model() as model:
        contact = pm.LogNormal("contact", -0.7, 0.5)
        seen = pm.Beta("seen", 4, 6)
        heal = pm.Beta("heal", 20, 80)
        new = pm.DiscreteUniform("new", 0, people, shape=len(cases), initval=cases)
        gone = pm.DiscreteUniform("gone", 0, people, shape=len(cases), initval=0 * cases)
        infected, recovered = (pt.concatenate([[0], x.cumsum()[:-1]]) for x in (new, gone))
        ill = data.FIRST_ILL + infected - recovered
        infection = pm.Binomial.dist(people - infected, 1 - pt.exp(-contact * ill / people))
        pm.Potential("flows", pm.logp(infection, new) + pm.logp(pm.Binomial.dist(ill, heal), gone))
        pm.Binomial("cases", new, seen, observed=cases)
    return model


def population(counts: NDArray) -> pm.Model:
    with pm.Model() as model:
        keep = pm.Beta("keep", 4, 1)
        arrive = pm.Gamma("arrive", 2, 0.3)
        seen = pm.Beta("seen", 5, 5)
        size = pm.DiscreteUniform("size", 0, 1000, shape=len(counts), initval=2 * counts + 1)
        pm.Potential("law", pm.logp(pm.Poisson.dist(arrive + keep * size[:-1]), size[1:]))
        pm.Binomial("counts", size, seen, observed=counts)
    return model


def growth(squares: NDArray) -> pm.Model:
    with pm.Model() as model:
        step = pm.HalfNormal("step", 5)
        noise = pm.HalfNormal("noise", 2)
        x = pm.Flat("x", shape=len(squares))
        expected = data.drift(x[:-1], np.arange(1, len(squares)))
        pm.Potential("first", pm.logp(pm.Normal.dist(0, 3), x[0]))
        pm.Potential("law", pm.logp(pm.Normal.dist(expected, step), x[1:]))
        pm.Normal("squares", x**2 / 20, noise, observed=squares)
    return model
