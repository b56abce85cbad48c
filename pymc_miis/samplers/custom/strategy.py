"""Bind the proposals that a user has given to their blocks. They all run as callbacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import VariableProposal, is_distribution
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.terms import Term
from pymc_miis.native.random import Random
from pymc_miis.record.traits import Traits
from pymc_miis.samplers.base.blocks import gibbs_block, refuse_discrete
from pymc_miis.samplers.base.builder import Builder
from pymc_miis.samplers.base.move import Move, Stay
from pymc_miis.samplers.base.options import Options, main_component
from pymc_miis.samplers.base.plans import BlockPlan, MovePlan
from pymc_miis.samplers.base.proposal import Proposal
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.base.transition import WithTransition
from pymc_miis.samplers.custom.callbacks import UserProposer
from pymc_miis.samplers.custom.eis import EIS, Defensive, PriorMixture
from pymc_miis.samplers.custom.families import (
    Distributions,
    FromDistributions,
    can_invert,
    supported_scheme,
)
from pymc_miis.structure.groups import Coupling


@dataclass
class _Binding:
    label: str
    bind: Callable[[Target], Proposal]
    terms: Sequence[Term] = ()  # of the proposal's own density, which may tie elements together
    grouped: bool = True


def _binding_for(
    graph: ModelGraph, options: Options, names: list[str], block: list[str]
) -> _Binding:
    """Return the binding of variables that share a proposal, or that each have a distribution."""
    proposal = options.proposals[names[0]]
    if is_distribution(proposal):
        parts = [VariableProposal(graph, name, block, options.proposals[name]) for name in names]
        scheme = supported_scheme(parts, options.scheme)

        def bind(target: Target) -> Proposal:
            return FromDistributions(Distributions(parts, target, scheme != "independent"), scheme)

        return _Binding("distribution", bind, [term for part in parts for term in part.terms])
    if isinstance(proposal, Defensive):
        return _defensive(graph, options, names, proposal)
    return _Binding(type(proposal).__name__, lambda _: proposal, grouped=proposal.grouped)


def _defensive(
    graph: ModelGraph, options: Options, names: list[str], proposal: Defensive
) -> _Binding:
    main = proposal.proposal
    if not isinstance(main, EIS) and not is_distribution(main):
        raise ValueError(f"Defensive cannot wrap {main!r}. Pass EIS() or a PyMC distribution.")
    priors = [VariableProposal(graph, name, names) for name in names]
    mains = [VariableProposal(graph, x, names, main) for x in names if is_distribution(main)]

    def family(parts: list[VariableProposal], target: Target) -> Distributions:
        inverts = options.scheme != "independent" and all(map(can_invert, parts))
        return Distributions(parts, target, inverts and all(x.quantile for x in parts))

    def bind(target: Target) -> Proposal:
        first = family(mains, target) if mains else main
        return PriorMixture(first, family(priors, target), proposal.prior_weight)

    return _Binding("defensive", bind, [term for part in priors + mains for term in part.terms])


@dataclass(frozen=True, eq=False)
class CallbackPlan(MovePlan):
    template: Proposal

    def build(self, builder: Builder, random: Random) -> Move:
        cloud = builder.cloud(self.elements, self.n_particles, random)
        view = builder.conditional(builder.joint.target(self.elements), self.n_particles, random)
        kernel = builder.options.kernel
        proposer = UserProposer(cloud, view, self.template, kernel is not None)
        if kernel is None:
            return builder.gibbs_update(proposer, view)
        return WithTransition(proposer, Stay(cloud, view.target), view, kernel, proposer)


class Custom(Strategy):
    name = "custom"
    shortcut = None

    def plan_block(self, problem: Problem, names: list[str], peers: list[str]) -> BlockPlan:
        graph, options = problem.graph, problem.options
        if (proposal := options.proposals.get(names[0])) is None:
            raise NotApplicable("no proposal was given for them")
        if isinstance(main_component(proposal), EIS):
            refuse_discrete(graph, names)
        binding = _binding_for(graph, options, names, peers)
        coupling = Coupling(graph, names, binding.terms)
        return gibbs_block(
            problem,
            names,
            self.name,
            lambda target, count: CallbackPlan(target.elements, count, binding.bind(target)),
            label=binding.label,
            traits=Traits(user_defined=True),
            coupling=coupling,
            grouping=None if binding.grouped else coupling.together(),
        )
