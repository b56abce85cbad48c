"""When warm-up refits and chooses. Windows double in length, as in Stan."""

ARRIVAL = 16  # updates of the baseline, before the first sweep
LAST_INITIALISATION = 64  # a later jump would leave too little warm-up to fit again
SETTLED = 16  # sweeps after which the spread of the draws means something
CHECKS = (1, 128)  # when fused densities are compared with PyTensor: at the start, and in the bulk
FADING = 0.5  # what a window keeps of the ones before, which were nearer the start
MODE_SEARCH = 32  # after a field's mean has its shifts
SCOUTING = 96  # when the baseline looks for another mode; the chain knows its own by then
FEWEST_TRIES = 8.0  # global moves by which to judge a fit


def ends_window(sweep: int) -> bool:
    """Say whether moves refit now: after 2, 4, 8, 16, 32, 48, 64, 96, ... sweeps."""
    odd_part = sweep // (sweep & -sweep)
    return sweep > 1 and (odd_part == 1 or (odd_part == 3 and sweep > 32))


def is_worth_refitting(sweep: int) -> bool:
    """Say whether the window that warm-up's end cuts short is long enough not to be noise."""
    return sweep > 1.15 * next((n for n in range(sweep, 1, -1) if ends_window(n)), sweep)
