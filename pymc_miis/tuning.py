"""The warm-up policy: its schedule, its constants and the reason for each.

Nothing here is timed. Costs are estimated from the graph, in nanoseconds, so that a seed always
gives the same draws. `sweep/run.py` applies the schedule, and the moves read the constants.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

# The schedule ------------------------------------------------------------------------------------

JITTER = 0.1  # PyMC starts every chain of a custom step at one point, which may be a saddle
JITTER_SHARES = 0.03 ** np.arange(6)  # tried in turn; the last suits a covariate of 1e8
MOST_ARRIVALS = 30  # rounds of jumps before the first sweep; blocks lead each other in few
ARRIVAL_UPDATES = 3  # after each, so that hardly any group is left at its start or its mode
LAST_ARRIVAL = 64  # a later jump would leave too little warm-up to fit again
SETTLED = 16  # sweeps after which the spread of the draws means something
TRIALS = (48, 128, 256, 512)  # when a costly move may be put on trial
CHOICES = (128, 256, 512, 1024)  # when moves that do not pay are dropped
SHORTEST_TRIAL = 32  # fewer sweeps neither tune a move nor judge it
CHECKS = (1, 128)  # when fused densities are compared with PyTensor: at the start, and in the bulk
FADING = 0.5  # what a window keeps of the ones before, which were nearer the start


def ends_window(sweep: int) -> bool:
    """Say whether moves refit now: after 2, 4, 8, 16, 32, 48, 64, 96, ... sweeps."""
    odd_part = sweep // (sweep & -sweep)
    return sweep > 1 and (odd_part == 1 or (odd_part == 3 and sweep > 32))


def is_worth_refitting(sweep: int) -> bool:
    """Say whether the window that warm-up's end cuts short is long enough not to be noise."""
    return sweep > 1.15 * next((n for n in range(sweep, 1, -1) if ends_window(n)), sweep)


# Arriving ----------------------------------------------------------------------------------------

FIRST_SCALE = 0.05  # small enough to stay inside most supports; it can grow tenfold a round
MOST_LOCATING_ROUNDS = 200  # a curved ridge takes many, and an ordinary block under ten
EASY_ROUNDS, TURNS = (
    16,
    4,
)  # a harder search is repeated after so many turns of locations and scales
LOCATING_PATIENCE = 8  # rounds without more mass, as in the neck of a funnel
LARGEST_FITTED_GROUP = 40  # a fit costs the square of this, and its weights get uneven
LARGEST_LOCATED_BLACK_BOX = 12  # a round takes the square of the size in calls
CLIMBING_STEPS = 40  # of L-BFGS in a round, after which the scales are measured anew
LOST_QUALITY = 0.25  # a fit this poor may be far from the bulk
SCALING_ROUNDS = 8  # each changes a trajectory's first scales at most thirtyfold


def far_rise(size: int) -> float:
    """Return a rise of the log density that a draw of a Gaussian of this size never leaves."""
    return 12.0 + 1.5 * size


def lowest_start(height: float, size: int) -> float:
    """Return the log density that a jittered start must keep. Far below, it may be only noise."""
    return height - abs(height) - far_rise(size)


def climbing_rise(size: int) -> float:
    """Return a rise between two draws that is four sds of a Gaussian's, and then some."""
    return 12.0 + 4 * size**0.5


# Separated modes ---------------------------------------------------------------------------------

EXPLORED = 32  # the sweep of the search: after a field's leans, and before any costly trial
LARGEST_SEARCH = 12  # coordinates; in more, a start seldom falls into a second basin
MOST_SEPARATE_MODES = 8
N_PRIOR_STARTS = 24
RAY_POINTS = 10  # from a mode towards a start, to see whether the density rises again
LEAST_VALLEY = 1.5  # a shallower dip in the log density hinders no heavy-tailed proposal
LEAST_MODE_MASS = 12.0  # the log of the ratio beyond which no default run could tell
EVEN_SHARE = 0.3  # of the particles go evenly to all modes, as Laplace's masses are rough


