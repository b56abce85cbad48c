"""A Gaussian fit of a field for any value of its scales, which warm-up refits and then freezes."""

import copy
import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_miis.adaptation.initialisation import climbing_rise, far_rise
from pymc_miis.density.conditional import Density
from pymc_miis.density.evaluator import Evaluator
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.calls import Call, routine, run
from pymc_miis.native.simd import WIDTH
from pymc_miis.native.structs import Floats, Floats3, Places, Stateful, Struct
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.latent_gaussian import cholesky as factors
from pymc_miis.samplers.latent_gaussian.analysis.precision import Precision, SiteRows
from pymc_miis.samplers.latent_gaussian.cholesky import Cholesky
from pymc_miis.samplers.latent_gaussian.sites import Quadratics, fit_site
from pymc_miis.structure.transforms import integer_elements, saturation_limits

MOST_FIELD_ROUNDS = 30  # of Newton's method, which takes about five from an ordinary start
SITE_SHARE = 0.7  # of a new fit of the sites; whole steps can swing between wide and narrow
AVERAGING_ROUNDS = 2  # at each refit; the scales' centre moves too, so more gain little
FIRST_LEANS, MOST_LEANS = 32, 12  # updates that tell the scales' spread; each scale costs two fits
LEAST_SPREAD = 0.15  # of a log scale, which may look narrow only because it has no lean yet
LEANING_REACH = 5.0  # in sds; further out, a straight line is no guide

# Down an exponential, a whole Newton step gains only one unit.
_STEP_LENGTHS = np.array([6, 2, 1, 0.5, 0.15, 0.02, 1e-3, 0])
_STEP_SHARES = 1e-4 ** np.arange(4)  # on its flat side, a step is far too long
_OFFSETS = np.array([1, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 0])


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
    scales: NDArray  # the hyperparameters that it follows
    n_particles: int


