"""Propose an element for each particle, when the model gives only a density.

Parabolas through three values of the score give Laplace's approximation, as in Doucet, Godsill and
Andrieu (2000). The *guided* part of the proposal is a logistic law at the fit to the whole score.
The *blind* part ignores the observations, as a bootstrap filter does, and has the tails of
Student's t with two degrees of freedom. It covers what the first one misses. Both are cut to the
element's bounds, and rounded if it is an integer. A real element has a third part, in `histograms`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pymc_miis.native import functions
from pymc_miis.native.lanes import Lanes, compile_loops
from pymc_miis.native.vectors import Vector
from pymc_miis.samplers.series import layout

SPACING = 1.6  # of the probes, in sds
_LOGISTIC_SCALE, _HEAVY_SCALE = 0.58, 1.4  # in sds, and in logistic scales
_LEAST_CURVATURE = 1 / 256  # in the probes' spacing; a flatter parabola is not trusted
# In sds or spacings. A real's heavy tail may hardly curve, and a count may lie very far off.
_LONGEST_STEPS = {False: 8.0, True: 1e4}
_CLIFF = 8.0  # how far an impossible probe counts as below the others
_MOST_MISFIT = 9.0
_EDGE = 1e-15


@functools.cache
def compile_proposal(is_integer: bool) -> tuple[list[int], Any]:
    """Return the loops that begin, fit, locate and draw."""
    loops = (_begin, _fit, _locate, _draw)
    return compile_loops([functools.partial(x, is_integer=is_integer) for x in loops])


# Fitting


def _probe(
    lanes: Lanes, centre: Vector, spacing: Vector, is_integer: bool
) -> tuple[Vector, Vector]:
    """Place the probes within the bounds. Return their middle and their spacing."""
    low, high = lanes.work[layout.LOW], lanes.work[layout.HIGH]
    spacing = spacing.at_most((high - low) * (0.5 if is_integer else 0.25))
    if is_integer:
        centre, spacing = centre.intrinsic("rint"), spacing.intrinsic("floor").at_least(1.0)
    margin = spacing if is_integer else spacing * 1.25
    middle = centre.at_most(high - margin).at_least(low + margin)
    for number, probe in enumerate((middle - spacing, middle, middle + spacing)):
        lanes.work[layout.PROBES + number] = probe
    return middle, spacing


def _begin(lanes: Lanes, is_integer: bool) -> None:
    _probe(lanes, lanes.table(layout.CENTRE), lanes.table(layout.SPACING), is_integer)


def _fit(lanes: Lanes, is_integer: bool) -> None:
    """Fit both parts, move the probes to one of them, and say how far that is."""
    work = lanes.work
    middle = work[layout.PROBES + 1]
    spacing = work[layout.PROBES + 2] - middle
    fits = []
    for part, rows in enumerate((layout.GUIDED, layout.BLIND)):
        values = [work[layout.PROBED + 2 * number + part] for number in range(3)]
        fits.append(_logistic_fit(lanes, middle, spacing, values, is_integer))
        work[rows], work[rows + 1] = fits[-1]
    is_blind = lanes.table(layout.FOLLOWS_BLIND).compare("une", 0.0)
    centre, scale = (is_blind.choose(y, x) for x, y in zip(*fits, strict=True))
    new_middle, new_spacing = _probe(lanes, centre, scale * (SPACING / _LOGISTIC_SCALE), is_integer)
    shift, change = new_middle - middle, new_spacing - spacing
    misfit = (shift * shift + change * change) / (new_spacing * new_spacing)
    work[layout.MISFIT] = misfit.at_least(0.0).at_most(_MOST_MISFIT)


def _logistic_fit(
    lanes: Lanes, middle: Vector, spacing: Vector, values: list[Vector], is_integer: bool
) -> tuple[Vector, Vector]:
    """Return a centre and a scale. A vertex out of bounds gives an exponential law."""
    possible = [x.compare("ogt", -math.inf) for x in values]
    lowest = lanes.literal(1e300)
    for is_possible, value in zip(possible, values, strict=True):
        lowest = lowest.at_most(is_possible.choose(value, math.inf))
    left, top, right = (
        x.at_least(y.choose(x, lowest - _CLIFF)) for x, y in zip(values, possible, strict=True)
    )
    slope, curvature = (right - left) * 0.5, (top - left) + (top - right)
    is_concave, is_flat = curvature.compare("ogt", _LEAST_CURVATURE), slope.compare("oeq", 0.0)
    # In units of the spacing. Without a vertex, the search goes uphill in steps that grow.
    variance = is_concave.choose(lanes.literal(1.0) / curvature, is_flat.choose(SPACING**-2, 2.0))
    sd = variance.intrinsic("sqrt")
    reach = is_concave.choose(sd.at_least(1.0) * _LONGEST_STEPS[is_integer], 2.0)
    step = (slope * is_concave.choose(variance, 1e3)).at_most(reach).at_least(-reach)

    low, high, half = lanes.work[layout.LOW], lanes.work[layout.HIGH], 0.5 * is_integer
    vertex, scale = middle + step * spacing, sd * _LOGISTIC_SCALE
    inside = vertex.at_most(high - half).at_least(low + half)
    steepness = (slope - curvature.at_least(0.0) * ((inside - middle) / spacing)).intrinsic("fabs")
    is_steep = (steepness * scale).compare("ogt", 1.0).binary("and", inside.compare("one", vertex))
    scale = is_steep.choose(lanes.literal(1.0) / steepness, scale) * spacing
    margin = scale * 2.0 + half
    return vertex.at_most(high + margin).at_least(low - margin), scale


# Drawing


class _Law(NamedTuple):
    """A symmetric law: its mass above a point, its density and its quantile function."""

    tail: Callable[[Vector], Vector]
    density: Callable[[Vector], Vector]
    quantile: Callable[[Vector], Vector]


def _logistic_density(z: Vector) -> Vector:
    tail = functions.call("sigmoid", [-z.intrinsic("fabs")])
    return tail - tail * tail


def _heavy_tail(z: Vector) -> Vector:
    size = z.intrinsic("fabs")
    root = size.times_plus(size, 2.0).intrinsic("sqrt")
    beyond = z.like(1.0) / (root * (root + size))
    return z.compare("olt", 0.0).choose(-beyond + 1.0, beyond)


def _heavy_density(z: Vector) -> Vector:
    square = z.times_plus(z, 2.0)
    return z.like(1.0) / (square * square.intrinsic("sqrt"))


_LOGISTIC = _Law(
    lambda z: functions.call("sigmoid", [-z]),
    _logistic_density,
    lambda u: functions.call("log", [u / (-u + 1.0)]),
)
_HEAVY = _Law(
    _heavy_tail,
    _heavy_density,
    lambda u: (u * 2.0 - 1.0) / ((u - u * u) * 2.0).intrinsic("sqrt"),
)


class _Part:
    """One part of the proposal, with its `share`."""

    def __init__(
        self, lanes: Lanes, law: _Law, rows: int, widening: float, share: Vector, is_integer: bool
    ) -> None:
        self._law, self._half, self._share = law, 0.5 * is_integer, share
        self._centre, self._scale = lanes.work[rows], lanes.work[rows + 1] * widening
        self._precision = lanes.literal(1.0) / self._scale
        self._below = self._cdf(lanes.work[layout.LOW] - self._half)
        self._inside = self._cdf(lanes.work[layout.HIGH] + self._half) - self._below
        self._factor = share / self._inside

    def _cdf(self, x: Vector) -> Vector:
        return self._law.tail((self._centre - x) * self._precision)

    def quantile(self, place: Vector) -> Vector:
        """Map a uniform between zero and the share to the real line."""
        level = (place / self._factor + self._below).at_least(_EDGE).at_most(1 - _EDGE)
        return self._law.quantile(level) * self._scale + self._centre

    def place_of(self, x: Vector) -> Vector:
        """Return the first uniform that leads to `x`."""
        return (self._cdf(x - self._half) - self._below) * self._factor

    def density(self, x: Vector) -> Vector:
        distance = (x - self._centre).intrinsic("fabs")
        if not self._half:
            return self._law.density(distance * self._precision) * self._precision * self._factor
        near, far = (self._law.tail((distance + y) * self._precision) for y in (-0.5, 0.5))
        return (near - far) * self._factor


def _parts(lanes: Lanes, is_integer: bool) -> tuple[_Part, _Part]:
    first, second = (
        lanes.table(layout.SHARES + n) for n in (layout.BLIND_PART, layout.GUIDED_PART)
    )
    blind = _Part(lanes, _HEAVY, layout.BLIND, _HEAVY_SCALE, first, is_integer)
    return blind, _Part(lanes, _LOGISTIC, layout.GUIDED, 1.0, second, is_integer)


def _locate(lanes: Lanes, is_integer: bool) -> None:
    """Write each part's density at the retained value, and a uniform that it maps there."""
    x, within = lanes.table(layout.RETAINED), lanes.table(layout.WITHIN) * float(is_integer)
    for number, part in enumerate(_parts(lanes, is_integer)):
        lanes.work[layout.DENSITIES + number] = density = part.density(x)
        lanes.work[layout.PLACES + number] = part.place_of(x) + within * density


def _draw(lanes: Lanes, is_integer: bool) -> None:
    """Fill the values that are still NaN, and write each part's density at all."""
    work, (blind, guided) = lanes.work, _parts(lanes, is_integer)
    place, share = work[layout.PLACES], lanes.table(layout.SHARES + layout.BLIND_PART)
    x = place.compare("olt", share).choose(blind.quantile(place), guided.quantile(place - share))
    if is_integer:
        x = x.intrinsic("rint").at_most(work[layout.HIGH]).at_least(work[layout.LOW])
    given = lanes.target[0]
    lanes.target[0] = x = given.compare("uno", given).choose(x, given)
    for number, part in enumerate((blind, guided)):
        work[layout.DENSITIES + number] = part.density(x)
