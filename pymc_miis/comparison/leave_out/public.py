"""Leave-one-out, as users ask for it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray

from pymc_miis import _compat
from pymc_miis.comparison.leave_out.cavities import cavity_correction
from pymc_miis.comparison.leave_out.chains import chain_correction
from pymc_miis.comparison.leave_out.corrections import Correction, local_corrections
from pymc_miis.comparison.leave_out.pareto import Ratios, good_k
from pymc_miis.comparison.leave_out.units import Units
from pymc_miis.comparison.posterior import Posterior

_NUMBERS_AT_ONCE = 1_000_000
_PILOT_NUMBERS, _FEWEST_PILOTS, _MOST_PILOTS = 50_000, 4, 32
_COST_PER_DRAW = 1_000_000.0  # nanoseconds, beyond which the integrals take only some of the draws
_FEWEST_INTEGRATED = 400  # draws
_EDGE = 36.0  # on the unconstrained scale
_DOUBTFUL_K, _MANY, _DOUBTFUL_BIAS = 0.65, 0.1, 1.0


def loo(
    idata: Any,
    model: pm.Model | None = None,
    var_name: str | None = None,
    group: ArrayLike | None = None,
    *,
    random_seed: int | np.random.Generator | None = 0,
) -> Any:
    """Cross-validate by rows or groups, with the effects that each informs integrated out.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Posterior draws of all the model's free variables, from any sampler. It needs no
        `log_likelihood`.
    model : pymc.Model, optional
        By default, the model in context.
    var_name : str, optional
        The observed variable, if there are several.
    group : array_like, optional
        A label for each row, or for each place along the first axes. Rows with the same label are
        left out together, and scored by their joint density.
    random_seed : int or numpy.random.Generator, optional
        For the integrals.

    Returns
    -------
    ELPDData
        ArviZ's own result, with `elpd_i` and `pareto_k`, which `arviz.compare` takes.

    Raises
    ------
    ValueError
        If the draws are not this model's.

    Warns
    -----
    UserWarning
        If some Pareto k is too high even so, or if many small biases add up.
    """
    posterior, rng = Posterior(idata, model), np.random.default_rng(random_seed)
    units, draws = Units(posterior, var_name, group), posterior.draws
    with np.errstate(all="ignore"):
        posterior.check_draws()
        found, log_fit = _plain(posterior, units)
        pilots = _pilots(posterior, units)
        for chosen, own in _integrated(posterior, units, local_corrections(units, pilots, rng)):
            found[:, chosen] = own
        if (doubtful := _doubtful(found)).size:
            whole = chain_correction(units) or cavity_correction(
                posterior, units, doubtful, pilots, rng
            )
            for chosen, own in _integrated(posterior, units, [whole] if whole else []):
                is_better = ~(own[1] > np.maximum(found[1, chosen], _DOUBTFUL_K))
                found[:, chosen] = np.where(is_better, own, found[:, chosen])
    limit, p = good_k(draws.numbers.size), log_fit - found[0].sum()
    _warn_of_tails(found, limit, "rows" if group is None else "groups")
    elpd_i, pareto_k = map(units.labelled, found[:2])
    return _compat.loo_result(elpd_i, pareto_k, p, draws.numbers.size, limit)


def _doubtful(found: NDArray) -> NDArray:
    """Return the units with a heavy tail, or all if their small biases add up.

    An estimate of k is noisy, so where many are high, the rest may be low only by luck.
    """
    is_heavy = ~(found[1] < _DOUBTFUL_K)
    are_many = is_heavy.mean() > _MANY or found[2, ~is_heavy].sum() > _DOUBTFUL_BIAS
    return np.flatnonzero(is_heavy | are_many)


def _warn_of_tails(found: NDArray, limit: float, noun: str) -> None:
    if n_bad := np.count_nonzero(~(found[1] <= limit)):
        warnings.warn(
            f"The Pareto k of {n_bad} of {found.shape[1]} {noun} is above {limit:.2f}, so their "
            "scores are unreliable and probably too high. They sway what the others share. Refit "
            "without them, or use a more robust model.",
            stacklevel=3,
        )
    elif (bias := found[2].sum()) > 2 * _DOUBTFUL_BIAS:
        warnings.warn(
            f"No Pareto k is too high, but so many {noun} have long tails that the total is "
            f"probably too high by about {bias:.0f}. If that matters, take more draws.",
            stacklevel=3,
        )


def _finite_states(posterior: Posterior, numbers: NDArray, n_numbers: int) -> Iterator[NDArray]:
    """Yield states in chunks. Each needs room for `n_numbers`."""
    count = max(_NUMBERS_AT_ONCE // max(n_numbers, posterior.graph.size), 1)
    for first in range(0, numbers.size, count):
        states = posterior.draws.states(numbers.reshape(-1)[first : first + count])
        # A value that has rounded to the edge of its support is put just inside.
        yield np.nan_to_num(states, posinf=_EDGE, neginf=-_EDGE)


def _pilots(posterior: Posterior, units: Units) -> NDArray:
    """Return the states at which the integrals choose their effort."""
    count = np.clip(_PILOT_NUMBERS // units.count, _FEWEST_PILOTS, _MOST_PILOTS)
    numbers = posterior.draws.numbers.reshape(-1)
    return np.vstack([*_finite_states(posterior, numbers[:: numbers.size // count], 1)])


def _plain(posterior: Posterior, units: Units) -> tuple[NDArray, float]:
    """Return the estimates without any integral, and the score within the sample."""
    numbers, fits = posterior.draws.numbers, np.full(units.count, -np.inf)
    ratios = Ratios(units.count, numbers.size, posterior.draws.efficiency)
    for states in _finite_states(posterior, numbers, len(units.of_row)):
        logs = units.log_likelihoods(states)
        ratios.add(-logs)
        highest = logs.max(axis=1)
        fits = np.logaddexp(fits, highest + np.log(np.exp(logs - highest[:, None]).sum(axis=1)))
    return ratios.estimates(), float((fits - np.log(numbers.size)).sum())


def _integrated(
    posterior: Posterior, units: Units, corrections: Sequence[Correction]
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield units and their estimates."""
    if not corrections:
        return
    draws = posterior.draws
    affordable = draws.numbers.size * _COST_PER_DRAW / sum(x.cost for x in corrections)
    numbers = draws.thinned(max(int(affordable), _FEWEST_INTEGRATED))
    efficiency = min(draws.efficiency * draws.numbers.size / numbers.size, 1.0)
    ratios = [Ratios(len(x.units), numbers.size, efficiency) for x in corrections]
    for states in _finite_states(posterior, numbers, max(x.n_numbers for x in corrections)):
        logs = units.log_likelihoods(states)
        for correction, own in zip(corrections, ratios, strict=True):
            changes = correction(states)
            # An integral that has failed leaves the plain ratio, whose tail then shows.
            own.add(np.where(np.isfinite(changes), changes, 0.0) - logs[correction.units])
    for correction, own in zip(corrections, ratios, strict=True):
        yield correction.units, own.estimates()
