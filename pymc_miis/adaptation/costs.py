"""Estimates of work, in nanoseconds.

They come from the graph and are never timed, so that a seed always gives the same draws.
"""

DRAW_COST = 80_000.0  # the work of PyMC and of the estimates, for each draw
PYTHON_CALL_COST = 50_000.0  # of a density from Python, with a search's arithmetic on it
_PARTICLE_COUNTS = (64, 48, 32, 24, 16, 12)  # fewer than 12 lose most of the stratification's gain
BLACK_BOX_PARTICLES = 16
FREE_PARTICLES = 70_000.0  # below this, the precision of means grows faster than a draw's cost


def density_cost(units: float, n_points: int) -> float:
    return 0.3 * units * max(n_points, 4)


def gradient_cost(units: float) -> float:
    return 100 + 0.35 * units


def leapfrog_cost(size: int, rank: int) -> float:
    return size * (1.5 + 0.25 * rank) + 10 * rank


def fit_cost(n_groups: int, size: int) -> float:
    return (n_groups + 8) * (8 + 2 * size**2 + 0.2 * size**3)


def site_fit_cost(n_rows: int, n_predictors: int) -> float:
    return 200_000 * n_predictors * (n_predictors + 3) + 400 * n_rows * n_predictors**2


def proposal_cost(n_groups: int, size: int, count: int) -> float:
    return 500 + count * (n_groups * (7 + 9 * size) + size**2)


def particle_count(each: float, alone: bool) -> int:
    """Take as many particles, of `each` nanoseconds, as cost little beside PyMC's own work.

    Beyond 24 they gain little, unless the block is `alone`: independent of the other unknowns.
    """
    cheap = (n for n in _PARTICLE_COUNTS if (alone or n <= 24) and n * each < FREE_PARTICLES)
    return next(cheap, _PARTICLE_COUNTS[-1])
