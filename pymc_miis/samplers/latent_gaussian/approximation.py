"""A field's Gaussian approximation, which warm-up refits and then freezes.

Its sites have the mean gradient and curvature over the field's spread, as in Gaussian variational
inference (Opper and Archambeau, 2009). Its mean also has a linear *shift* in each hyperparameter.
"""

import copy
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.adaptation.costs import site_fit_cost
from pymc_miis.adaptation.initialisation import climbing_rise, far_rise
from pymc_miis.adaptation.optimiser import Expansion, finite_or_lowest, maximise
from pymc_miis.density.conditional import Density
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.simd import WIDTH
from pymc_miis.native.structs import Floats, Floats3, Places, Stateful, Struct
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.latent_gaussian import cholesky
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision, SiteRows
from pymc_miis.samplers.latent_gaussian.cholesky import Cholesky
from pymc_miis.samplers.latent_gaussian.sites import Quadratics, fit_site
from pymc_miis.structure.transforms import integer_elements, saturation_limits

_PYTHON_PRODUCT_COST = 25  # nanoseconds for each product in SciPy's sparse algebra
_DAMPING = 0.7  # the share of a new fit of the sites; whole steps can swing from wide to narrow
_SETTLING_ROUNDS = 5  # after which the damping has left under a hundredth of the first fit
_FIRST_SHIFTS = 32  # updates that tell the hyperparameters' spread
_MOST_SHIFTS = 12  # each costs two fits
_LEAST_SPREAD = 0.15  # of a log scale, which may look narrow only because it has no shift yet
_SHIFT_REACH = 5.0  # in sds; further out, a straight line is no guide
_SHRINKAGES = np.array([1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 0])  # of a first draw's offset


def refits_sites(iteration: int, last: int) -> bool:
    """A refit costs ten to fifty updates, so only some windows end with one."""
    return iteration >= max(8, 4 * last)


