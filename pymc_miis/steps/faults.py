"""What a step tells the user about a whole run: storage, and NaN densities."""

import uuid

import numpy as np
import psutil
from numpy.typing import NDArray

from pymc_miis._compat import SamplingCall, reported_once

_SHORTEST_RUN = 100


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
        return reported_once(self._token, message, counts)
