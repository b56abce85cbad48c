"""Proposals given by a density and its inverse CDF or its sampler, alone or in a mixture."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import VariableProposal
from pymc_miis.density.evaluator import Evaluator, Values
from pymc_miis.graph.nodes import Node
from pymc_miis.samplers.base.designs import is_mirrored
from pymc_miis.samplers.base.proposal import Conditional, Particles, Proposal
from pymc_miis.structure.transforms import integer_elements

_BISECTIONS = 64


class Family(Protocol):
    """A normalised law for each group. Points have the axes (group, coordinate, particle)."""

    def log_density(self, points: NDArray, conditional: Conditional) -> NDArray: ...

    def to_uniform(self, value: NDArray, conditional: Conditional) -> NDArray:
        """Return the uniforms behind one value per group."""

    def from_uniform(self, uniforms: NDArray, conditional: Conditional) -> NDArray: ...


def retained_component(odds: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw the retained particle's component given its value, as its conditional law demands."""
    return (odds + rng.gumbel(size=odds.shape)).argmax(axis=0)


def mixture_particles(
    families: Sequence[Family],
    shares: NDArray,
    retained: NDArray,
    scheme: str,
    conditional: Conditional,
) -> Particles:
    """Draw particles from a mixture, given the retained one in slot 0."""
    rng, count = conditional.rng, conditional.n_particles

    def log_parts(points: NDArray) -> NDArray:
        parts = np.array([family.log_density(points, conditional) for family in families])
        return np.where(np.isnan(parts), -np.inf, parts) + np.log(shares)[:, None, None]

    own, labels = conditional.first_slot, np.zeros((len(retained), count), dtype=int)
    if len(families) > 1:
        own = retained_component(log_parts(retained[..., None])[..., 0], rng)
        place = np.cumsum(shares)[own] - shares[own] * rng.random(len(own))
        mirrored = is_mirrored(scheme, count)
        layers = "independent" if scheme == "independent" else "layered"
        places = conditional.uniforms(layers, place, count // 2 if mirrored else count)
        labels = np.searchsorted(np.cumsum(shares)[:-1], places)
        labels[:, 0] = own
        labels = np.tile(labels, 2) if mirrored else labels  # a pair shares its component
    first = np.full(retained.shape, 0.5)
    if scheme != "independent":
        behind = np.array([family.to_uniform(retained, conditional) for family in families])
        first = behind[own, np.arange(len(own))]
    uniforms = conditional.uniforms(scheme, first, count)
    drawn = [family.from_uniform(uniforms, conditional) for family in families]
    points = np.ascontiguousarray(np.choose(labels[:, None], drawn))
    lost = ~np.isfinite(points).all(axis=1)
    lost[:, 0] = True
    points = np.where(lost[:, None], retained[..., None], points)
    lost[:, 0] = False
    parts = log_parts(points)
    log_density = parts[0] if len(parts) == 1 else logsumexp(parts, axis=0)
    lost[:, 1:] |= ~np.isfinite(log_density[:, 1:])  # by rounding, at the edge of the support
    return Particles(points, np.where(lost, -np.inf, -log_density), conditional.first_slot)


def supported_scheme(parts: Sequence[VariableProposal], requested: str | None) -> str:
    """Return the scheme to use with these distributions, or refuse the one requested."""
    if requested is None:
        invertible = all(x.is_elementwise and x.quantile and x.cdf for x in parts)
        return "stratified" if invertible else "independent"
    for part in parts:
        if requested != "independent" and not can_invert(part):
            raise ValueError(
                f"scheme={requested!r} needs the CDF of the proposal for {part.name!r}, element by "
                'element, and PyMC has none. Pass scheme="independent", or another distribution.'
            )
    return requested


def can_invert(part: VariableProposal) -> bool:
    return part.cdf is not None and (part.quantile is not None or part.is_elementwise)


class Distributions:
    """The `Family` made of one PyMC distribution per variable.

    Unless `inverts`, its particles are independent draws, whatever uniforms it is given.
    """

    def __init__(self, parts: Sequence[VariableProposal], target: Target, inverts: bool) -> None:
        self._parts, self._inverts = parts, inverts
        self._graph, self._elements = graph, elements = target.graph, target.elements
        terms = [term for part in parts for term in part.terms]
        self._density = Values(graph, [term.node for term in terms], elements.reshape(-1)).evaluator
        # A term has one row for each element of its variable, or for each vector in it.
        leaders = np.concatenate(
            [graph.elements([x.name]).reshape(x.node.size, -1)[:, 0] for x in terms]
        )
        group_of = np.full(graph.size, -1)
        group_of[elements] = np.arange(len(elements))[:, None]
        owners = group_of[leaders]
        self._rows = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        self._first_rows = np.searchsorted(owners[self._rows], np.arange(len(elements)))
        places = np.full(graph.size, -1)
        own = graph.elements([part.name for part in parts])
        places[own] = np.arange(own.size)
        self._order = places[elements]
        self._is_integer = integer_elements(graph)[elements]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Distributions":
        return self  # it holds compiled functions, and nothing that a chain changes

    def _evaluator(self, outputs: Sequence[Node | None]) -> Evaluator | None:
        present = [node for node in outputs if node is not None]
        if len(present) < len(outputs):
            return None
        return Values(self._graph, present, self._elements.reshape(-1)).evaluator

    @cached_property
    def _cdf(self) -> Evaluator | None:
        return self._evaluator([part.cdf for part in self._parts])

    @cached_property
    def _quantile(self) -> Evaluator | None:
        return self._evaluator([part.quantile for part in self._parts])

    def _apply(self, function: Evaluator | None, points: NDArray, state: NDArray) -> NDArray:
        assert function is not None
        return function(state, points.reshape(-1, points.shape[2]))[self._order]

    def log_density(self, points: NDArray, conditional: Conditional) -> NDArray:
        rows = self._density(conditional.state, points.reshape(-1, points.shape[2]))
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(rows[self._rows], self._first_rows)

    def to_uniform(self, value: NDArray, conditional: Conditional) -> NDArray:
        if not self._inverts:
            return conditional.rng.random(value.shape)
        if not self._is_integer.any():
            return self._apply(self._cdf, value[..., None], conditional.state)[..., 0]
        # An integer stands for a whole interval of uniforms.
        ends = np.stack([value - self._is_integer, value], axis=-1)
        low, high = np.moveaxis(self._apply(self._cdf, ends, conditional.state), -1, 0)
        return low + (high - low) * conditional.rng.random(value.shape)

    def from_uniform(self, uniforms: NDArray, conditional: Conditional) -> NDArray:
        state, count = conditional.state, uniforms.shape[2]
        if not self._inverts:
            draws = [part.draw(count, state, conditional.rng) for part in self._parts]
            return np.concatenate(draws, dtype=np.float64)[self._order]
        if self._quantile is not None:
            return self._apply(self._quantile, uniforms, state)
        # Bisect the CDF on a scale that reaches from 1e-14 to 1e14.
        is_integer = self._is_integer[..., None]
        low, high = np.full(uniforms.shape, -33.0), np.full(uniforms.shape, 33.0)
        rising = np.diff(
            self._apply(self._cdf, np.ones((*is_integer.shape[:2], 1)) * [-30, 30], state)
        )
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            points = np.where(is_integer, np.floor(np.sinh(middle)), np.sinh(middle))
            found = self._apply(self._cdf, points, state)
            above = np.where(np.isnan(found), middle > 0, (found >= uniforms) != (rising < 0))
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(is_integer, np.rint(np.sinh(high)), np.sinh(high))


class FromDistributions(Proposal):
    """A user's PyMC distributions as a proposal (the paper's Algorithms 3, 4 and 7)."""

    grouped = True

    def __init__(self, family: Distributions, scheme: str) -> None:
        self._family, self._scheme = family, scheme

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        if not conditional.target.density.is_black_box:
            _check_coverage(self._family, initial, conditional)

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Particles:
        return mixture_particles([self._family], np.ones(1), retained, self._scheme, conditional)


def _check_coverage(family: Family, initial: NDArray, conditional: Conditional) -> None:
    """Refuse a proposal that plainly cannot reach values that the target holds likely."""
    steps = np.array([0, 1, 2, 3, 5, 10, 30, -1, -2, -3, -5, -10, -30], dtype=float)
    probes = initial[..., None] + steps
    target = conditional.log_density(probes)
    with np.errstate(invalid="ignore"):
        likely = np.isfinite(target) & (target > np.fmax.reduce(target, axis=1)[:, None] - 8)
    if np.any(likely & (family.log_density(probes, conditional) == -np.inf)):
        raise ValueError(
            f"The proposal for {conditional} has no density at values that the model allows, so "
            "the draws would be biased. Use a proposal that covers the variable's whole support."
        )