class Approximation(Struct):
    """The moves of one field share this.

    Attributes
    ----------
    factor
        At the particles of the last move of the scales.
    here
        The factor's numbers at the chain's state, once `settle` has run.
    joint, members
        The density of the field and its scales, and their places in the state.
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
        self._switches = switches
        self.precision = precision = plan.precision
        self.joint, self.members, self.state = joint, plan.members, state
        # The precision takes no notice of some scales, so only their leans let them move at all.
        is_scale = np.isin(precision.inputs, plan.scales)
        self._unseen_scales = np.flatnonzero(is_scale & ~precision.shaping)
        self._scales = np.append(self._unseen_scales, np.flatnonzero(is_scale & precision.shaping))
        self._is_whole = integer_elements(graph)[precision.inputs]
        self._is_bent, self._refitted_at = (
            np.isfinite(saturation_limits(graph, precision.inputs)),
            0,
        )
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
        factors.copy_lane(self.factor, max(found, 0), self.here)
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
            factors.solve_batch(self.factor, 0, self._columns[batch], self._coarseness)
        return 0

    @routine
    def _columns_to_elements(self) -> int:
        factors.batch_to_elements(self.factor, self._columns[0])
        return 0

    @routine
    def _elements_to_coordinates(self) -> int:
        factors.to_coordinates(self.factor, self._coordinates)
        return 0

    @routine
    def _whiten(self) -> int:
        factors.whiten(self.factor, self.here, self._coordinates)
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

    def _heights(self, setting: NDArray, coordinates: NDArray) -> tuple[NDArray, NDArray]:
        """Return the log density at eight columns of coordinates, and the field's elements."""
        self._columns[0, :-1] = coordinates[:-1]
        self._columns_to_elements()
        states = np.repeat(self.state[:, None], WIDTH, axis=1)
        states[self.inputs], states[self.elements] = setting[:, None], self._columns[0, :-1]
        heights = self.joint(states[:, 0].copy(), states[None, self.members])[0]
        return np.where(np.abs(heights) < np.inf, heights, -np.inf), states[self.elements]

    def _fit_sites(self, columns: NDArray, averaged: bool, share: float) -> None:
        """Fit the sites around `columns`, and factor the result."""
        averaged = averaged and self._switches.allows("latent_gaussian.averaging")
        precision, factor = self.precision, self.factor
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

    def _climb(self, setting: NDArray, start: NDArray) -> None:
        """Take Newton steps from the state `start` to the field's mode, given `setting`."""
        self._coordinates[:-1] = start[self.elements]
        self._elements_to_coordinates()
        centre, normals = np.append(self._coordinates[:-1], 1.0), self._normals
        columns = np.zeros((len(centre), self._columns[:, 0].size))
        columns[:-1] = normals.swapaxes(0, 1).reshape(len(centre) - 1, -1)
        self._factor_at(setting)
        if self._is_averaged:
            columns = self._solved(normals)
        for _ in range(MOST_FIELD_ROUNDS):
            columns[:, 0], self._is_concave = centre, False
            self._fit_sites(columns, False, 1.0)
            columns = self._solved(normals)
            for share in _STEP_SHARES:
                tried = centre[:, None] + (columns[:, :1] - centre[:, None]) * _STEP_LENGTHS * share
                heights = self._heights(setting, tried)[0]
                if heights[-2] >= heights[-1] - 1:
                    break
            centre = tried[:, len(heights) - 1 - heights[::-1].argmax()]
            if not heights.max() > heights[-1] + 1 + len(centre) / 50:
                break
        self._is_averaged = False

    def _average(self, setting: NDArray, n_rounds: int) -> None:
        """Move towards the Gaussian that is closest to the field's conditional."""
        self._factor_at(setting)
        for _ in range(n_rounds):
            self._is_concave = False
            self._fit_sites(self._solved(self._normals), True, SITE_SHARE)
        self._is_averaged = True

    def _find_leans(self, origin: NDArray, spread: NDArray, scales: NDArray) -> None:
        """See where the mean would go if the sites were fitted anew on either side of `origin`.

        That covers what the frozen sites leave out, such as a Student t's degrees of freedom.
        """
        factor, weights, held = self.factor, self.factor.weights.copy(), self._fits
        spread = np.maximum(spread, LEAST_SPREAD * self._is_bent)
        scales = scales[spread[scales] > 0][:MOST_LEANS]
        if scales.size and not self._switches.allows("latent_gaussian.leans"):
            scales = scales[:0]
        leans, self._fits = np.zeros((len(scales), len(self.elements))), copy.deepcopy(held)
        for row, sign in itertools.product(range(len(scales)), (1, -1)):
            shift = np.zeros(len(origin))
            shift[scales[row]] = sign * spread[scales[row]] / 2
            self._factor_at(origin + shift)
            self.here[...] = factor.numbers[0, :, 0]
            self._fit_sites(self._solved(self._normals), True, 1.0)
            self._coordinates[:-1] = self._solved(self._normals)[:-1, 0]
            self._whiten()
            leans[row] += self._coordinates[:-1] / (2 * shift[scales[row]])
            factor.weights[...] = weights
        self._fits, sound = held, np.isfinite(leans).all(axis=1)
        factor.leaning, factor.leans = scales[sound], leans[sound]
        factor.origin = origin[scales[sound]]
        factor.reach = LEANING_REACH * spread[scales[sound]]

    def refit(self, iteration: int) -> None:
        if not (self.precision.sites and refits_sites(iteration, self._refitted_at)):
            return
        centre, self._refitted_at = self._total / max(self._count, 1), iteration
        if self._count:
            spread = np.sqrt(np.fmax(self._squares / self._count - centre**2, 0))
            centre = np.where(self._is_whole, self.state[self.inputs], centre)
            self.factor.leaning = np.empty(0)
            self._average(centre, AVERAGING_ROUNDS)
            is_late = iteration >= FIRST_LEANS
            self._find_leans(centre, spread, self._scales if is_late else self._unseen_scales)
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
            whole, own = assembled(values), []
            for flipped in np.eye(len(low), dtype=bool):
                diagonal = assembled(np.where(flipped, 2 * low + 1 - values, values))[:size]
                own.append(np.nan_to_num(np.abs(np.log(diagonal / whole[:size]))).argmax())
            scale = np.abs(whole[:size]) ** -0.5
            entries = np.abs(whole[2 * size :]) * scale[columns] * scale[precision.pattern.rows]
            matrix = sparse.csr_array((entries, (precision.pattern.rows, columns)), (size, size))
            links = np.fmax(links, (matrix + matrix.T)[own][:, own].toarray())
        return np.minimum(links, 1)

    def fit_without_warm_up(self, start: NDArray) -> None:
        """Fit the sites at a point that does not depend on the chain."""
        if self.precision.sites:
            self._climb(start[self.inputs], start)

    def initialise(self, rng: np.random.Generator, at_any_rate: bool) -> bool:
        """Fit at the chain's scales, and jump to a draw if the state is far. Say if it was."""
        setting, size = self.state[self.inputs], len(self.elements)
        if self.precision.sites:
            self.factor.leaning = np.empty(0)
            self._climb(setting, self.state)
            self._average(setting, 1)
            self._find_leans(setting, 0 * setting, self._unseen_scales)
        self._total[...] = self._squares[...] = self._count = 0.0
        self._factor_at(setting)
        columns = self._solved(rng.standard_normal((size, WIDTH)))[:, :WIDTH]
        # A draw of a poor fit may be far worse than its mean, so shorter offsets stand by.
        tried = columns[:, :1] + columns[:, 1:2] * _OFFSETS
        heights, elements = self._heights(setting, tried)
        own = self.joint(self.state, self.state[None, self.members, None].repeat(WIDTH, 2))[0, 0]
        chosen = np.argmax(heights >= heights.max() - far_rise(size))
        far = bool(heights[chosen] > own + climbing_rise(size))
        if far or (at_any_rate and heights[chosen] > -np.inf):
            self.state[self.elements] = elements[:, chosen]
        return far


class _SiteFit(Stateful):
    def __init__(self, rows: SiteRows) -> None:
        n_rows, size = rows.body.size, len(rows.predictors)
        self.linear, self.curvature = np.zeros((n_rows, size)), np.zeros((n_rows, size, size))

    @property
    def quadratics(self) -> Quadratics:
        return Quadratics(self.linear, self.curvature)
