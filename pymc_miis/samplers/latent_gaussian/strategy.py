"""Decide whether a region holds a field, and share its hyperparameters out among moves."""

from collections.abc import Sequence

import numpy as np

from pymc_miis.adaptation.costs import FREE_PARTICLES, gradient_cost
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.simd import WIDTH
from pymc_miis.samplers.base.plans import BlockPlan, Candidate, MovePlan, Region
from pymc_miis.samplers.base.strategy import NotApplicable, Problem, Strategy
from pymc_miis.samplers.latent_gaussian.analysis.fields import find_fields
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision
from pymc_miis.samplers.latent_gaussian.approximation import FieldPlan
from pymc_miis.samplers.latent_gaussian.joint_update import joint_update_cost
from pymc_miis.samplers.latent_gaussian.plans import CarriesField, HyperparameterPlan, SplitHMCPlan
from pymc_miis.structure.blocks import MANY_GROUPS

SMALL_BLOCK = 10  # one fitted proposal serves so few elements better than a field
MOST_HYPERPARAMETERS = 100  # each few of them take a move, and so a factorisation
HYPERPARAMETERS_PER_MOVE = 7  # more make the weights of a few particles uneven


class LatentGaussian(Strategy):
    name = "latent_gaussian"
    joint_label = "field"
    parts = ("averaging", "shifts", "splitting")
    shortcut = Shortcut.FIELDS

    def plan_region(
        self, problem: Problem, region: Region, blocks: Sequence[BlockPlan]
    ) -> list[Candidate]:
        graph, own = problem.graph, [blocks[number] for number in region.blocks]
        updates = (move for block in blocks for move in block.updates)
        given = next((move.field for move in updates if isinstance(move, CarriesField)), None)
        fields = [given.precision] if given else self._fields(problem, region, own)
        latent = {name for field in fields for name in field.names}
        hyperparameters = [name for name in region.names if name not in latent]
        if (count := graph.elements(hyperparameters).size) > MOST_HYPERPARAMETERS:
            raise NotApplicable(f"{count} elements are no part of the field, which is too many")
        are_groups = len(own) == 1 and len(own[0].sizes) >= MANY_GROUPS and not own[0].colours.any()
        if are_groups and not (hyperparameters or given or problem.forces(self)):
            raise NotApplicable(
                "without hyperparameters, a field adds nothing to independent groups"
            )
        units = problem.densities.target(region.elements[None]).density.cost
        most_particles = min(block.n_particles for block in own)
        moves: list[MovePlan] = []
        costs: list[float] = []
        for precision, names in zip(fields, _shares(graph, fields, hyperparameters), strict=True):
            leaders = graph.elements(names)
            n_moves = -(-leaders.size // HYPERPARAMETERS_PER_MOVE)
            each = joint_update_cost(precision.work, units, region.elements.size, 8) / 8
            count = _particle_count(each * n_moves, WIDTH if given else np.inf, most_particles)
            field = given or FieldPlan(precision, region.elements, leaders, count)
            pulled = tuple(precision.names)
            moves.append(SplitHMCPlan(region.elements[None], 2, field, pulled=pulled))
            costs.append(2 * gradient_cost(units))
            for part in np.array_split(leaders, n_moves) if n_moves else ():
                moves.append(HyperparameterPlan(part[None], count, field))
                costs.append(count * each)
        roles = dict.fromkeys(latent, "field") | dict.fromkeys(hyperparameters, "hyperparameters")
        candidate = Candidate(
            self.name,
            moves,
            sum(costs),
            is_binding=given is not None,
            is_exact=len(fields) == 1 and not (hyperparameters or fields[0].sites),
            roles=roles,
        )
        return [candidate]

    def _fields(self, problem: Problem, region: Region, own: list[BlockPlan]) -> list[Precision]:
        if not problem.options.adapt:
            raise NotApplicable("its approximation is fitted in warm-up, and adapt is False")
        if any(block.backend == "black box" for block in own):
            raise NotApplicable("a black box reads them")
        is_one_group = len(own) == 1 and len(own[0].sizes) == 1
        is_small = is_one_group and region.elements.size <= SMALL_BLOCK
        if (is_small or not region.is_coupled) and not problem.forces(self):
            raise NotApplicable("their own updates serve so few or independent unknowns better")
        fields = find_fields(problem.graph, region.names)
        if len(fields) > 1 and not problem.options.switches.allows("latent_gaussian.splitting"):
            fields = find_fields(problem.graph, region.names, may_split=False)
        if not fields:
            raise NotApplicable(
                f"no {MANY_GROUPS} or more elements enter the density through a few linear "
                "predictors a row, with a precision that is sparse enough to factor"
            )
        return fields


def _shares(graph: ModelGraph, fields: list[Precision], names: list[str]) -> list[list[str]]:
    """Give each hyperparameter to the smallest field whose spread it sets, or else to the smallest.

    That field can take up most of its change.
    """
    shaping = [set(graph.names_of(field.inputs[field.shaping])) for field in fields]
    shaping[-1] |= set(names).difference(*shaping)
    shares = [own.difference(*shaping[number + 1 :]) for number, own in enumerate(shaping)]
    return [[name for name in names if name in share] for share in shares]


def _particle_count(each: float, *limits: float) -> int:
    """Take as many particles as are cheap, in whole SIMD vectors if the limits allow one."""
    cheap = next((n for n in (24, 16) if n * each < FREE_PARTICLES), WIDTH)
    count = int(min(cheap, *limits))
    return count if count < WIDTH else count // WIDTH * WIDTH
