"""Say when error bars cannot be trusted."""

import warnings

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.shared import FEWEST_DRAWS
from pymc_miis.estimators.unseen import misses_mode, unseen_shift
from pymc_miis.record.format import is_trapped
from pymc_miis.record.reader import BlockRecord, Record
from pymc_miis.record.traits import Traits

_LEAST_ESS, _WORST_R_HAT = 40, 1.1
_STUCK_R_HAT = 1.5  # which chance does not give to any of very many elements
_FROZEN_SHARE = 0.01  # of the spread in another half of a chain
_MOST_UNSEEN_SHIFT = 0.1  # in sds; a function that is not linear may then be off by any amount
_UNMIXED = (
    f"differ between chains, or drift (R-hat above {_WORST_R_HAT}). Take more, and see "
    "pymc_miis.diagnose"
)
OTHER_MODE = (
    "stay in one of several modes, which the chains cannot weigh. What differs between the modes "
    "is then wrong. Constrain the model to one, as by ordering labels or fixing a sign"
)


def trapped_group(block: BlockRecord) -> int | None:
    """Return a discrete group that hardly moved, although its other states hold mass."""
    for group, mass in block.traps if block.traps is not None else ():
        changes, ess = block["moved"][..., int(group)].sum(), block["ess"][..., int(group)]
        chance = np.mean(1 - 1 / ess.astype(float)) / 2  # of leaving, while that is small
        if is_trapped(changes, chance, mass):
            return int(group)
    return None


def _is_stuck(draws: NDArray, traits: Traits) -> bool:
    """Say whether the halves of the chains disagree grossly on an element's place or spread."""
    half = draws.shape[1] // 2
    are_counts = traits.drawn_jointly and not traits.enumerated
    if not (draws.dtype.kind == "f" or are_counts) or half < FEWEST_DRAWS:
        return False
    # Every few draws tell that as well as all of them.
    parts = [draws[:, start : start + half : 1 + half // 64] for start in (0, half)]
    halves = np.concatenate(parts).astype(float)
    within, between = halves.var(axis=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    is_apart = within + between > _STUCK_R_HAT**2 * within
    if are_counts:  # of which some may be certain, or rarely change
        return bool(np.any(is_apart & (between > 1)))
    ordered, quarter = np.sort(halves, axis=1), halves.shape[1] // 4
    widths = ordered[:, -1 - quarter] - ordered[:, quarter]
    is_frozen = widths.min(axis=0) < _FROZEN_SHARE * widths.max(axis=0)
    return bool(np.any(is_frozen | is_apart))


class ConvergenceWarnings:
    def __init__(self, record: Record) -> None:
        self._names: dict[str, list[str]] = {}
        # A trapped value biases whatever depends on it, so it counts whatever is estimated.
        trapped = [x for x in record.blocks if trapped_group(x) is not None]
        if trapped:
            reason = (
                "hardly ever change, although other values are likely: the other unknowns hold "
                "them in place, and every estimate may be biased. Sum them out, or narrow the "
                "priors of what they switch on"
            )
            self._names[reason] = [name for block in trapped for name in block.header.variables]
        # So do an unknown that does not mix, and mass that no chain has reached.
        free = {x: block.header.traits for block in record.blocks for x in block.header.variables}
        drawn = [x for x in free if x in record.posterior]
        with np.errstate(all="ignore"):
            stuck = [x for x in drawn if _is_stuck(record.draws(x).values, free[x])]
        if stuck:
            self._names[_UNMIXED] = stuck
        if far := [x for x in record.steps if unseen_shift(x) > _MOST_UNSEEN_SHIFT]:
            reason = (
                "miss a far tail or a second mode that holds mass, and every estimate may be "
                "biased. Take more, or start some chains there with initvals"
            )
            self._names[reason] = [name for step in far for name in step.header.audited]
        if split := [x for x in record.steps if misses_mode(x)]:
            self._names[OTHER_MODE] = [name for step in split for name in step.header.audited]

    def note(
        self, quantity: Quantity, mean: NDArray, ess: NDArray, r_hat: NDArray, frozen: bool
    ) -> None:
        convergence: dict[str, NDArray | bool] = {
            "are not all finite": ~np.isfinite(mean),
            "are too few to judge an error from. Take more": quantity.draws.sizes["draw"]
            < FEWEST_DRAWS,
            _UNMIXED: r_hat > _WORST_R_HAT,
            f"mix too slowly to judge an error from (plain ESS below {_LEAST_ESS}). Take more, and "
            "see pymc_miis.diagnose": ess < _LEAST_ESS,
            "never changed, so their error says nothing. The event may be too rare for this "
            "run, or the chain stuck": frozen and quantity.may_be_stuck,
        }
        for reason, flags in convergence.items():
            if np.any(flags):
                self._names.setdefault(reason, []).append(quantity.name)
                break

    def warn(self) -> None:
        """Give one warning about all the quantities whose errors cannot be trusted."""
        lines = [
            f"The draws of {', '.join(dict.fromkeys(x))} {reason}."
            for reason, x in self._names.items()
        ]
        if lines:
            warnings.warn(" ".join([*lines, "Do not trust these error bars."]), stacklevel=3)
