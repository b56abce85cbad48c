"""A PyMC model with its shapes and data frozen, as terms over one flat state vector."""

import contextlib
import copy
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import collect_default_updates
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_miis import _compat
from pymc_miis.graph import algebra, nodes
from pymc_miis.graph.checks import loosen_checks
from pymc_miis.graph.dependence import Dependence
from pymc_miis.graph.lifting import Lifting
from pymc_miis.graph.lowering import Lowering
from pymc_miis.graph.meter import Meter
from pymc_miis.graph.nodes import Dense, Node, Opaque, Unknown, deep_recursion
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.graph.terms import Term, split_terms
from pymc_miis.graph.whole import WholeLowering, WholeTerm

WIDEST_ANGLE = 3 * np.pi
_USUAL_COUNT = 2**15
# Graphs that are rewritten together share their work, but the time to do it grows as a square.
_MOST_REWRITTEN_TOGETHER = 48


@dataclass
class Rejections:
    """The particles at which a user's code has failed, if such particles are to get no weight."""

    is_on: bool = False
    count: int = 0
    example: str = ""
    overlooked: "Rejections | None" = None

    @contextlib.contextmanager
    def overlooking(self) -> Iterator["Rejections"]:
        """Meanwhile, let a failure give NaN, and count it apart."""
        self.overlooked = Rejections()
        try:
            yield self.overlooked
        finally:
            self.overlooked = None


