"""The evidence, as users ask for it."""

import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

from pymc_miis.comparison.evidence.bridge import LEAST_OVERLAP
from pymc_miis.comparison.evidence.constants import flat_with_potentials, refuse_improper
from pymc_miis.comparison.evidence.integrand import Integrand
from pymc_miis.comparison.evidence.regions import Estimator
from pymc_miis.comparison.evidence.series import hidden_series, warn_of_uniforms, with_laws
from pymc_miis.comparison.posterior import Posterior

_MOST_NUMBERS = 30_000_000  # of the draws that are held
_POOR_ERROR = 0.3


def log_evidence(
    idata: Any,
    model: pm.Model | None = None,
    *,
    random_seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    on_error: str = "raise",
) -> pd.Series:
    """Estimate the log of a model's marginal likelihood, by bridge sampling.

    The difference between two models' values is the log of their Bayes factor. A `Potential` counts
    as a factor of the likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Posterior draws of all the model's free variables, from any sampler.
    model : pymc.Model, optional
        By default, the model in context.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Makes the calls of a black box in parallel. The result does not change.
    on_error : {"raise", "reject"}
        What an error in a black box does, as for the steps.

    Returns
    -------
    pandas.Series
        `log_evidence` and its standard error `mcse`. `overlap` is the effective number of points
        that the draws and the fit have in common, `n_steps` is the number of steps of annealing,
        and `n_modes` is that of the separated modes which were weighed.

    Raises
    ------
    ValueError
        If a prior is improper or cannot be normalised, or if the draws are not this model's.

    Warns
    -----
    UserWarning
        If even annealing leaves too little overlap, or if a series has a uniform prior beside the
        Potential that holds its law.
    """
    flat = flat_with_potentials(pm.modelcontext(model))
    refuse_improper(pm.modelcontext(model), flat)
    posterior = Posterior(idata, model, executor, on_error)
    numbers = posterior.draws.thinned(max(_MOST_NUMBERS // posterior.graph.size, 400))
    states = posterior.draws.states(numbers)
    with np.errstate(all="ignore"):
        integrand = Integrand(posterior, states[np.isfinite(states).all(axis=1)])
        path = hidden_series(integrand, flat)
        if flat:
            refuse_improper(posterior.model, with_laws(integrand.graph, path).intersection(flat))
        if path:
            warn_of_uniforms(integrand.graph, path)
        posterior.check_draws()
        points = integrand.points_of(states).reshape(*numbers.shape, -1)
        estimator = Estimator(integrand, points, path, np.random.default_rng(random_seed))
        regions = estimator.chosen_regions()
        found, n_steps = zip(
            *(estimator.mass_of(x, 1 / len(regions)) for x in regions), strict=True
        )
        log_masses, errors, overlaps, _ = np.transpose(found)
        shares = special.softmax(log_masses)
        error = np.sqrt(np.nansum((shares * errors) ** 2))
    overlap = shares @ overlaps
    if overlap < LEAST_OVERLAP or error > _POOR_ERROR:
        warnings.warn(
            f"The draws and their fit overlap too little ({overlap:.0f} effective points), even "
            "with annealing. Do not trust this evidence or its error. Take more draws, or compare "
            "the models by pymc_miis.loo.",
            stacklevel=2,
        )
    return pd.Series(
        {
            "log_evidence": special.logsumexp(log_masses),
            "mcse": error,
            "overlap": overlap,
            "n_steps": max(n_steps),
            "n_modes": len(regions),
        }
    )
