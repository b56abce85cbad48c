"""Stats in the format that PyMC was promised, from a chain that no longer runs that plan.

PyMC lays out its trace before the first draw. If a step then falls back to another plan, each draw
is recorded as its own only particle. Every estimate is then that of the plain draws, and is right.
"""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pymc.model import Model

from pymc_miis import _compat
from pymc_miis.record import format as record
from pymc_miis.sweep.recorder import Recorder

# NaN says that there is no gradient control, and that warm-up did not look for traps.
_UNKNOWN = ("slope", "drift", "pull", "trap")


class StandIn:
    def __init__(self, recorder: Recorder, model: Model) -> None:
        self.prefix, self._text = recorder.prefix, recorder.text
        self._header, self._specification = recorder.header, recorder.specification
        self._model = model

    @cached_property
    def _outputs(self) -> Callable[..., list[NDArray]]:
        model = self._model
        graphs = model.replace_rvs_by_values([model[name] for name in self._header.checked])
        return _compat.compile_function(model.value_vars, graphs, {})

    def _values(self, point: Mapping[str, NDArray]) -> dict[str, NDArray]:
        values = self._outputs(*(point[x.name] for x in self._model.value_vars))
        return {name: np.ravel(x) for name, x in zip(self._header.checked, values, strict=True)}

    def stats(
        self, before: Mapping[str, NDArray], after: Mapping[str, NDArray], n_tuned: int
    ) -> dict[str, NDArray]:
        """Describe the update from one point to another."""
        old, new = self._values(before), self._values(after)
        known: dict[str, NDArray | list[float] | float] = {
            "header": self._text,
            "tuned": n_tuned,
            "weight_ess": 1.0,
            "checksum": [x @ record.checksum_weights(x.size) for x in new.values()],
        }
        rates = []
        for number, block in enumerate(self._header.blocks):
            rows = _joined(new, block.outputs)
            moved = np.full(block.n_groups, not rows.size)
            moved[np.cumsum(block.groups or [], dtype=int)[rows != _joined(old, block.outputs)]] = 1
            rates.append(moved.mean())
            own: dict[str, NDArray | float] = {
                "moved": moved,
                "ess": 1.0,
                "value": rows[:, None],
                "weight": np.arange(block.n_particles) == 0,
                "mean": rows,
                "context": _joined(new, block.context),
            }
            known |= {record.block_stat(number, name): value for name, value in own.items()}
        known["move_rate"] = rates
        stats = {}
        for key, (dtype, shape) in self._specification.items():
            blank = np.nan if key.endswith(_UNKNOWN) else 0
            stats[key] = np.full(shape, known.get(key.removeprefix(self.prefix), blank), dtype)
        return stats


def _joined(values: Mapping[str, NDArray], names: record.Shapes) -> NDArray:
    return np.concatenate([np.empty(0), *(values[name] for name in names)])
