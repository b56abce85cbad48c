"""The strategies. A new one is a folder, and a line in this list."""

from pymc_miis.samplers.base.strategy import Strategy
from pymc_miis.samplers.black_box.strategy import Transport
from pymc_miis.samplers.change_points.strategy import ChangePoints
from pymc_miis.samplers.custom.strategy import Custom
from pymc_miis.samplers.discrete.marginalisation import HiddenMarkov, Marginalisation
from pymc_miis.samplers.discrete.spike_and_slab import Selection
from pymc_miis.samplers.discrete.strategy import Enumerate, Tabulate
from pymc_miis.samplers.importance.strategy import Importance, Walk
from pymc_miis.samplers.latent_gaussian.strategy import LatentGaussian
from pymc_miis.samplers.nuts.strategy import NUTS
from pymc_miis.samplers.relabelling.strategy import Relabelling
from pymc_miis.samplers.series.strategy import ParticleGibbs

# A block goes to the first that can take it, so the more special come before the more general.
STRATEGIES: list[Strategy] = [
    Custom(),
    Walk(),
    ChangePoints(),
    ParticleGibbs(),
    Enumerate(),
    Tabulate(),
    Selection(),
    HiddenMarkov(),
    Marginalisation(),
    Transport(),
    NUTS(),
    Importance(),
    LatentGaussian(),
    Relabelling(),
]
_SHARED_PARTS = ("controls.scores", "warm_up.repeats")


def parts() -> list[str]:
    """Name the special cases that can be forbidden on their own."""
    own = [f"{strategy.name}.{part}" for strategy in STRATEGIES for part in strategy.parts]
    return [*own, *_SHARED_PARTS]
