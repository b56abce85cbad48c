"""What a step tells the user about a whole run: storage, locked values and NaN densities."""

import logging
import uuid
from typing import Any

import numpy as np
import psutil
from numpy.typing import NDArray

from pymc_miis._compat import SamplingCall
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Outcome
from pymc_miis.steps.plan import BlockPlan

_log = logging.getLogger("pymc_miis")
_reported: set[str] = set()
_SHORTEST_RUN, _PATIENCE = 100, 30


def check_storage(bytes_per_draw: int, call: SamplingCall | None) -> None:
    """Refuse a run whose stats cannot fit in memory, or a step for which no run could."""
    if call is not None and call.custom_trace:
        return
    # PyMC allocates warm-up too, and copies the kept draws once more into the result.
    rows = call.chains * (call.tune + 2 * call.draws) if call else _SHORTEST_RUN
    needed, memory = rows * bytes_per_draw, psutil.virtual_memory().total
    if needed > memory:
        run = f"{call.chains} chains of {call.draws} draws" if call else f"even {rows} draws"
        raise ValueError(
            f"The MIIS stats take {bytes_per_draw / 1e6:,.1f} MB a draw, so {run} need "
            f"{needed / 1e9:,.1f} GB of memory, and this machine has {memory / 1e9:,.1f} GB. "
            'Pass store="moments" or a smaller n_particles, or take fewer draws.'
        )


class LockWatch:
    """Refuses coupled discrete values of which no single one can ever change."""

    def __init__(self, graph: ModelGraph, block: BlockPlan) -> None:
        whole = graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])
        coupled = any(np.isin(x.target.neighbours, whole).any() for x in block.passes)
        self._names = block.names
        self._patience = _PATIENCE if coupled and block.kind in ("enumeration", "counts") else 0

    def watch(self, outcomes: list[Outcome]) -> None:
        if not self._patience:
            return
        # Particles without weight have been overwritten with the retained one.
        if any(np.ptp(outcome.points, axis=2).any() for outcome in outcomes):
            self._patience = 0
        elif self._patience == 1:
            raise ValueError(
                f"No single element of {', '.join(map(repr, self._names))} can change: a "
                "constraint ties them to other discrete values, so the chain would stay where it "
                "started. Rewrite the model without the constraint, or pass a joint proposal."
            )
        else:
            self._patience -= 1


def _report(token: str, message: str, counts: NDArray) -> NDArray:
    if token not in _reported:
        _reported.add(token)
        _log.warning(message)
    return counts


class _Messenger(np.ndarray):
    """A stat that makes a report when PyMC's main process unpickles it.

    PyMC has no hook at the end of a run, and only that process hears from every chain.
    """

    report: tuple[str, str]

    def __reduce__(self) -> tuple[Any, ...]:
        return _report, (*self.report, np.array(self))


class InvalidParticles:
    """Counts the particles with a NaN density in one call of `pm.sample`, and reports once."""

    def __init__(self, call: SamplingCall, blocks: list[list[str]]) -> None:
        self._blocks, self._parallel, self._token = blocks, call.parallel, uuid.uuid4().hex
        self._remaining = call.draws * (1 if call.parallel else call.chains)
        self._counts = np.zeros(len(blocks), dtype=np.int64)

    def count(self, counts: NDArray) -> NDArray:
        """Add a kept draw's counts, and return what to store for them."""
        self._counts += counts
        self._remaining -= 1
        if self._remaining or not self._counts.any():
            return counts
        names = [x for block, n in zip(self._blocks, self._counts, strict=True) if n for x in block]
        message = (
            f"The log density was NaN at {self._counts.sum()} particles of {', '.join(names)}"
            f"{' in one chain alone' * self._parallel}. They got no weight, as if the density were "
            "zero there. If it should not be, look for the log or the root of a negative number "
            "in the model. pymc_miis.diagnose gives the counts."
        )
        if not self._parallel:
            return _report(self._token, message, counts)
        messenger = counts.view(_Messenger)
        messenger.report = (self._token, message)
        return messenger
