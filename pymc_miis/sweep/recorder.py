"""Choose what each block stores, and lay out one draw's stats."""

import logging
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pymc_miis.density.evaluator import Evaluator, Values
from pymc_miis.graph.dependence import NOBODY, SEVERAL
from pymc_miis.graph.model import ModelGraph
from pymc_miis.record import format as record
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, Plan
from pymc_miis.samplers.registry import STRATEGIES
from pymc_miis.structure.gaussian import gaussian_outputs
from pymc_miis.sweep.controls import Layout

_log = logging.getLogger("pymc_miis")
_PARTICLE_BYTES, _CONTEXT_BYTES = 32_000, 4_000
_FEW_STATES = 8  # so few that a label's probabilities are its moments

Specification = dict[str, tuple[np.dtype, tuple[int, ...]]]


def _counter(largest: int) -> np.dtype:
    return np.min_scalar_type(-max(int(largest), 1) - 1)


class BlockFormat:
    def __init__(self, graph: ModelGraph, plan: BlockPlan, store: str, hidden: set[str]) -> None:
        self._graph, self._plan = graph, plan
        elements, sizes, count = plan.elements, plan.sizes, plan.n_particles
        group_of = np.full(graph.size, NOBODY)
        group_of[elements] = np.repeat(np.arange(len(sizes)), sizes)
        moved = [name for name, inputs in graph.output_inputs.items() if inputs & set(plan.names)]
        owners = {
            name: graph.dependence.owners(graph.dependence.of(graph.outputs[name]), group_of)
            for name in moved
            if name in graph.outputs and hidden.isdisjoint(graph.output_inputs[name])
        }
        # An element that mixes groups has no weighted particles of its own.
        owners = {name: owner for name, owner in owners.items() if SEVERAL not in owner}
        names = [name for name in owners if name in graph.unknowns]
        size = 8 * count * (sum(owners[name].size for name in names) + len(sizes))
        is_listed = plan.traits.enumerated
        self._is_listed, few_states = is_listed, is_listed and count <= _FEW_STATES
        fits = store == "auto" and size <= _PARTICLE_BYTES
        self.keeps_particles = store == "particles" or few_states or fits
        if store == "auto" and not self.keeps_particles:
            _log.warning(
                "Storing weighted moments, not particles, for %s: particles would take %d kB a "
                'draw. Pass store="particles" to keep them.',
                textwrap.shorten(", ".join(plan.names), 200),
                size // 1000,
            )
        room = _PARTICLE_BYTES // 16 + len(elements)
        if self.keeps_particles:
            room = (_PARTICLE_BYTES - size * (store == "auto")) // (8 * count)
        names += _within([name for name in owners if name not in names], graph, room)
        others = [name for name in graph.outputs if name not in moved]
        others = [name for name in others if hidden.isdisjoint(graph.output_inputs[name])]
        context = [name for name in others if name in graph.unknowns and store == "particles"]
        context += _within([x for x in others if x not in context], graph, _CONTEXT_BYTES // 8)
        context = context if self.keeps_particles else []
        self.group = np.concatenate([[], *(np.maximum(owners[x], 0) for x in names)]).astype(int)
        self._outputs: dict[tuple[bytes, int], Evaluator] = {}
        self.context = Values(graph, [graph.outputs[name] for name in context])
        self.header = record.BlockHeader(
            plan.names,
            plan.label,
            count,
            len(sizes),
            int(plan.colours.max()) + 1,
            "particles" if self.keeps_particles else "moments",
            _shapes(graph, names),
            _shapes(graph, context),
            [name for name in moved if name not in names],
            record.packed(self.group),
            record.packed(plan.colours),
            plan.traits,
            plan.obstacle,
        )
        self.specification = self._specify(names, context)

    def outputs(self, elements: NDArray, rows: NDArray) -> Evaluator:
        """Return the function from particles of `elements` to some of the rows that are stored."""
        if (key := (elements.tobytes(), rows.size)) not in self._outputs:
            requests, start = [], 0
            for node in (self._graph.outputs[name] for name in self.header.outputs):
                mine = np.flatnonzero((rows >= start) & (rows < start + node.size))
                requests += [(node, rows[mine] - start, mine)] * bool(mine.size)
                start += node.size
            self._outputs[key] = Evaluator(self._graph, elements, requests, rows.size)
        return self._outputs[key]

    def _specify(self, names: list[str], context: list[str]) -> Specification:
        groups, count, rows = self.header.n_groups, self.header.n_particles, len(self.group)
        wanted: dict[str, tuple[DTypeLike, tuple[int, ...]]] = {
            "moved": (np.uint8, (groups,)),  # ArviZ cannot summarise truths
            "ess": (np.float32, (groups,)),
        }
        if self._plan.has_traps:
            wanted["trap"] = (np.float64, (2,))
        if names and self.keeps_particles:
            value: DTypeLike = np.float64
            if self._is_listed and set(names) <= set(self._plan.names):
                states = [x.states for x in self._plan.updates if x.states is not None]
                value = _counter(max(np.abs(x).max() for x in states))
            wanted |= {"value": (value, (rows, count)), "weight": (np.float64, (groups, count))}
            wanted |= dict.fromkeys(("pick", "slot"), (_counter(count), (groups,)))
            if context:
                wanted["context"] = (np.float64, (int(self.context.edges[-1]),))
        elif names:
            wanted |= {"mean": (np.float64, (rows,)), "sd": (np.float32, (rows,))}
        return {name: (np.dtype(dtype), shape) for name, (dtype, shape) in wanted.items()}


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


def _labels(graph: ModelGraph, names: Sequence[str]) -> dict[str, list[int]]:
    model = graph.model
    dims = [dim for name in names for dim in model.named_vars_to_dims.get(name, ())]
    return {
        dim: record.label_digests(model.coords[dim])
        for dim in dims
        if model.coords.get(dim) is not None
    }


def _ways(plan: Plan) -> list[dict[str, list[Any]]]:
    ways: list[dict[str, list[Any]]] = []
    for region in plan.regions:
        own = [plan.blocks[x].strategy for x in region.blocks if plan.blocks[x].updates]
        for candidates, has_updates in region.compositions:
            joint = [region.candidates[number].strategy for number in candidates]
            strategies = [*dict.fromkeys(own), *joint] if has_updates else joint
            ways.append({"blocks": region.blocks, "strategies": strategies})
    return ways


class Recorder:
    """The stats of one step in the format of `pymc_miis.record`, as the fields of one `dtype`."""

    def __init__(self, graph: ModelGraph, options: Options, plan: Plan, layout: Layout) -> None:
        self.blocks = [
            BlockFormat(graph, x, options.store, plan.hidden_from(x)) for x in plan.blocks
        ]
        ranked = sorted(STRATEGIES, key=lambda x: x.joint_label not in record.FIRST_JOINT_MOVES)
        self._joint_labels = {x.name: x.joint_label for x in ranked if x.joint_label}
        checked = list(dict.fromkeys(x for block in self.blocks for x in block.header.outputs))
        # Other steps' variables are checked too, as functions may read them from the context.
        beside = [x for block in self.blocks for x in block.header.context if x not in checked]
        checked += list(dict.fromkeys(beside))

        def sizes(elements: NDArray) -> dict[str, int]:
            names = graph.names_of(elements)
            return {name: int(x.size) for name, x in graph.unknowns.items() if name in names}

        slope_of = dict(zip(layout.sloped.tolist(), range(layout.sloped.size), strict=True))
        self.header = record.Header(
            options.step,
            [block.header for block in self.blocks],
            _shapes(graph, checked),
            [name for name in checked if graph.output_inputs[name] - set(options.names)],
            {graph.point_keys[name]: size for name, size in sizes(layout.values).items()},
            layout.score_counts,
            sizes(layout.sloped),
            sizes(layout.drifting),
            [slope_of.get(element, -1) for element in layout.values.tolist()],
            layout.pulled.sizes,
            {
                "adapt": bool(options.adapt),
                "blocks": options.step == "MIISGibbs" and options.blocks is not None,
                "fused": options.backend == "auto",
                "proposal": bool(options.proposals),
                "short_steps": bool((options.target_accept or 0) >= 0.99),
                "whole": len(options.names) == len(graph.unknowns),
            },
            [name for name in sizes(layout.sloped) if graph.point_keys[name] == name],
            sizes(layout.audited),
            gaussian_outputs(graph, options.names),
            _labels(graph, checked),
            list(self._joint_labels.values()),
            _ways(plan),
        )
        self.text, self.prefix = self.header.encoded()
        self.final = Values(graph, [graph.outputs[name] for name in checked])
        self.checksum_weights = np.concatenate(
            [[], *(record.checksum_weights(graph.outputs[name].size) for name in checked)]
        )
        n_blocks, has_path = len(plan.blocks), int(layout.audited.size > 0)
        has_joint, has_box = has_path or bool(plan.candidates), bool(graph.black_box_names)
        fields: list[tuple[str, DTypeLike, tuple[int, ...]]] = [
            ("header", np.uint8, self.text.shape),
            ("move_rate", float, (n_blocks,)),
            ("weight_ess", float, (n_blocks,)),
            ("invalid", np.int64, (n_blocks,)),
            ("rejected", np.int64, (int(graph.rejections.is_on or has_box),)),
            ("calls", np.int64, (int(has_box),)),
            (record.DIVERGING, bool, () if any(x.is_baseline for x in plan.candidates) else (0,)),
            ("tuned", np.int32, (1,)),
            ("number", np.int64, (1,)),
            ("joint", np.int8, (n_blocks * has_joint,)),
            ("choice", np.float32, (len(self.header.ways), len(record.CHOICE_COLUMNS))),
            ("checksum", float, (len(checked),)),
            ("feature", float, (layout.n_features,)),
            ("control", float, (layout.n_controls,)),
            ("slope", float, layout.sloped.shape),
            ("drift", np.float32, layout.drifting.shape),
            ("pull", np.float32, (sum(layout.pulled.sizes.values()),)),
            ("audit", np.int32, (2 * has_path,)),
            ("unseen", np.float32, (has_path,)),
            ("other_mode", np.int8, (has_path,)),
            ("untrusted", np.int32, (len(self.header.audited),)),
        ]
        for number, block in enumerate(self.blocks):
            entries = block.specification.items()
            fields += [(record.block_stat(number, name), *entry) for name, entry in entries]
        self.dtype = np.dtype(fields, align=True)
        self.specification: Specification = {
            name if name == record.DIVERGING else self.prefix + name: (np.dtype(dtype), shape)
            for name, dtype, shape in fields
            if 0 not in shape
        }

    def joint_code(self, candidate: Candidate) -> int:
        """Return what the stat "joint" holds for the blocks that a candidate stands in for."""
        return 1 + list(self._joint_labels).index(candidate.strategy)

    @property
    def bytes_per_draw(self) -> int:
        return self.dtype.itemsize
