"""Prepare the proposals that a user has given, which all run as callbacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymc_miis.density.conditional import Target
from pymc_miis.density.distributions import VariableProposal, is_distribution
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.terms import Term
from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.proposal import Proposal
from pymc_miis.samplers.custom.eis import EIS, Defensive, PriorMixture
from pymc_miis.samplers.custom.families import (
    Distributions,
    FromDistributions,
    can_invert,
    supported_scheme,
)


@dataclass
class Script:
    kind: str
    bind: Callable[[Target], Proposal]
    terms: Sequence[Term] = ()  # of the proposal's own density, which may tie elements together
    grouped: bool = True


def main_component(proposal: Any) -> Any:
    return proposal.proposal if isinstance(proposal, Defensive) else proposal


def script_for(graph: ModelGraph, options: Options, names: list[str], block: list[str]) -> Script:
    """Return the script of variables that share a proposal, or that each have a distribution."""
    proposal = options.proposals[names[0]]
    if is_distribution(proposal):
        parts = [VariableProposal(graph, name, block, options.proposals[name]) for name in names]
        scheme = supported_scheme(parts, options.scheme)

        def bind(target: Target) -> Proposal:
            return FromDistributions(Distributions(parts, target, scheme != "independent"), scheme)

        return Script("distribution", bind, [term for part in parts for term in part.terms])
    if isinstance(proposal, Defensive):
        return _defensive(graph, options, names, proposal)
    return Script(type(proposal).__name__, lambda _: proposal, grouped=proposal.grouped)


def _defensive(
    graph: ModelGraph, options: Options, names: list[str], proposal: Defensive
) -> Script:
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

    return Script("defensive", bind, [term for part in priors + mains for term in part.terms])
