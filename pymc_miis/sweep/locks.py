"""Refuse coupled discrete values of which no single one can ever change."""

import numpy as np

from pymc_miis.native.structs import Stateful
from pymc_miis.structure.transforms import integer_elements
from pymc_miis.sweep.chain import Chain

_PATIENCE = 30


class LockWatch(Stateful):
    def __init__(self, chain: Chain) -> None:
        self._chain, is_integer = chain, integer_elements(chain.sampler.graph)
        suspects = [
            is_integer[block.neighbours].any() and block.traits.trappable
            for block in chain.sampler.plan.blocks
        ]
        self._patience, self.is_watching = _PATIENCE * np.array(suspects), any(suspects)

    def watch(self) -> None:
        for number in np.flatnonzero(self._patience):
            # Particles without weight have been overwritten with the retained one.
            if any(np.ptp(x.cloud.points, axis=2).any() for x in self._chain.updates[number]):
                self._patience[number] = 0
            elif self._patience[number] == 1:
                names = self._chain.sampler.plan.blocks[number].names
                raise ValueError(
                    f"No single element of {', '.join(map(repr, names))} can change: a constraint "
                    "ties them to other discrete values, so the chain would stay where it "
                    "started. Rewrite the model without the constraint, or pass a joint proposal."
                )
            else:
                self._patience[number] -= 1
        self.is_watching = bool(self._patience.any())
