"""Results to compare: sampled once for all tests, or made of given draws."""

import functools

import arviz as az
import numpy as np
import xarray as xr

import pymc_miis as miis
from tests.helpers import IS_PYMC_6, sample


@functools.cache
def sampled(make, *arguments):
    """Return the result, and then all that `make` returns."""
    model, *rest = make(*arguments)
    with model:
        return sample(miis.MIISGibbs(store="moments"), 1000), model, *rest


def result_of(**draws):
    """Each array is (chain, draw, ...)."""
    variables = {
        name: (["chain", "draw", *(f"{name}_dim_{n}" for n in range(np.ndim(x) - 2))], x)
        for name, x in draws.items()
    }
    n_chains, n_draws = np.shape(next(iter(draws.values())))[:2]
    posterior = xr.Dataset(variables, {"chain": range(n_chains), "draw": range(n_draws)})
    if IS_PYMC_6:
        return xr.DataTree.from_dict({"posterior": posterior})
    return az.InferenceData(posterior=posterior)
