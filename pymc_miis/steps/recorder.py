"""Choose what each block stores, and write one draw's stats."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pymc_miis import record
from pymc_miis.density.evaluator import Values
from pymc_miis.graph.dependence import NOBODY, SEVERAL
from pymc_miis.graph.model import ModelGraph
from pymc_miis.kernel import Outcome, weighted_moments
from pymc_miis.steps.controls import Layout
from pymc_miis.steps.options import Options
from pymc_miis.steps.plan import BlockPlan

_log = logging.getLogger("pymc_miis")
_PARTICLE_BYTES, _CONTEXT_BYTES = 32_000, 4_000
_FEW_STATES = 8  # so few that a label's probabilities are its moments

Specification = dict[str, tuple[np.dtype, tuple[int, ...]]]


def _counter(largest: int) -> np.dtype:
    return np.min_scalar_type(-max(int(largest), 1) - 1)


def _joined(arrays: list[NDArray]) -> NDArray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


class _BlockWriter:
    def __init__(self, graph: ModelGraph, plan: BlockPlan, store: str) -> None:
        self._graph, self._plan = graph, plan
        elements, sizes, count = plan.elements, plan.sizes, plan.n_particles
        group_of = np.full(graph.size, NOBODY)
        group_of[elements] = np.repeat(np.arange(len(sizes)), sizes)
        moved = [name for name, inputs in graph.output_inputs.items() if inputs & set(plan.names)]
        owners = {
            name: graph.dependence.owners(graph.dependence.of(graph.outputs[name]), group_of)
            for name in moved
            if name in graph.outputs
        }
        # An element that mixes groups has no weighted particles of its own.
        owners = {name: owner for name, owner in owners.items() if SEVERAL not in owner}
        names = [name for name in owners if name in graph.unknowns]
        size = 8 * count * (sum(owners[name].size for name in names) + len(sizes))
        few_states = plan.kind == "enumeration" and count <= _FEW_STATES
        fits = store == "auto" and size <= _PARTICLE_BYTES
        self.keeps_particles = store == "particles" or few_states or fits
        if store == "auto" and not self.keeps_particles:
            _log.warning(
                "Storing weighted moments, not particles, for %s: particles would take %d kB a "
                'draw. Pass store="particles" to keep them.',
                ", ".join(plan.names),
                size // 1000,
            )
        room = _PARTICLE_BYTES // 16 + len(elements)
        if self.keeps_particles:
            room = (_PARTICLE_BYTES - size * (store == "auto")) // (8 * count)
        names += _within([name for name in owners if name not in names], graph, room)
        others = [name for name in graph.outputs if name not in moved]
        context = [name for name in others if name in graph.unknowns and store == "particles"]
        context += _within([x for x in others if x not in context], graph, _CONTEXT_BYTES // 8)
        context = context if self.keeps_particles else []
        self._group = np.concatenate([[], *(np.maximum(owners[x], 0) for x in names)]).astype(int)
        self._outputs = Values(graph, [graph.outputs[name] for name in names], elements).evaluator
        self._context = Values(graph, [graph.outputs[name] for name in context])
        self.is_thread_safe = (
            self._outputs.is_thread_safe and self._context.evaluator.is_thread_safe
        )
        self.header = record.BlockHeader(
            plan.names,
            plan.kind,
            count,
            len(sizes),
            int(plan.colours.max()) + 1,
            "particles" if self.keeps_particles else "moments",
            _shapes(graph, names),
            _shapes(graph, context),
            [name for name in moved if name not in names],
        )
        self.fixed = {"group": self._group.astype(_counter(len(sizes)))} if names else {}
        if self.header.n_colours > 1:
            self.fixed["colour"] = plan.colours.astype(_counter(self.header.n_colours))
        self.specification = self._specify(names, context)

    def _specify(self, names: list[str], context: list[str]) -> Specification:
        groups, count, rows = self.header.n_groups, self.header.n_particles, len(self._group)
        wanted: dict[str, tuple[DTypeLike, tuple[int, ...]]] = {
            "moved": (bool, (groups,)),
            "ess": (np.float32, (groups,)),
        }
        if names and self.keeps_particles:
            value: DTypeLike = np.float64
            if self._plan.kind == "enumeration" and set(names) <= set(self._plan.names):
                value = _counter(self._plan.passes[0].proposal.largest)  # type: ignore[attr-defined]
            wanted |= {"value": (value, (rows, count)), "weight": (np.float64, (groups, count))}
            wanted |= dict.fromkeys(("pick", "slot"), (_counter(count), (groups,)))
            if context:
                wanted["context"] = (np.float64, (int(self._context.edges[-1]),))
        elif names:
            wanted |= dict.fromkeys(("mean", "variance"), (np.float64, (rows,)))
        wanted |= {name: (array.dtype, array.shape) for name, array in self.fixed.items()}
        return {name: (np.dtype(dtype), shape) for name, (dtype, shape) in wanted.items()}

    def particles(self, outcomes: Sequence[Outcome], state: NDArray) -> dict[str, NDArray]:
        if not len(self._group):
            return {}
        count = self.header.n_particles
        values = self._outputs(state, _joined([x.points.reshape(-1, count) for x in outcomes]))
        weights = _joined([x.weights for x in outcomes])
        if not self.keeps_particles:
            mean, variance = weighted_moments(values, weights, self._group)
            return {"mean": mean, "variance": variance}
        stats = {
            "value": values,
            "weight": weights,
            "pick": _joined([x.pick for x in outcomes]),
            "slot": _joined([x.slot for x in outcomes]),
        }
        if self.header.context:
            stats["context"] = self._context(state)
        return stats


def _within(names: list[str], graph: ModelGraph, room: int) -> list[str]:
    """Return the smallest outputs, free variables first, that have at most `room` elements."""
    chosen = []
    for name in sorted(names, key=lambda x: (x not in graph.unknowns, graph.outputs[x].size)):
        if 0 < graph.outputs[name].size <= room:
            chosen.append(name)
            room -= graph.outputs[name].size
    return chosen


def _shapes(graph: ModelGraph, names: Sequence[str]) -> record.Shapes:
    return {name: list(map(int, graph.outputs[name].shape)) for name in names}


class Recorder:
    """Writes the stats in the format of `pymc_miis.record`. It keeps nothing between draws."""

    def __init__(
        self, graph: ModelGraph, options: Options, blocks: Sequence[BlockPlan], layout: Layout
    ) -> None:
        self._blocks = [_BlockWriter(graph, plan, options.store) for plan in blocks]
        checked = list(dict.fromkeys(x for block in self._blocks for x in block.header.outputs))
        # Other steps' variables are checked too, as functions may read them from the context.
        beside = [x for block in self._blocks for x in block.header.context if x not in checked]
        checked += list(dict.fromkeys(beside))
        featured = graph.names_of(layout.values)
        self.header = record.Header(
            options.step,
            [block.header for block in self._blocks],
            _shapes(graph, checked),
            [name for name in checked if graph.output_inputs[name] - set(options.names)],
            {graph.point_keys[x]: graph.unknowns[x].size for x in graph.unknowns if x in featured},
            layout.score_counts,
        )
        self.prefix = prefix = self.header.prefix
        self._final = Values(graph, [graph.outputs[name] for name in checked])
        self._checksum_weights = np.concatenate(
            [[], *(record.checksum_weights(graph.outputs[name].size) for name in checked)]
        )
        text, double = np.array(self.header.to_json()), np.dtype(np.float64)
        specification: Specification = {
            "header": (text.dtype, ()),
            "move_rate": (double, (len(blocks),)),
            "weight_ess": (double, (len(blocks),)),
            "invalid": (np.dtype(np.int64), (len(blocks),)),
            "checksum": (double, (len(checked),)),
            "feature": (double, (layout.n_features,)),
            "control": (double, (layout.n_controls,)),
        }
        fixed: dict[str, Any] = {"header": text[()]}
        self._keys = []
        for number, block in enumerate(self._blocks):
            keys = {name: record.block_stat(number, name) for name in block.specification}
            specification |= {keys[name]: entry for name, entry in block.specification.items()}
            fixed |= {keys[name]: array for name, array in block.fixed.items()}
            self._keys.append({name: prefix + key for name, key in keys.items()})
        self.specification = {
            prefix + name: entry for name, entry in specification.items() if 0 not in entry[1]
        }
        self._blank = {
            name: np.zeros(shape, dtype) for name, (dtype, shape) in self.specification.items()
        }
        self._blank |= {prefix + name: value for name, value in fixed.items()}

    @property
    def bytes_per_draw(self) -> int:
        return sum(np.asarray(value).nbytes for value in self._blank.values())

    def is_thread_safe(self, number: int) -> bool:
        """Say whether a block may be recorded while the next one is updated."""
        return self._blocks[number].is_thread_safe

    def begin(self, warm_up: bool) -> dict[str, Any]:
        stats = dict(self._blank)
        for name in ("move_rate", "weight_ess", "invalid"):
            stats[self.prefix + name] = stats[self.prefix + name].copy()
        return stats

    def add_block(
        self,
        stats: dict[str, Any],
        number: int,
        outcomes: Sequence[Outcome],
        state: NDArray,
        warm_up: bool,
    ) -> None:
        """Record a block just after its update. Warm-up records its health alone."""
        block, keys = self._blocks[number], self._keys[number]
        moved = _joined([x.moved for x in outcomes])
        ess = _joined([x.weight_ess for x in outcomes])
        stats[self.prefix + "move_rate"][number] = np.count_nonzero(moved) / len(moved)
        stats[self.prefix + "weight_ess"][number] = ess.sum() / len(ess)
        stats[self.prefix + "invalid"][number] = sum(x.n_invalid for x in outcomes)
        found = {"moved": moved, "ess": ess} | ({} if warm_up else block.particles(outcomes, state))
        for name, array in found.items():
            stats[keys[name]] = array.astype(block.specification[name][0], copy=False)

    def finish(
        self, stats: dict[str, Any], features: NDArray, controls: NDArray, state: NDArray
    ) -> None:
        if self.header.checked:
            products = self._final(state) * self._checksum_weights
            stats[self.prefix + "checksum"] = np.add.reduceat(products, self._final.edges[:-1])
        if features.size:
            stats[self.prefix + "feature"], stats[self.prefix + "control"] = features, controls
