"""What a step says of a whole run: whether its stats fit in memory, and what went wrong."""

import uuid
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pymc_miis._compat import SamplingCall
from pymc_miis.native.memory import memory_limit
from pymc_miis.record.format import LOW_MOVE_RATE, is_trapped
from pymc_miis.sweep.chain import Chain, Sampler

_SHORTEST_RUN = 100


def check_storage(bytes_per_draw: int, call: SamplingCall | None) -> None:
    """Refuse a run whose stats cannot fit in memory, or a step for which no run could."""
    if call is not None and call.custom_trace:
        return
    # PyMC allocates warm-up too, and copies the kept draws once more into the result.
    rows = call.chains * (call.tune + 2 * call.draws) if call else _SHORTEST_RUN
    needed, memory = rows * bytes_per_draw, memory_limit()
    if needed > memory:
        run = f"{call.chains} chains of {call.draws} draws" if call else f"even {rows} draws"
        raise ValueError(
            f"The MIIS stats take {bytes_per_draw / 1e6:,.1f} MB a draw, so {run} need "
            f"{needed / 1e9:,.1f} GB of memory, and this process may use {memory / 1e9:,.1f} GB. "
            'Pass store="moments" or a smaller n_particles, or take fewer draws.'
        )


def check_chain_storage(bytes_per_draw: int, tune: int, draws: int) -> None:
    """Warn of a chain whose stats cannot fit in memory, when its trace may yet be on disk."""
    try:
        check_storage(bytes_per_draw, SamplingCall(draws, tune, 1, 1, None, None, False, False))
    except ValueError as error:
        warnings.warn(f"{error} A trace on disk needs no such memory.", stacklevel=2)


def _is_round(count: int) -> bool:
    return str(count).rstrip("0") in ("1", "2", "5")


class Health:
    """Watches the kept draws of one call of `pm.sample`, and reports each kind of fault once.

    It reports when a chain ends. If nothing says when that is, it reports after 1, 2, 5, 10, 20,
    ... draws.

    Parameters
    ----------
    n_chains
        How many chains this very object is known to serve in turn. Their faults are added up.
    """

    def __init__(self, n_chains: int | None) -> None:
        self.token, self._n_chains_left = uuid.uuid4().hex, n_chains
        self._invalid: Counter[tuple[str, ...]] = Counter()
        self._n_rejected = 0
        self._notes: dict[str, str] = {}
        self.begin_chain(None)

    def serve_alone(self) -> None:
        """Note that this is a copy, which will hear of no other chain."""
        self._n_chains_left = None

    def begin_chain(self, draws: int | None) -> None:
        self._length, self._n_draws = draws, 0
        self._sampler: Sampler | None = None
        if not self._n_chains_left:
            self._invalid, self._n_rejected, self._notes = Counter(), 0, {}

    def observe(self, chain: Chain) -> dict[str, str]:
        """Count one kept draw, and return the notes that are due, by their kind."""
        self._count(chain)
        is_last = self._n_draws == self._length
        if not (is_last or (self._length is None and _is_round(self._n_draws))):
            return {}
        if is_last or self._n_watched >= _SHORTEST_RUN:
            self._notes |= {note: note for note in self._of_chain(chain)}
        if is_last and self._n_chains_left:
            self._n_chains_left -= 1
            if self._n_chains_left:
                return {}
        return self._of_run(chain) | self._notes

    @property
    def form(self) -> str:
        """The message around the notes."""
        if self._n_chains_left is not None:
            return "{} pymc_miis.diagnose says more."
        where = "In one chain" if self._length else f"By draw {self._n_draws} of one chain"
        return where + ": {} pymc_miis.diagnose says more."

    def _count(self, chain: Chain) -> None:
        stats, blocks = chain.writer.stats, chain.sampler.plan.blocks
        if chain.sampler is not self._sampler:  # new data, or a fallback, may change the plan
            self._sampler, self._n_watched = chain.sampler, 0
            self._changes = [np.zeros(len(block.sizes), np.int32) for block in blocks]
        for block, count in zip(blocks, stats["invalid"].tolist(), strict=True):
            if count:
                self._invalid[tuple(block.names)] += count
        self._n_rejected += int(stats["rejected"].sum()) if stats["rejected"].size else 0
        for changes, moved in zip(self._changes, chain.writer.moved, strict=True):
            changes += moved
        self._n_draws += 1
        self._n_watched += 1

    def _of_run(self, chain: Chain) -> dict[str, str]:
        notes = {}
        if names := [name for block in self._invalid for name in block]:
            notes["invalid"] = (
                f"The log density was NaN at {self._invalid.total()} particles of "
                f"{', '.join(names)}. They got no weight, as if the density were zero there. If it "
                "should not be, look for the log or the root of a negative number in the model."
            )
        if self._n_rejected:
            notes["rejected"] = (
                f"The model raised an error at {self._n_rejected} particles, which got no weight. "
                f"The last was {chain.sampler.graph.rejections.example}."
            )
        return notes

    def _of_chain(self, chain: Chain) -> Iterator[str]:
        for number, block in enumerate(chain.sampler.plan.blocks):
            changes, names = self._changes[number], ", ".join(block.names)
            group, mass = chain.traps[number]
            if mass > 0 and is_trapped(
                changes[int(group)], changes[int(group)] / self._n_watched, mass
            ):
                yield f"Some of {names} hardly ever change, although other values are likely."
            elif not block.traits.discrete and changes.min() < LOW_MOVE_RATE * self._n_watched - 3:
                yield f"Some of {names} rarely move."
        for move in chain.running():
            if move.proposer.n_modes > 1:
                yield (
                    f"The posterior of {move} has separated modes, so its means may lie "
                    "where it has no mass."
                )
            if move.proposer.may_miss_tails():
                yield (
                    f"The map for {move} fits badly, so a tail may be missed and the error bars "
                    "may be too small. Compare several chains, raise tune, or reparametrise."
                )
        if chain.misses_mode:
            yield "The posterior has another mode, which a chain does not visit."
