"""Say when error bars cannot be trusted."""

import inspect
import warnings
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.shared import FEWEST_DRAWS
from pymc_miis.estimators.trouble import FROZEN_SHARE, is_shunned, trouble_of
from pymc_miis.estimators.unseen import misses_mode, unseen_shift
from pymc_miis.record.format import is_trapped
from pymc_miis.record.reader import BlockRecord, Record
from pymc_miis.record.traits import Traits

_LEAST_ESS, _WORST_R_HAT = 40, 1.1
_STUCK_R_HAT = 1.5  # which chance does not give to any of very many elements
_MOST_UNSEEN_SHIFT = 0.1  # in sds; a function that is not linear may then be off by any amount
_UNMIXED = f"differ between chains, or drift (R-hat above {_WORST_R_HAT})"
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


def _stuck(draws: NDArray, traits: Traits) -> NDArray:
    """Flag the elements on whose place or spread the halves of the chains disagree grossly."""
    half = draws.shape[1] // 2
    are_counts = traits.drawn_jointly and not traits.enumerated
    is_real = draws.dtype.kind == "f" and not traits.discrete  # padding makes integers floats
    if not (is_real or are_counts) or half < FEWEST_DRAWS:
        return np.zeros(draws.shape[2:], bool)
    # Every few draws tell that as well as all of them.
    parts = [draws[:, start : start + half : 1 + half // 64] for start in (0, half)]
    halves = np.concatenate(parts).astype(float)
    within, between = halves.var(axis=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    is_apart = within + between > _STUCK_R_HAT**2 * within
    if are_counts:  # of which some may be certain, or rarely change
        return is_apart & (between > 1)
    ordered, quarter = np.sort(halves, axis=1), halves.shape[1] // 4
    widths = ordered[:, -1 - quarter] - ordered[:, quarter]
    is_narrow = widths < FROZEN_SHARE * widths.max(axis=0)
    return is_apart | (is_narrow.any() and (is_narrow & is_shunned(halves)).any(axis=0))


def warn_user(message: str) -> None:
    """Warn at the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and str(frame.f_globals.get("__name__")).startswith("pymc_miis."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def warn_of(general: Mapping[str, list[str]], own: Mapping[str, str]) -> None:
    """Give one warning about all the quantities whose errors cannot be trusted."""
    names = {reason: list(x) for reason, x in general.items()}
    for name, reason in own.items():
        names.setdefault(reason, []).append(name)
    lines = [f"The draws of {', '.join(dict.fromkeys(x))} {reason}." for reason, x in names.items()]
    if lines:
        warn_user(" ".join([*lines, "Do not trust these error bars."]))


class ConvergenceWarnings:
    """Collects doubts: `general` ones, with the variables that they name, and each one's `own`."""

    def __init__(self, record: Record) -> None:
        self.general: dict[str, list[str]] = {}
        self.own: dict[str, str] = {}
        self._diverges = record.diverges
        # A trapped value biases whatever depends on it, so it counts whatever is estimated.
        trapped = [x for x in record.blocks if trapped_group(x) is not None]
        if trapped:
            reason = (
                "hardly ever change, although other values are likely: the other unknowns hold "
                "them in place, and every estimate may be biased. Sum them out, or narrow the "
                "priors of what they switch on"
            )
            self.general[reason] = [name for block in trapped for name in block.header.variables]
        # So do an unknown that does not mix, and mass that no chain has reached.
        free = {x: block.header.traits for block in record.blocks for x in block.header.variables}
        for name in (x for x in free if x in record.posterior):
            draws = record.draws(name).values
            with np.errstate(all="ignore"):
                stuck = np.ravel(_stuck(draws, free[name]))
            if stuck.any():
                series = draws.reshape(*draws.shape[:2], -1)[..., stuck.argmax()]
                self.general.setdefault(self._explained(_UNMIXED, series), []).append(name)
        if far := [x for x in record.steps if unseen_shift(x) > _MOST_UNSEEN_SHIFT]:
            reason = (
                "miss a far tail or a second mode that holds mass, and every estimate may be "
                "biased. Start some chains there with initvals, or narrow the priors"
            )
            self.general[reason] = [name for step in far for name in step.header.audited]
        if split := [x for x in record.steps if misses_mode(x)]:
            self.general[OTHER_MODE] = [name for step in split for name in step.header.audited]

    def _explained(self, symptom: str, series: NDArray) -> str:
        return f"{symptom}. {trouble_of(series, self._diverges).value}: see pymc_miis.diagnose"

    def note(
        self, quantity: Quantity, mean: NDArray, ess: NDArray, r_hat: NDArray, frozen: bool
    ) -> None:
        if not np.isfinite(mean).all():
            reason = "are not all finite"
        elif quantity.draws.sizes["draw"] < FEWEST_DRAWS:
            reason = "are too few to judge an error from. Take more"
        elif np.any(r_hat > _WORST_R_HAT):
            reason = self._explained(_UNMIXED, quantity.flat[..., np.nanargmax(r_hat)])
        elif np.any(ess < _LEAST_ESS):
            symptom = f"mix too slowly to judge an error from (plain ESS below {_LEAST_ESS})"
            reason = self._explained(symptom, quantity.flat[..., np.nanargmin(ess)])
        elif frozen and quantity.may_be_stuck:
            reason = (
                "never changed, so their error says nothing. The event may be too rare for this "
                "run, or the chain stuck"
            )
        else:
            return
        self.own[quantity.name] = reason

    def warn(self) -> None:
        warn_of(self.general, self.own)
