"""Tell why the draws of one element mix badly, which decides whether more of them would help.

A series has the axes (chain, draw).
"""

import enum

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.errors import plain_ess

FROZEN_SHARE = 0.01  # of the spread elsewhere
_LEAST_OVERLAP = 0.1  # of like stretches, each has half its draws between the other's quartiles
_N_STRETCHES, _SHORTEST_STRETCH = 4, 10
_SETTLED_ESS = 8  # of a stretch; a random walk has 2 or 3, however long it is
_CLEAR_GAP = 3.5  # in sds within stretches
_FEWEST_CROSSINGS, _FAIR_TRIAL = 5, 500  # a chain's ESS, and its draws


class Trouble(enum.Enum):
    FROZEN = "Some chain is frozen, which more draws would not cure"
    MODES = "They lie in separate modes or orders of labels, which more draws would not weigh"
    CRAWLING = "They crawl, too slowly to tell how many more draws would do"
    DIVERGING = "NUTS diverged, which more draws would not cure"
    SLOW = "Take more"


def _stretches(series: NDArray) -> NDArray:
    """Cut each chain into equal parts, as (chain, stretch, draw)."""
    count = int(np.clip(series.shape[1] // _SHORTEST_STRETCH, 1, _N_STRETCHES))
    return series[:, series.shape[1] % count :].reshape(len(series), count, -1).astype(float)


def _is_settled(stretches: NDArray) -> bool:
    """Say whether the chains mix well within most stretches."""
    rows = stretches.reshape(-1, 1, stretches.shape[2])
    return bool(np.median(np.nan_to_num(plain_ess(rows))) > _SETTLED_ESS)


def is_shunned(stretches: NDArray) -> NDArray:
    """Flag each of the (stretch, draw, ...) between whose quartiles another has few draws.

    Ranks alone decide that. Widths would not do, as they differ by chance in a value that spans
    many orders of magnitude.
    """
    quartiles = zip(*np.quantile(stretches, [0.25, 0.75], axis=1), strict=True)
    shares = [((low < stretches) & (stretches < high)).mean(axis=1) for low, high in quartiles]
    return np.min(shares, axis=1) < _LEAST_OVERLAP


def frozen_chains(series: NDArray) -> NDArray:
    """Flag the chains that, for a long stretch, move by a tiny share of what the element can."""
    has_atoms = (
        len(series) > 1 and np.ptp(1.0 * series) > 0 and np.isin(series[0], series[1:]).any()
    )
    if series.dtype.kind != "f" or has_atoms:
        # A chain may well stay at a value that the others hold most of the time.
        shares = np.array([(series == x).mean(axis=1).min() for x in series[:, 0]])
        return (series == series[:, :1]).all(axis=1) & (shares < 0.5)
    stretches = _stretches(series)
    widths = np.ptp(np.quantile(stretches, [0.25, 0.75], axis=2), axis=0)
    # Chains that mix well in narrow modes are far from each other too.
    reach = widths.max() if _is_settled(stretches) else np.ptp(np.median(stretches, axis=2))
    is_narrow = widths <= FROZEN_SHARE * max(widths.max(), reach)
    is_alone = is_shunned(stretches.reshape(widths.size, -1)).reshape(widths.shape)
    return (is_narrow & is_alone).any(axis=1)


def mode_centres(series: NDArray) -> tuple[float, float] | None:
    """Return two places at which stretches settle, if there is a clear gap between them."""
    stretches = _stretches(series)
    centres = np.sort(np.median(stretches, axis=2), axis=None)
    if len(centres) < 2 or not _is_settled(stretches):
        return None
    below = int(np.diff(centres).argmax()) + 1
    if centres[below] - centres[below - 1] > _CLEAR_GAP * np.median(stretches.std(axis=2)):
        return float(np.median(centres[:below])), float(np.median(centres[below:]))
    return None


@np.errstate(all="ignore")
def trouble_of(series: NDArray, diverges: bool) -> Trouble:
    """Classify a series that is known to mix badly, from a run that `diverges` or not."""
    if series.shape[1] < 2 * _SHORTEST_STRETCH:
        return Trouble.SLOW
    if frozen_chains(series).any():
        return Trouble.FROZEN
    if mode_centres(series):
        return Trouble.MODES
    if diverges:
        return Trouble.DIVERGING
    # A chain that has not crossed its range several times gives only a ceiling for its ESS.
    crossings = plain_ess(series[None].astype(float))[0] / len(series)
    is_crawling = crossings < _FEWEST_CROSSINGS and series.shape[1] >= _FAIR_TRIAL
    return Trouble.CRAWLING if is_crawling else Trouble.SLOW
