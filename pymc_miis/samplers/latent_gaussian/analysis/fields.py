"""Tell a model's field, which is near Gaussian given its hyperparameters, from those."""

import contextlib
from collections.abc import Iterable, Sequence, Set

import numpy as np

from pymc_miis.graph.model import ModelGraph
from pymc_miis.samplers.latent_gaussian.analysis.pieces import NoField, Pieces
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision
from pymc_miis.structure.blocks import MANY_GROUPS
from pymc_miis.structure.transforms import saturation_limits

_FEW_HYPERPARAMETERS = 12
_SHARED = 64  # elements of a variable that joins each part of a field that is split
_MOST_WORK = 30_000_000  # multiplications of a factor; at eight particles that takes 40 ms
_FREE_WORK, _WORK_PER_ENTRY = 100_000, 10  # about what the density costs anyway
_SPLIT_GAIN = 4  # in work, for which parts that mix a little worse are taken


class _Reader:
    """Splits each term once for each set of field variables that it reads."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph, self._known = graph, dict[tuple[int, frozenset[str]], Pieces]()
        self._readers: dict[str, list[int]] = {name: [] for name in graph.unknowns}
        for number, term in enumerate(graph.terms):
            for name in term.node.variables:
                self._readers[name].append(number)

    def pieces(self, field: Set[str], numbers: Iterable[int]) -> dict[int, Pieces]:
        """Split those of some terms that read the field."""
        found = {}
        for number in numbers:
            node = self._graph.terms[number].node
            if read := node.variables & field:
                if (number, read) not in self._known:
                    self._known[number, read] = Pieces(node, read)
                found[number] = self._known[number, read]
        return found

    def belongs(self, name: str, field: Set[str]) -> bool:
        """Say whether a variable is a peer of those in `field`, and not their hyperparameter."""
        graph, size = self._graph, self._graph.unknowns[name].size
        is_bent = np.isfinite(saturation_limits(graph, graph.elements([name]))).any()
        if is_bent and size < MANY_GROUPS:
            return False
        try:
            before = self.pieces(field, self._readers[name])
            after = self.pieces({*field, name}, self._readers[name])
        except NoField:
            return False
        for number, old in before.items():
            if after[number].order > old.order > 0:
                term = graph.terms[number]
                largest = max(graph.unknowns[x].size for x in term.node.variables & field)
                if term.name in field or (size <= _FEW_HYPERPARAMETERS and 2 * size < largest):
                    return False
        return True

    def precision(self, field: list[str], most: int) -> Precision:
        pieces = self.pieces(set(field), range(len(self._graph.terms)))
        return Precision(self._graph, field, list(pieces.values()), most)


def find_fields(
    graph: ModelGraph,
    names: Sequence[str],
    least: int = MANY_GROUPS,
    may_split: bool = True,
    most_work: int | None = None,
) -> list[Precision]:
    """Return one field among `names`, or none, or one for each large variable if they fill in."""
    reader, field = _Reader(graph), list[str]()

    def priority(name: str) -> tuple[int, bool]:
        edges = saturation_limits(graph, graph.elements([name]))
        return -edges.size, bool(np.isfinite(edges).any())

    for name in sorted(names, key=priority):
        if reader.belongs(name, set(field)):
            field.append(name)
    if graph.elements(field).size < least:
        return []
    large = [name for name in field if graph.unknowns[name].size > _SHARED]
    whole = None
    with contextlib.suppress(NoField):
        whole = reader.precision(field, most_work or _MOST_WORK)
        if whole.pattern.work <= _FREE_WORK + _WORK_PER_ENTRY * whole.n_entries:
            return [whole]
    # Two large crossed factors fill in a dense block. Apart, each with the fixed effects, they
    # still mix well (Papaspiliopoulos, Roberts and Zanella, 2020).
    if len(large) > 1 and may_split:
        shared = [name for name in field if name not in large]
        with contextlib.suppress(NoField):
            parts = [reader.precision([name, *shared], _MOST_WORK) for name in large]
            if (
                whole is None
                or _SPLIT_GAIN * sum(x.pattern.work for x in parts) < whole.pattern.work
            ):
                return parts
    return [whole] if whole else []
