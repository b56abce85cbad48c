"""What a step says of a whole run: whether its stats fit in memory, and what went wrong."""

import uuid
from collections.abc import Iterator

import numpy as np
import psutil
from pymc.stats.convergence import SamplerWarning

from pymc_miis._compat import SamplingCall, warning_once
from pymc_miis.record.format import LOW_MOVE_RATE, is_trapped
from pymc_miis.sweep.chain import Chain, Sampler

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


class Health:
    """Watches the kept draws of one call of `pm.sample`, and sums up their faults at its end."""

    def __init__(self, call: SamplingCall, sampler: Sampler) -> None:
        self._sampler, self._draws = sampler, call.draws
        self._remaining = call.draws * (1 if call.parallel else call.chains)
        self._invalid, self._n_rejected = np.zeros(len(sampler.plan.blocks), np.int64), 0
        self._changes = [np.zeros(len(block.sizes), np.int32) for block in sampler.plan.blocks]
        self._notes: dict[str, None] = {}
        self._token = uuid.uuid4().hex
        self._where = "In one chain: " * call.parallel

    def observe(self, chain: Chain) -> SamplerWarning | None:
        stats = chain.writer.stats
        self._invalid += stats["invalid"]
        self._n_rejected += int(stats["rejected"].sum()) if stats["rejected"].size else 0
        for changes, moved in zip(self._changes, chain.writer.moved, strict=True):
            changes += moved
        self._remaining -= 1
        if self._remaining % self._draws == 0:
            self._notes |= dict.fromkeys(self._of_chain(chain))
        if self._remaining or not (notes := [*self._of_run(), *self._notes]):
            return None
        message = f"{self._where}{' '.join(notes)} pymc_miis.diagnose says more."
        return warning_once(self._token + "".join(x[:20] for x in notes), message)

    def _of_run(self) -> Iterator[str]:
        blocks = self._sampler.plan.blocks
        if names := [
            x for block, n in zip(blocks, self._invalid, strict=True) if n for x in block.names
        ]:
            yield (
                f"The log density was NaN at {self._invalid.sum()} particles of "
                f"{', '.join(names)}. They got no weight, as if the density were zero there. If it "
                "should not be, look for the log or the root of a negative number in the model."
            )
        if self._n_rejected:
            yield (
                f"The model raised an error at {self._n_rejected} particles, which got no weight. "
                f"The last was {self._sampler.graph.rejections.example}."
            )

    def _of_chain(self, chain: Chain) -> Iterator[str]:
        for number, block in enumerate(self._sampler.plan.blocks):
            changes, names, (group, mass) = (
                self._changes[number],
                ", ".join(block.names),
                chain.traps[number],
            )
            if mass > 0 and is_trapped(
                changes[int(group)], changes[int(group)] / self._draws, mass
            ):
                yield f"Some of {names} hardly ever change, although other values are likely."
            elif not block.is_discrete and changes.min() < LOW_MOVE_RATE * self._draws - 3:
                yield f"Some of {names} rarely move."
            changes[...] = 0
        for move in chain.running():
            if move.proposer.n_modes > 1:
                yield (
                    f"The posterior of {move} has separated modes, so its means may lie "
                    "where it has no mass."
                )