def batches_of_offsets(n_entries: int) -> int:
    """Measure the predictors' spread from 8 to 64 draws. Many rows mean that it matters little."""
    return int(np.clip(300_000 // n_entries, 1, 8))


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """A field, and the `members` that its moves' particles hold: itself and all of its region."""

    precision: Precision
    members: NDArray
    hyperparameters: NDArray  # those that it follows
    n_particles: int


class Approximation(Struct):
    """The moves of one field share this.

    Attributes
    ----------
    factor
        At the particles of the last move of the hyperparameters.
    here
        The factor's numbers at the chain's state, once `settle` has run.
    joint, members
        The density of the field and its hyperparameters, and their places in the state.
    """

    state: Floats
    elements: Places
    inputs: Places
    factor: Cholesky
    here: Floats
    _compute: Call
    _held: Floats  # the inputs that `here` belongs to
    _has_settled: int
    _has_computed: int
    _total: Floats  # of the inputs since the last refit
    _squares: Floats
    _count: float
    _coordinates: Floats
    _columns: Floats3
    _coarseness: Floats
    unsaved = ("here", "_has_settled", "_has_computed", "_columns", "_normals")

    def __init__(
        self,
        graph: ModelGraph,
        plan: FieldPlan,
        atoms: Evaluator,
        joint: Density,
        state: NDArray,
        switches: Switches,
    ) -> None:
        self._switches, self.meter = switches, graph.meter
        self.precision = precision = plan.precision
        self.joint, self.members, self.state = joint, plan.members, state
        # The precision takes no notice of some of them, so only their shifts let those move.
        is_moved = np.isin(precision.inputs, plan.hyperparameters)
        self._unseen = np.flatnonzero(is_moved & ~precision.shaping)
        self._hyperparameters = np.append(
            self._unseen, np.flatnonzero(is_moved & precision.shaping)
        )
        self._is_integer = integer_elements(graph)[precision.inputs]
        self._is_bounded = np.isfinite(saturation_limits(graph, precision.inputs))
        self._refitted_at = 0
        self.elements, self.inputs, size = precision.elements, precision.inputs, precision.size
        self.factor = Cholesky(precision, atoms, state, plan.n_particles)
        self._compute, self.here = self.factor.compute, np.zeros(self.factor.numbers.shape[1])
        self._held, self._total, self._squares = np.zeros((3, len(self.inputs)))
        self._coordinates, self._coarseness = np.zeros(size + 1), np.zeros(WIDTH)
        n_batches = batches_of_offsets(precision.n_entries) if precision.sites else 1
        self._columns = np.zeros((n_batches, size + 1, WIDTH))
        # The same at each round, so that the rounds settle.
        self._normals = np.random.default_rng(0).standard_normal((n_batches, size, WIDTH))
        self._is_concave, self._is_averaged = False, False
        self._fits = [_SiteFit(rows) for rows in precision.sites]

    @routine
    def settle(self) -> int:
        """Bring `here` up to date, from a particle's factor if one was picked."""
        state, inputs, held, settings = self.state, self.inputs, self._held, self.factor.settings
        changes = 1 - self._has_settled
        for i in range(len(inputs)):
            changes += held[i] != state[inputs[i]]
            held[i] = state[inputs[i]]
        if not changes:
            return 0
        self._has_settled = 0
        found = -1
        for n in range(settings.shape[1] * self._has_computed):
            i = 0
            while i < len(inputs) and settings[i, n] == held[i]:
                i += 1
            if i == len(inputs):
                found = n
                break
        if found < 0:
            for i in range(len(inputs)):
                for n in range(settings.shape[1]):
                    settings[i, n] = held[i]
            if run(self._compute):
                return 1
        cholesky.copy_lane(self.factor, max(found, 0), self.here)
        self._has_settled = self._has_computed = 1
        return 0

    @routine
    def observe(self) -> int:
        self._count += 1
        for i in range(len(self.inputs)):
            self._total[i] += self.state[self.inputs[i]]
            self._squares[i] += self.state[self.inputs[i]] ** 2
        return 0

    @routine
    def _solve_columns(self) -> int:
        for batch in range(len(self._columns)):
            cholesky.solve_batch(self.factor, 0, self._columns[batch], self._coarseness)
        return 0

    @routine
    def _columns_to_elements(self) -> int:
        cholesky.batch_to_elements(self.factor, self._columns[0])
        return 0

    @routine
    def _elements_to_coordinates(self) -> int:
        cholesky.to_coordinates(self.factor, self._coordinates)
        return 0

    @routine
    def _whiten(self) -> int:
        cholesky.whiten(self.factor, self.here, self._coordinates)
        return 0

    def _factor_at(self, setting: NDArray, decomposed: bool = True) -> None:
        self.factor.settings[...], self._has_settled, self._has_computed = setting[:, None], 0, 0
        (self._compute if decomposed else self.factor.assemble)()

    def _solved(self, normals: NDArray) -> NDArray:
        """Return, as (coordinate, column), the fit's mean and then offsets from it."""
        size, columns = len(self.elements), self._columns
        columns[:, :size] = normals
        columns[0, :size, 0] = self.factor.numbers[0, size : 2 * size, 0]
        self._solve_columns()
        found = columns.swapaxes(0, 1).reshape(size + 1, -1).copy()
        found[size, 0] = 1.0
        return found

    def _log_densities(self, setting: NDArray, coordinates: NDArray) -> tuple[NDArray, NDArray]:
        """Return the log density at eight columns of coordinates, and the field's elements."""
        self._columns[0, :-1] = coordinates
        self._columns_to_elements()
        states = np.repeat(self.state[:, None], WIDTH, axis=1)
        states[self.inputs], states[self.elements] = setting[:, None], self._columns[0, :-1]
        log_densities = self.joint(states[:, 0].copy(), states[None, self.members])[0]
        return finite_or_lowest(log_densities), states[self.elements]

    def _fit_sites(self, columns: NDArray, averaged: bool, share: float) -> None:
        """Fit the sites around `columns`, and factor the result."""
        averaged = averaged and self._switches.allows("latent_gaussian.averaging")
        precision, factor = self.precision, self.factor
        fitting = sum(site_fit_cost(x.body.size, len(x.predictors)) for x in precision.sites)
        self.meter.add(fitting + _PYTHON_PRODUCT_COST * (precision.work + precision.n_entries))
        values = columns[precision.column_coordinates]
        values *= factor.table[0, precision.column_factors, :1]
        for rows, held in zip(precision.sites, self._fits, strict=True):
            givens = {leaf: x @ values[:, 0] for leaf, x in rows.givens.items()}
            predictors = {leaf: x @ values for leaf, x in rows.predictors.items()}
            signs = rows.factor @ values[:, 0]
            found = fit_site(rows.body, givens, predictors, signs, averaged, self._is_concave)
            held.linear[...], held.curvature[...] = held.quadratics.towards(found, share)
        factor.weights[...] = precision.weights([x.quadratics for x in self._fits])
        self._compute()
        if not factor.faults[0] < 1e-6 and not self._is_concave:
            self._is_concave = True
            self._fit_sites(columns, averaged, 1.0)

    def _fit_at_mode(self, setting: NDArray, start: NDArray) -> None:
        """Take Newton steps from the state `start` to the field's mode, given `setting`."""
        self._coordinates[:-1] = start[self.elements]
        self._elements_to_coordinates()
        centre = self._coordinates[None, :-1].copy()
        self._factor_at(setting)
        if self._is_averaged:
            columns = self._solved(self._normals)
        else:
            offsets = self._normals.swapaxes(0, 1).reshape(centre.size, -1)
            columns = np.vstack([offsets, np.eye(1, offsets.shape[1])])
        maximise(_NewtonModel(self, setting, columns), centre)
        self._is_averaged = False

    def _average(self, setting: NDArray, n_rounds: int) -> None:
        """Move towards the Gaussian that is closest to the field's conditional."""
        self._factor_at(setting)
        for _ in range(n_rounds):
            self._is_concave = False
            self._fit_sites(self._solved(self._normals), True, _DAMPING)
        self._is_averaged = True

    def _fit_shifts(self, origin: NDArray, spread: NDArray, hyperparameters: NDArray) -> None:
        """See where the mean would go if the sites were fitted anew on either side of `origin`.

        That covers what the frozen sites leave out, such as a Student t's degrees of freedom.
        """
        factor, weights, held = self.factor, self.factor.weights.copy(), self._fits
        spread = np.maximum(spread, _LEAST_SPREAD * self._is_bounded)
        hyperparameters = hyperparameters[spread[hyperparameters] > 0][:_MOST_SHIFTS]
        if hyperparameters.size and not self._switches.allows("latent_gaussian.shifts"):
            hyperparameters = hyperparameters[:0]
        shifts = np.zeros((len(hyperparameters), len(self.elements)))
        self._fits = copy.deepcopy(held)
        for row, sign in itertools.product(range(len(hyperparameters)), (1, -1)):
            offset = np.zeros(len(origin))
            offset[hyperparameters[row]] = sign * spread[hyperparameters[row]] / 2
            self._factor_at(origin + offset)
            self.here[...] = factor.numbers[0, :, 0]
            self._fit_sites(self._solved(self._normals), True, 1.0)
            self._coordinates[:-1] = self._solved(self._normals)[:-1, 0]
            self._whiten()
            shifts[row] += self._coordinates[:-1] / (2 * offset[hyperparameters[row]])
            factor.weights[...] = weights
        self._fits, sound = held, np.isfinite(shifts).all(axis=1)
        factor.shifting, factor.shifts = hyperparameters[sound], shifts[sound]
        factor.origin = origin[hyperparameters[sound]]
        factor.reach = _SHIFT_REACH * spread[hyperparameters[sound]]

    def refit(self, iteration: int) -> None:
        if not (self.precision.sites and refits_sites(iteration, self._refitted_at)):
            return
        centre, self._refitted_at = self._total / max(self._count, 1), iteration
        if self._count:
            spread = np.sqrt(np.fmax(self._squares / self._count - centre**2, 0))
            centre = np.where(self._is_integer, self.state[self.inputs], centre)
            self.factor.shifting = np.empty(0)
            self._average(centre, 2)
            is_late = iteration >= _FIRST_SHIFTS
            self._fit_shifts(centre, spread, self._hyperparameters if is_late else self._unseen)
        self._total[...] = self._squares[...] = self._count = 0.0

    def links(self, indicators: NDArray, low: NDArray) -> NDArray:
        """Return the size of the correlation between the predictors of any two indicators."""
        precision, size = self.precision, len(self.elements)
        rows, links = np.searchsorted(self.inputs, indicators), np.zeros((len(low),) * 2)
        columns = np.repeat(np.arange(size), np.diff(precision.pattern.edges))

        def assembled(values: NDArray) -> NDArray:
            setting = self.state[self.inputs]
            setting[rows] = values
            self._factor_at(setting, decomposed=False)
            return self.factor.numbers[0, :, 0].copy()

        # Either value may be the one that switches a coefficient on.
        for values in (low, low + 1):
            full, own = assembled(values), []
            for flipped in np.eye(len(low), dtype=bool):
                diagonal = assembled(np.where(flipped, 2 * low + 1 - values, values))[:size]
                own.append(np.nan_to_num(np.abs(np.log(diagonal / full[:size]))).argmax())
            scale = np.abs(full[:size]) ** -0.5
            entries = np.abs(full[2 * size :]) * scale[columns] * scale[precision.pattern.rows]
            matrix = sparse.csr_array((entries, (precision.pattern.rows, columns)), (size, size))
            links = np.fmax(links, (matrix + matrix.T)[own][:, own].toarray())
        return np.minimum(links, 1)

    def fit_without_warm_up(self, start: NDArray) -> None:
        """Fit the sites at a point that does not depend on the chain."""
        if self.precision.sites:
            self._fit_at_mode(start[self.inputs], start)

    def fit_to(self, states: NDArray) -> None:
        """Fit for hyperparameters that lie as they do in some draws, given as rows."""
        inputs = states[:, self.inputs]
        centre = np.where(self._is_integer, inputs[0], inputs.mean(axis=0))
        if self.precision.sites:
            self._fit_at_mode(centre, states[0])
            self._average(centre, _SETTLING_ROUNDS)
            self._fit_shifts(centre, inputs.std(axis=0), self._hyperparameters)

    def initialise(self, rng: np.random.Generator, at_any_rate: bool) -> bool:
        """Fit at the chain's hyperparameters, jump to a draw if the state is far, and say so."""
        setting, size = self.state[self.inputs], len(self.elements)
        if self.precision.sites:
            self.factor.shifting = np.empty(0)
            self._fit_at_mode(setting, self.state)
            self._average(setting, 1)
            self._fit_shifts(setting, 0 * setting, self._unseen)
        self._total[...] = self._squares[...] = self._count = 0.0
        self._factor_at(setting)
        columns = self._solved(rng.standard_normal((size, WIDTH)))[:, :WIDTH]
        # A draw of a poor fit may be far worse than its mean, so shorter offsets stand by.
        tried = columns[:, :1] + columns[:, 1:2] * _SHRINKAGES
        log_densities, elements = self._log_densities(setting, tried[:-1])
        own = self.joint(self.state, self.state[None, self.members, None].repeat(WIDTH, 2))[0, 0]
        chosen = np.argmax(log_densities >= log_densities.max() - far_rise(size))
        far = bool(log_densities[chosen] > own + climbing_rise(size))
        # A poor fit must not throw back a chain that has arrived.
        if far or (at_any_rate and log_densities[chosen] > own - far_rise(size)):
            self.state[self.elements] = elements[:, chosen]
        return far


class _NewtonModel:
    """The optimiser's view of a field. Each expansion refits its sites.

    `columns` has the centre and then offsets from it, which give the sites their scale.
    """

    def __init__(self, field: Approximation, setting: NDArray, columns: NDArray) -> None:
        self._field, self._setting, self._columns = field, setting, columns

    def log_density(self, points: NDArray) -> NDArray:
        return self._field._log_densities(self._setting, points[0])[0][None]

    def expand(self, centre: NDArray) -> Expansion:
        field = self._field
        self._columns[:-1, 0] = centre[0]
        field._is_concave = False
        field._fit_sites(self._columns, False, 1.0)
        self._columns = field._solved(field._normals)
        step = self._columns[:-1, 0] - centre
        log_density = self.log_density(centre[..., None])[:, 0]
        # Given the hyperparameters there is no funnel, so the volume does not matter.
        return Expansion(log_density, step, centre, np.zeros(1), np.array([1 + centre.size / 50]))


class _SiteFit(Stateful):
    def __init__(self, rows: SiteRows) -> None:
        n_rows, size = rows.body.size, len(rows.predictors)
        self.linear, self.curvature = np.zeros((n_rows, size)), np.zeros((n_rows, size, size))

    @property
    def quadratics(self) -> Quadratics:
        return Quadratics(self.linear, self.curvature)