def search_budget(n_groups: int, size: int, cost: float, costly: bool) -> int:
    """Return how many points a search may evaluate: about a tenth of a default run's time."""
    if size > LARGEST_SEARCH or n_groups > 32:
        return 0
    return 1500 if costly else int(np.clip(15e6 / (cost + 5000), 1200, 3000))


# Fitted proposals --------------------------------------------------------------------------------

FIRST_WIDENING, MOMENT_WIDENING = 1.1, 1.05  # too narrow costs far more than too wide
WIDENINGS = np.exp(np.linspace(-0.5, 0.8, 27))
# Tails are these over the group's size, which keeps the weights' variance level as that grows.
TAILS = np.array([0.03, 0.06, 0.12, 0.2, 0.3, 0.45, 0.7, 1.0])
FIRST_TAIL = 0.3
LIGHTEST_TAIL = 0.2  # moments from a short warm-up miss the far tails
LIGHTEST_FOLLOWING_TAIL = 0.06  # a curvature is known better
WARPED_TAIL = 0.7
LOOSE_SCALE = 0.35  # a log scale with a larger sd tends to have an exponential tail towards zero
FIRST_MOMENTS = 12  # updates before moments beat the located curvature
FIRST_SHAPE = 24  # updates before the radii say more than the first shape
FEWEST_TRIES = 8.0  # global moves by which to judge a fit
FIRST_LOCAL_SHARE = 0.4  # until then, the fit may be bad
LOCAL_SUCCESS = 0.55  # near the best for the distance moved
WALK_SUCCESS = 0.65  # likewise, for many particles
LARGEST_PAIRED_FIT = 4  # beyond this, cross terms cost more at each update than they gain
LARGEST_SCATTERED_FIT = 12  # a least-squares fit takes three points per coefficient
FIRST_SCATTER = 40  # it needs a frame that is about right
NEWTON_REACH, MOST_NEWTON_STEPS = 4.0, 10  # in sds; the reach doubles, so ten steps go anywhere
LINEARISING_STEPS = 4  # enough for Newton's method to settle from the anchor
EIS_REACH = 50.0  # it has few rounds, and only guards against a flat fit
EIS_ROUNDS, EIS_SETTLED = (2, 10), 1.0  # the least and most; a last shift in sds that ends them
FIRST_WARP = 96  # updates that it takes to tell a skewness of a quarter from none
LEAST_SKEWNESS, MOST_BEND = 0.25, 0.35  # a greater bend would cut the fit off within three sds
WARPED_QUALITY = 0.7  # worse particles are too uneven to judge skewness by


def first_local_step(size: int) -> float:
    return min(0.7, 1.5 / size**0.5)


def first_walk_scale(size: int) -> float:
    return 1.7 / size**0.5


def local_shares(quality: NDArray) -> NDArray:
    """Return the share of local moves. They blunt the controls, so a good fit makes none."""
    return np.select([quality < 0.15, quality < 0.5, quality < 0.75], [0.9, 0.5, 0.25], 0.0)


def particles_kept_for_warp(n_groups: int, size: int, count: int) -> int:
    """Keep those of 64 updates, if the group is small enough for a warp to make the difference."""
    return 64 * count if size <= 12 and n_groups * size * count <= 10_000 else 0


# Counts ------------------------------------------------------------------------------------------

KNOTS_BY_POWER = {1.0: 24, 0.25: 10}  # a root of the density is wider, and lifts minor modes
TABLE_SHARE = 0.75  # the rest goes to the heavy tails around the modes
MOST_MODES, LOWEST_MODE = 8, 25.0  # a mode lower by this much in the log density holds no mass
KEPT_COUNTS = 48  # picks, of which every third is a knot
BLACK_BOX_SCANS = (16, 64)  # a scan takes about a hundred calls
STILL_ODDS = 0.02  # a group with smaller odds of leaving may be trapped
MOST_SUSPECTS = 5  # from the stillest to the least still; a trap seldom holds one element alone
MOST_FREED, MOST_TRIED = 10, 256  # a search over more unknowns would cost more than warm-up
LEAST_RELIEF = 10.0  # conditional odds wander by a smaller factor on their own