class ModelGraph:
    """The terms of `model` that depend on `sampled`.

    Variables go by their own names (``sigma``), and stand for their unconstrained values.

    Parameters
    ----------
    model
        The PyMC model.
    sampled
        Names of free variables.
    point
        A point of the model, which fixes the shapes.
    compile_kwargs
        Passed to `pytensor.function` for the parts that PyTensor compiles.
    backend
        "auto" or "pytensor".
    without
        What this graph, and the plan that is made from it, must do without.
    """

    def __init__(
        self,
        model: pm.Model,
        sampled: Sequence[str],
        point: Mapping[str, NDArray],
        compile_kwargs: dict[str, Any],
        backend: str = "auto",
        without: frozenset[Shortcut] = frozenset(),
    ) -> None:
        self.without, self._is_whole = without, Shortcut.ANALYSIS in without
        if self._is_whole:
            compile_kwargs = {"mode": None} | compile_kwargs  # as PyMC itself would compile
        self.model, self.compile_kwargs, self.backend = model, compile_kwargs, backend
        self.unknowns: dict[str, Unknown] = {}
        self.inputs: dict[str, Variable] = {}
        self.point_keys: dict[str, str] = {}
        self.functions: dict[Hashable, Any] = {}  # what is compiled, shared among blocks
        self._data: dict[SharedVariable, tuple[Any, Any]] = {}
        self._stand_ins: dict[Variable, Variable] = {}
        self.joint, self.summed = self, frozenset[str]()  # see `with_densities`
        self.stand_ins: dict[str, Variable] = {}
        self.rejections, self.meter = Rejections(), Meter()
        self.size, start = 0, {}
        for variable in model.free_RVs:
            name, value = variable.name, model.rvs_to_values[variable]
            shape = np.shape(point[value.name])
            usual = _usual_size(variable, point[value.name])
            self.unknowns[name] = Unknown(
                shape, name=name, start=self.size, dtype=value.dtype, usual_size=usual
            )
            self.inputs[name] = pt.TensorType(value.dtype, shape)(value.name)
            self.point_keys[name] = value.name
            self._stand_ins[value] = _compat.stand_in(value, self.inputs[name])
            start[self.inputs[name]] = np.asarray(point[value.name], dtype=value.dtype)
            self.size += self.unknowns[name].size
        self.start_values = start
        self._name_of_key = {key: name for name, key in self.point_keys.items()}
        self.start = np.concatenate([np.ravel(value) for value in start.values()], dtype=float)
        lowering = WholeLowering if self._is_whole else Lowering
        leaves: dict[Variable, Node] = {self.inputs[name]: x for name, x in self.unknowns.items()}
        self._lowering: Lowering | WholeLowering = lowering(leaves, self.start_values)
        self._lifting = Lifting(self._lowering.origins, self._lowering.ops)
        self.dependence = Dependence(list(self.unknowns.values()))

        owners, moved = model.free_RVs + model.observed_RVs + model.potentials, set(sampled)
        relevant = [
            (owner.name, _compat.without_idle_draws(density))
            for owner, density in zip(owners, model.logp(sum=False), strict=True)
            if not self.names_behind(density).isdisjoint(moved)
        ]
        for name, density in relevant:
            if collect_default_updates([density]):
                raise ValueError(
                    f"The log density of {name!r} is random, as with Minibatch or Simulator, and "
                    "MIIS needs an exact one. Use the full data, or pm.fit or pm.sample_smc."
                )
        self.logps = dict(relevant)
        frozen = self.freeze(list(self.logps.values()))
        self.densities = list(zip(self.logps, frozen, strict=True))
        self.black_box_names = [name for name, x in self.densities if _compat.has_black_box([x])]
        self.black_boxes = [x for name, x in self.densities if name in self.black_box_names]
        terms = [term for name, x in self.densities for term in self.terms_of(name, x)]
        self.terms = [term for term in terms if not term.is_idle]
        self.idle = _idle_total(terms)  # what the terms lack of the densities
        # An angle's unconstrained density repeats for ever. Whole turns of it keep the same law.
        angles = [x for x in sampled if _compat.is_circular(model.rvs_to_transforms[model[x]])]
        self.angles = self.elements(angles)
        self.angle_terms = [self._angle_term(name) for name in angles]
        self.terms += self.angle_terms

    def _angle_term(self, name: str) -> Term:
        if self._is_whole:
            is_inside = abs(self.inputs[name]) <= WIDEST_ANGLE
            return self.terms_of(name, pt.switch(is_inside, np.float64(0), -np.inf))[0]
        inside = algebra.apply("le", algebra.apply("abs", self.unknowns[name]), WIDEST_ANGLE)
        return Term(name, algebra.apply("switch", inside, 0, -np.inf))

    def with_densities(
        self,
        replaced: Collection[str],
        densities: Mapping[str, Variable],
        summed: Collection[str],
        stand_ins: Mapping[str, Variable],
    ) -> "ModelGraph":
        """Return the graph in which `densities`, that sum out some labels, replace others.

        It keeps all the unknowns, and `joint` remains the model's own graph. `stand_ins` are
        differentiated in place of some of the densities.
        """
        terms = [term for name, x in densities.items() for term in self.terms_of(name, x)]
        new = self.with_terms([x for x in self.terms if x.name not in replaced] + terms)
        new.summed = self.summed.union(summed)
        new.stand_ins = {**self.stand_ins, **stand_ins}
        new.densities = [x for x in self.densities if x[0] not in replaced] + [*densities.items()]
        # The labels' own move checks these terms, and NumPy would take seconds over a chain's scan.
        new.checkable = [x for x in self.checkable if x not in summed and x in dict(new.densities)]
        return new

    def with_terms(self, terms: Sequence[Term]) -> "ModelGraph":
        """Return the graph in which the log density is the sum of `terms`."""
        new = copy.copy(self)
        for name in ("_read", "incidence", "incidence_by_column"):
            vars(new).pop(name, None)
        new.functions, new.idle = {}, self.idle + _idle_total(terms)
        new.terms = [term for term in terms if not term.is_idle]
        return new

    def names_behind(self, variable: Variable) -> set[str]:
        """Name the free variables that a graph of value variables, or a frozen one, reads."""
        keys = (x.name for x in ancestors([variable]) if x.owner is None)
        return {self._name_of_key[key] for key in keys if key in self._name_of_key}

    def readers(self, names: Collection[str]) -> list[str]:
        """Name the variables and Potentials whose log densities read any of `names`."""
        wanted = set(names)
        return [name for name, read in self._read.items() if not read.isdisjoint(wanted)]

    @cached_property
    def checkable(self) -> list[str]:
        """The densities that NumPy can evaluate as PyMC does, and without a user's code."""
        return [
            name
            for name, density in self.densities
            if name not in self.black_box_names and not _compat.depends_on_mode([density])
        ]

    @cached_property
    def _read(self) -> dict[str, set[str]]:
        return {name: self.names_behind(density) for name, density in self.densities}

    def freeze(self, outputs: Sequence[Variable], stabilize: bool = True) -> list[Variable]:
        """Fix the shapes and the data in graphs of value variables."""
        outputs = [_compat.as_tensor(output) for output in outputs]
        replacements, behind = dict(self._stand_ins), list(ancestors(outputs))
        # PyTensor turns k / 49 into k * (1 / 49) for a constant, but not for PyMC's data.
        quotients = [
            x.owner for x in behind if x.owner and _compat.op_name(x.owner.op) == "TrueDiv"
        ]
        divisors = set(ancestors([x.inputs[1] for x in quotients]))
        divisors -= set(self.model.dim_lengths.values())
        for leaf in behind:
            if isinstance(leaf, SharedVariable) and hasattr(leaf.type, "dtype"):
                value = _compat.stored_value(leaf)
                self._data[leaf] = (value, frozen := copy.copy(value))
                if leaf in divisors and _compat.is_tensor(leaf):
                    replacements[leaf] = pytensor.shared(frozen, shape=frozen.shape, borrow=True)
                else:
                    replacements[leaf] = leaf.type.make_constant(frozen)
        cloned = _compat.without_dims(clone_replace(outputs, replacements, rebuild_strict=False))
        cloned = _compat.with_truths_counted(cloned)
        if self._is_whole or not stabilize:
            return cloned
        if len(cloned) <= _MOST_REWRITTEN_TOGETHER:
            return _compat.simplify(cloned)
        starts = range(0, len(cloned), _MOST_REWRITTEN_TOGETHER)
        batches = (clone_replace(cloned[n : n + _MOST_REWRITTEN_TOGETHER]) for n in starts)
        return [output for batch in batches for output in _compat.simplify(batch)]

    def lower(self, frozen: Variable, is_analysed: bool = True) -> Node:
        """Translate a graph. Unless it `is_analysed`, its speed alone decides how."""
        self._lowering.is_analysed = is_analysed
        with deep_recursion():
            return self._lowering.lower(frozen)

    def lift(self, node: Node) -> Variable:
        """Return PyTensor's expression for the elements of `node`, as a vector."""
        with deep_recursion():
            return self._lifting.lift(node)

    def terms_of(self, name: str, frozen: Variable, is_analysed: bool = True) -> list[Term]:
        if self._is_whole:
            return [WholeTerm(name, self.lower(frozen.sum()))]
        terms, lower = [], partial(self.lower, is_analysed=is_analysed)
        for addend in loosen_checks(frozen, lower):
            node = lower(addend)
            if isinstance(node, Opaque) and node.ragged:
                node = lower(addend.sum())
            with deep_recursion():
                terms += split_terms(name, node)
        return terms

    def data_changed(self, thorough: bool = True) -> bool:
        """Say whether any `pm.Data` differs from its frozen copy.

        Unless `thorough`, only arrays that were replaced, not those edited in place, are compared.
        """
        for shared, (original, frozen) in self._data.items():
            value = _compat.stored_value(shared)
            if thorough or value is not original:
                pair = _compat.dense(value), _compat.dense(frozen)
                # Allowing for NaN is several times slower, and this may run in every sweep.
                if not (np.array_equal(*pair) or np.array_equal(*pair, equal_nan=True)):
                    return True
                self._data[shared] = (value, frozen)
        return False

    def elements(self, names: Sequence[str]) -> NDArray:
        """Return the places of variables in the flat state."""
        chosen = [self.unknowns[name] for name in names]
        return np.concatenate([np.empty(0, int), *(x.start + np.arange(x.size) for x in chosen)])

    def names_of(self, elements: NDArray) -> frozenset[str]:
        starts, names = [x.start for x in self.unknowns.values()], list(self.unknowns)
        which = np.unique(np.searchsorted(starts, elements, side="right") - 1)
        return frozenset(names[index] for index in which)

    def value(self, name: str, state: NDArray) -> NDArray:
        unknown = self.unknowns[name]
        return state[unknown.start : unknown.start + unknown.size].reshape(unknown.shape)

    def is_discrete(self, name: str) -> bool:
        return np.dtype(self.inputs[name].type.dtype).kind != "f"

    @cached_property
    def _reported(self) -> dict[str, Variable]:
        variables = self.model.free_RVs + self.model.deterministics
        graphs = self.model.replace_rvs_by_values(variables)
        return {variable.name: graph for variable, graph in zip(variables, graphs, strict=True)}

    @cached_property
    def output_inputs(self) -> dict[str, set[str]]:
        """The free variables that move each constrained variable and each Deterministic."""
        return {name: self.names_behind(graph) for name, graph in self._reported.items()}

    @cached_property
    def outputs(self) -> dict[str, Node]:
        """Every free variable on its own scale, and the Deterministics that are cheap to add."""
        graphs = {
            name: graph
            for name, graph in self._reported.items()
            if name in self.unknowns
            or not (
                self._is_whole or _compat.has_black_box([graph]) or collect_default_updates([graph])
            )
        }
        frozen = self.freeze(list(graphs.values()))
        lowered = {name: self.lower(x) for name, x in zip(graphs, frozen, strict=True)}
        return {
            name: node
            for name, node in lowered.items()
            if name in self.unknowns or (node.size and not nodes.contains(node, Opaque | Dense))
        }

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The dependence of all the terms' rows, one term below another."""
        return self.stack(self.terms)

    @cached_property
    def incidence_by_column(self) -> sparse.csc_array:
        return self.incidence.tocsc()

    def stack(self, terms: Sequence[Term]) -> sparse.csr_array:
        nothing = sparse.csr_array((0, self.dependence.n_columns), dtype=bool)
        matrices = [self.dependence.of(term.node) for term in terms]
        return sparse.vstack([nothing, *matrices], format="csr")


def _idle_total(terms: Sequence[Term]) -> float:
    constants = (x.node for x in terms if x.is_idle and isinstance(x.node, nodes.Constant))
    return float(sum(x.values.sum() for x in constants))


def _usual_size(variable: Variable, start: NDArray) -> float:
    """Guess how large an unknown gets, to judge whether integer arithmetic on it can overflow."""
    is_label = isinstance(variable.owner.op, pm.Bernoulli | pm.Categorical)
    return max(
        16 * float(np.abs(start, dtype=float).max(initial=1)), 0 if is_label else _USUAL_COUNT
    )
