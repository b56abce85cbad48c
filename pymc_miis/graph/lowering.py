"""Translate PyTensor graphs to flat nodes. What has no translation becomes an opaque node."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.basic import Constant as GraphConstant
from pytensor.graph.op import Op

from pymc_miis import _compat
from pymc_miis.graph import algebra, lookups, nodes, rules
from pymc_miis.graph.nodes import (
    Constant,
    Dense,
    Lookup,
    Node,
    Opaque,
    Placeholder,
    Recurrence,
    Shape,
)

_USUAL_CARRIED_COUNT = 2.0**24  # of a scan's state; a product of two is still exact in a double
_LARGEST_SCAN_BODY = 40_000  # numbers; so many take about as long to compile as in PyTensor


class Lowering:
    """A growing translation that shares the nodes of common subgraphs.

    Parameters
    ----------
    inputs
        The node of each input variable.
    start
        A value for each input. A user's Op that declares no shape is run there once to learn it.

    Attributes
    ----------
    origins
        The first variable that each node stands for.
    ops
        The Op, of PyTensor or of PyMC, for each of SciPy's special functions that was met.
    is_analysed
        Whether the structure of what is now translated will be read, or only its values.
    """

    def __init__(self, inputs: dict[Variable, Node], start: dict[Variable, NDArray]) -> None:
        self._nodes = dict(inputs)
        self._start = start
        self.origins = {node: variable for variable, node in inputs.items()}
        self.ops: dict[str, Op] = {}
        self.is_analysed = True
        self._values: dict[Variable, Any] = {}

    def lower(self, variable: Variable) -> Node:
        waiting = [variable]
        while waiting:
            apply = waiting[-1].owner
            if not self._is_pending(waiting[-1]):
                waiting.pop()
            elif sources := list(filter(self._is_pending, apply.inputs)):
                waiting += reversed(sources)
            else:
                self._translate(apply)
        return self.node(variable)

    def _is_pending(self, variable: Variable) -> bool:
        return not (variable.owner is None or variable in self._nodes or variable in self._values)

    def node(self, variable: Variable) -> Node:
        if variable not in self._nodes:
            self._nodes[variable] = nodes.constant(_compat.dense(self.value(variable)))
        return self._nodes[variable]

    def is_known(self, variable: Variable) -> bool:
        """Say whether `variable` is free of the unknowns."""
        return variable not in self._nodes or isinstance(self._nodes[variable], Constant)

    def value(self, variable: Variable) -> Any:
        if isinstance(variable, GraphConstant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        if variable in self._values:
            return self._values[variable]
        node = self._nodes[variable]
        assert isinstance(node, Constant)
        return node.values.reshape(node.shape).astype(variable.type.dtype)

    def _translate(self, apply: Apply) -> None:
        if all(map(self.is_known, apply.inputs)):
            values = _compat.perform(apply, [self.value(source) for source in apply.inputs])
            self._values.update(zip(apply.outputs, values, strict=True))
            return
        moving = [self._nodes[source] for source in apply.inputs if not self.is_known(source)]
        ragged = any(isinstance(node, Opaque) and node.ragged for node in moving)
        results = None
        if not ragged:
            if (inlined := _compat.inline(apply)) is not None:
                results = [self.lower(output) for output in inlined]
            elif (scan := _compat.scan_parts(apply)) is not None:
                results = self._recurrence(scan, apply.outputs)
            else:
                results = self._by_rule(apply)
        if results is None:
            batch_ndim = 0 if ragged else _compat.batch_ndim(apply)
            results = [
                Opaque(
                    shape or (),
                    tuple(moving),
                    variable=output,
                    batch_ndim=0 if shape is None else batch_ndim,
                    ragged=shape is None,
                )
                for output, shape in zip(apply.outputs, self._shapes(apply, ragged), strict=True)
            ]
        for output, result in zip(apply.outputs, results, strict=True):
            self._nodes[output] = result
            if not isinstance(result, Constant):
                self.origins.setdefault(result, output)

    def _by_rule(self, apply: Apply) -> list[Node] | None:
        return rules.translate(apply, self)

    def _shapes(self, apply: Apply, ragged: bool) -> Sequence[Shape | None]:
        declared: list[Any] = [getattr(output.type, "shape", (None,)) for output in apply.outputs]
        shapes = [None if None in shape else shape for shape in declared]
        if None not in shapes or ragged:
            return shapes
        known = [
            self.node(source).shape if _compat.is_tensor(source) else None
            for source in apply.inputs
        ]
        if (inferred := _compat.infer_shapes(apply, known)) is not None:
            lengths = [[self.lower(length) for length in shape] for shape in inferred]
            values = [[nodes.single_value(length) for length in shape] for shape in lengths]
            return [
                None if None in shape else tuple(int(length or 0) for length in shape)
                for shape in values
            ]
        if self._start and _compat.is_black_box(apply.op):
            try:
                return [np.shape(value) for value in _compat.evaluate(apply.outputs, self._start)]
            except Exception as wrapped:
                error = _compat.original_error(wrapped)
            point = ", ".join(f"{x.name} = {value}" for x, value in self._start.items())
            error.add_note(f"The model raised this at its initial point, {point}")
            raise error
        return shapes

    def _recurrence(self, scan: _compat.ScanParts, outputs: list[Variable]) -> list[Node] | None:
        """Translate a scan of fixed length whose body is small and has no opaque part."""
        if not self.is_known(scan.n_steps):
            return None
        n_steps = int(self.value(scan.n_steps))
        feeds: dict[Node, tuple[Node | None, int, int]] = {}
        inputs: dict[Variable, Node] = {}

        def feed(inner: Variable, shape: Shape, source: Node | None, at: int, stride: int) -> None:
            is_count = np.dtype(inner.type.dtype).kind in "iu"
            size = _USUAL_CARRIED_COUNT if is_count else np.inf
            inputs[inner] = Placeholder(shape, source=source, usual_size=size)
            feeds[inputs[inner]] = (source, at, stride)

        for inner, outer in scan.sequences:
            source = self.node(outer)
            feed(inner, source.shape[1:], source, 0, prod(source.shape[1:]))
        for inner, outer in scan.invariants:
            if self.is_known(outer):
                inputs[inner] = self.node(outer)
            else:
                feed(inner, self.node(outer).shape, self.node(outer), 0, 0)
        layout: list[tuple[int, Shape, Node | None]] = []
        size = 0
        for taps, outer in scan.states:
            store, depth = self.node(outer), -min(taps)
            if store.shape[0] != n_steps + depth:
                return None
            width = prod(store.shape[1:])
            for tap, inner in taps.items():
                feed(inner, store.shape[1:], None, size + (depth + tap) * width, width)
            layout.append((size, store.shape, nodes.take([store], store.positions[:depth])))
            size += store.size
        lowering = _BodyLowering(inputs, {})
        body = [lowering.lower(output) for output in scan.outputs]
        parts = nodes.walk(body)
        unwritable = any(isinstance(part, Opaque | Dense | Recurrence | Lookup) for part in parts)
        if unwritable or sum(part.size for part in parts) > _LARGEST_SCAN_BODY or n_steps == 0:
            return None
        for result in body[len(layout) :]:
            layout.append((size, (n_steps, *result.shape), None))
            size += n_steps * result.size
        results = [
            (result, start + (first.size if first else 0), first)
            for result, (start, _, first) in zip(body, layout, strict=True)
        ]
        recurrence = nodes.recurrence(size, n_steps, feeds, results)
        self.origins[recurrence] = pt.concatenate([x.ravel().astype("float64") for x in outputs])
        return [
            nodes.take([recurrence], start + np.arange(prod(shape)).reshape(shape))
            for start, shape, _ in layout
        ]


class _BodyLowering(Lowering):
    """A scan's step cannot call BLAS or look entries up, so both are written out."""

    def _by_rule(self, apply: Apply) -> list[Node] | None:
        match results := super()._by_rule(apply):
            case [Dense(function="product", inputs=(left, right)) as product]:
                is_small = product.size * left.shape[-1] <= _LARGEST_SCAN_BODY
                return [algebra.matmul(left, right)] if is_small else results
            case [Lookup() as lookup] if lookup.choices.size <= lookups.MOST_CHOICES:
                return [lookups.read(lookup)]
        return results
