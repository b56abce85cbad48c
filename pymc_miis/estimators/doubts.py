"""Say when error bars cannot be trusted."""

import warnings

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.quantities import Quantity
from pymc_miis.estimators.shared import FEWEST_DRAWS
from pymc_miis.record.format import is_trapped
from pymc_miis.record.reader import BlockRecord, Record

_LEAST_ESS, _WORST_R_HAT = 40, 1.1


def trapped_group(block: BlockRecord) -> int | None:
    """Return a discrete group that hardly moved, although its other states hold mass."""
    for group, mass in block.traps if block.traps is not None else ():
        changes, ess = block["moved"][..., int(group)].sum(), block["ess"][..., int(group)]
        chance = np.mean(1 - 1 / ess.astype(float)) / 2  # of leaving, while that is small
        if is_trapped(changes, chance, mass):
            return int(group)
    return None


class Doubts:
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

    def note(
        self, quantity: Quantity, mean: NDArray, ess: NDArray, r_hat: NDArray, frozen: bool
    ) -> None:
        doubts: dict[str, NDArray | bool] = {
            "are not all finite": ~np.isfinite(mean),
            "are too few to judge an error from. Take more": quantity.draws.sizes["draw"]
            < FEWEST_DRAWS,
            f"differ between chains, or drift (R-hat above {_WORST_R_HAT}). Take more, and see "
            "pymc_miis.diagnose": r_hat > _WORST_R_HAT,
            f"mix too slowly to judge an error from (plain ESS below {_LEAST_ESS}). Take more, and "
            "see pymc_miis.diagnose": ess < _LEAST_ESS,
            "never changed, so their error says nothing. The event may be too rare for this "
            "run, or the chain stuck": frozen and quantity.may_be_stuck,
        }
        for reason, flags in doubts.items():
            if np.any(flags):
                self._names.setdefault(reason, []).append(quantity.name)
                break

    def warn(self) -> None:
        """Give one warning about all the quantities whose errors cannot be trusted."""
        lines = [f"The draws of {', '.join(x)} {reason}." for reason, x in self._names.items()]
        if lines:
            warnings.warn(" ".join([*lines, "Do not trust these error bars."]), stacklevel=3)