def scan_breadth(n_groups: int, costly: bool) -> int:
    """Return how many draws from the prior, and points across the range, a scan tries."""
    return 16 if costly else int(np.clip(20_000 // n_groups, 16, 512))


# Discrete unknowns that move with continuous ones ------------------------------------------------

FEW_STATES = 8  # summing so few out costs a small multiple of what the joint density does
LARGEST_TABLE = 60_000  # rows times states; beyond, a particle takes over 100 microseconds
MOST_CHAIN_STATES = 12  # the forward algorithm is written out for the square of this
COSTLIEST_SELECTION = 3e9  # indicators times the multiplications of a factor: a second a sweep
REFITS_BEFORE_PARTNERS, N_PARTNERS = 4, 4  # by then the sites have been fitted


def window_width(n_rows: int) -> int:
    """Sum over as many states as are cheap. Fewer than 16 are hardly freer than one."""
    width = min(LARGEST_TABLE // (3 * n_rows), 1024)
    return width if width >= 16 else 0


def affinities(correlations: NDArray) -> NDArray:
    """Return the chance of pairing an indicator with each partner. Only close ones need swaps."""
    squares = correlations**4
    return 0.9 * squares / np.maximum(squares.sum(axis=1, keepdims=True), 0.3)


# Trajectories ------------------------------------------------------------------------------------

ACCEPTANCE = 0.8  # as for NUTS
STEP_SPREAD = 1.5  # one step in ten is under 0.4 of the tuned one
FIRST_DURATION, SHORTEST_DURATION = 2.0, 1.3  # a unit Gaussian forgets its start at pi / 2
TURNING = 0.15  # the share of paths that make a U-turn; longer ones mostly come back
MOST_STEPS = 512.0  # as far as NUTS moves with its deepest tree
STEPS_PER_PARTICLE = 4  # windows average the energy error, at a quarter more steps
PATH_PARTICLES = 8
LOST_ENERGY = 1000.0  # a path with such an error has blown up, as for NUTS
FEWEST_FOR_CORRELATIONS = 24  # draws; before that the chain may still be on its way
MOST_RESCALING = 1e3  # in one window, lest a few far draws decide
LEAST_CORRECTION = 2.5  # a smaller ratio of variances is mostly noise, and costs little to ignore


def first_step(size: int) -> float:
    return 0.5 * size**-0.25


def draws_kept_for_metric(size: int) -> int:
    return int(np.clip(4_000_000 // size, 32, 384))


def draws_for_metric(n_seen: int) -> int:
    """Use the later two thirds, or half while the chain may still be on its way."""
    return max(n_seen // 2, min(n_seen, 2)) if n_seen <= 48 else 2 * n_seen // 3


def most_directions(n_draws: int, size: int, gradient: float) -> int:
    """Correct the diagonal once there are draws to do it with, at about a gradient's cost."""
    return (
        0
        if n_draws < FEWEST_FOR_CORRELATIONS
        else int(min(size, max(gradient, 1500) / leapfrog_cost(size, 1) * 8))
    )


def metric_prior(n_draws: int, size: int) -> float:
    """Return how many draws the diagonal counts for. It fills the axes that few draws miss."""
    return 1e-6 if n_draws > 1.5 * size else 1e-4 * size


# The audit of the gradient ------------------------------------------------------------------------

# A line's stretches, in units of the way between two draws. Its ends are spread three times as
# wide as the draws, so one line in four crosses a wall that lies 3.5 sds out.
LINE_STARTS = (-2.5, -1.5, -0.5, 0.5)
FIRST_LINES = 12  # as warm-up ends; a wall that is found then spoils no draw's other controls
SWEEPS_PER_AUDIT_DRAW, FEWEST_AUDIT_DRAWS = 4, 6
MOST_HALVINGS = 8  # of a line's stretches, by when a smooth density's gaps are mostly gone
LEAST_JUMP = 1e-3  # of the log density; a smaller one biases a mean by less than any error bar
WALL_STEEPNESS = 6.0  # per sd; the kink of a Laplace prior has 2.8
WALL_STRETCH, WALL_ABRUPTNESS = 0.25, 0.75  # over a longer one, a horseshoe looks abrupt too
MOST_WALLS = 3  # that are told apart; a posterior with more may have any number
MOST_LEADS, MOST_AIMING_ROUNDS = 3, 80  # a lead into a tail then costs a tenth of the audit
PROFILES_PER_LEAD = 3
NEAR_TAIL = 2.0  # sds past the farthest draw
MOST_MISSED_DRAWS = 6.0  # that chance alone may leave out of a tail
LEAST_UNSEEN_SHIFT = 1e-4  # in sds


def draws_kept_for_audit(size: int) -> int:
    return int(np.clip(4_000_000 // size, 8, 32))


def searches_line(n_draws: int) -> bool:
    """Say whether a line is searched now: after 4, 16, 36, 64, ... kept draws."""
    return n_draws > 0 and n_draws % 4 == 0 and math.isqrt(n_draws) ** 2 == n_draws


def farthest_fall(size: int) -> float:
    """Return the fall of the log density at which a line ends. A Gaussian's is 3.75 an element."""
    return 12.0 + 6.0 * size


# Fields ------------------------------------------------------------------------------------------

SMALL_BLOCK = 10  # one fitted proposal serves so few elements better than a field
MOST_SCALES = 100  # each few of them take a move, and so a factorisation
SCALES_PER_MOVE = 7  # more make the weights of a few particles uneven
MOST_FIELD_ROUNDS = 30  # of Newton's method, which takes about five from an ordinary start
SITE_SHARE = 0.7  # of a new fit of the sites; whole steps can swing between wide and narrow
AVERAGING_ROUNDS = 2  # at each refit; the scales' centre moves too, so more gain little
FIRST_LEANS, MOST_LEANS = 32, 12  # updates that tell the scales' spread; each scale costs two fits
LEAST_SPREAD = 0.15  # of a log scale, which may look narrow only because it has no lean yet
LEANING_REACH = 5.0  # in sds; further out, a straight line is no guide
FIRST_TURN, LONGEST_TURN = 0.5, 2.5  # in radians; the longest makes any orbit one step
LOST_TURN = 0.1  # with a step this short, the fit may be far from the bulk
MOST_TURNS = 32.0  # steps of an orbit; a fit that needs more is no use


def refits_sites(iteration: int, last: int) -> bool:
    """A refit costs ten to fifty updates, so only some windows end with one."""
    return iteration >= max(8, 4 * last)


def batches_of_offsets(n_entries: int) -> int:
    """Measure the predictors' spread from 8 to 64 draws. Many rows mean that it matters little."""
    return int(np.clip(300_000 // n_entries, 1, 8))


def field_particle_count(each: float) -> int:
    return next((n for n in (24, 16) if n * each < _FREE_PARTICLES), 8)


# Costs, and what pays ----------------------------------------------------------------------------

DRAW_COST = 80_000.0  # the work of PyMC and of the estimates, for each draw
CALLBACK_COST = 150_000.0
CHEAP_MOVE = 300_000.0  # a carried move under this is tried without waiting for slow mixing
MOST_LEADERS = 20  # more are too many for one fitted proposal
_PARTICLE_COUNTS = (64, 48, 32, 24, 16, 12)  # fewer than 12 lose most of the stratification's gain
BLACK_BOX_PARTICLES = 16
_FREE_PARTICLES = 70_000.0  # below this, the precision of means grows faster than a draw's cost
_SLOWEST_USEFUL = 20.0  # beyond this autocorrelation time, a default run is too short to use
CHEAP_GLOBALS = 0.5  # of the groups' cost; a global value that reads all the data costs as much
HOPED_TIME = 2.0  # the autocorrelation time that a move is credited with before its trial


def density_cost(units: float, n_points: int) -> float:
    return 0.3 * units * max(n_points, 4)


def gradient_cost(units: float) -> float:
    return 100 + 0.35 * units


def leapfrog_cost(size: int, rank: int) -> float:
    return size * (1.5 + 0.25 * rank) + 10 * rank


def bearing_cost(work: float, units: float, size: int, count: int) -> float:
    return density_cost(units, count) + count * (0.15 * work + 1.5 * size)


def solving_cost(n_numbers: int) -> float:
    return 3.0 * n_numbers


def fit_cost(n_groups: int, size: int) -> float:
    return (n_groups + 8) * (8 + 2 * size**2 + 0.2 * size**3)


def proposal_cost(n_groups: int, size: int, count: int) -> float:
    return 500 + count * (n_groups * (7 + 9 * size) + size**2)


def particle_count(each: float, alone: bool) -> int:
    """Take as many particles, of `each` nanoseconds, as cost little beside PyMC's own work.

    Beyond 24 they gain little, unless the block is `alone`: independent of the other unknowns.
    """
    cheap = (n for n in _PARTICLE_COUNTS if (alone or n <= 24) and n * each < _FREE_PARTICLES)
    return next(cheap, _PARTICLE_COUNTS[-1])


def is_worth_probing(gradient: float, updates: float) -> bool:
    """The gradient about doubles the precision of the means, and does nothing for the draws."""
    return gradient < 0.5 * (DRAW_COST + updates)


def carried_particle_count(each: float) -> int:
    return next((n for n in (16, 12) if n * each < _FREE_PARTICLES), 8)


def slowness(memory: NDArray, parts: Sequence[NDArray]) -> float:
    """Turn lag-one autocorrelations into the autocorrelation time of the slowest variable.

    Among many elements some always look slow by chance, so the slowest tenth is left out there.
    """
    worst = max(
        memory[x].max() if x.size <= 32 else np.partition(memory[x], -x.size // 10)[-x.size // 10]
        for x in parts
    )
    worst = float(np.clip(worst, 0, 0.9999))
    return (1 + worst) / (1 - worst)


def repeats(time: float, cost: float) -> int:
    """Return how often a draw repeats the further moves, given the time and cost of one round.

    Repeats cost no efficiency, and give a run of the default length enough effective draws.
    """
    return int(max(min(round(time / 3), 3_000_000 // (cost + 1), 8), 1))


def gain_of_controls(
    evenness: float, time: float, n_latent_blocks: int, log_spread: float
) -> float:
    """Guess how much more a sweep of passes is worth than its draws alone.

    `evenness` is the worst weight ESS per particle, and `log_spread` the largest sd of a global
    log scale. Where the global values and the scores of one latent block tell the whole state, and
    no funnel bends the sweep, the controls also undo slow mixing, up to a point.
    """
    most = 2 * min(time, 15) if n_latent_blocks <= 1 and log_spread < 0.3 else 2
    return 1 + most * float(np.clip((evenness - 0.4) / 0.35, 0, 1))


def gain_of_fields(suits_passes: bool, n_moves: float) -> float:
    """Guess the gain of their means over their draws, given the moves that a field's scales take.

    Each move's particles tell of its own scales alone. Where passes suit the model, their controls
    do better than they are rated.
    """
    return max((3.0 if suits_passes else 10.0) / max(n_moves, 1), 1.0)


def field_margin(sweep: int) -> float:
    """Return how much better a rival must look. A young field improves, and a trial compiles."""
    return 4.0 if sweep < CHOICES[0] else 2.0


def hoped_worth_of_passes(cost: float, n_latent_blocks: int) -> float:
    """Rate passes that have not run, at what they reach on a hierarchy that suits them."""
    return worth(12.0, cost, gain_of_controls(0.65, 12.0, n_latent_blocks, 0.0))


def worth(time: float, cost: float, gain: float = 1.0) -> float:
    """Rate a choice of moves by its effective draws per second, and by what its controls gain."""
    return gain / (time * max(1, time / _SLOWEST_USEFUL) * (DRAW_COST + cost))


def hoped_steps(size: int) -> float:
    """Return the steps of a trajectory before its trial. Few dimensions soon have a good metric."""
    return min(3 * size**0.25, 10)


def trajectory_cost(units: float, size: int) -> float:
    """Guess from the units of the density alone."""
    return hoped_steps(size) * (gradient_cost(2.5 * units) + leapfrog_cost(size, 0))
