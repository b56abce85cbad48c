"""What the user has asked of a step."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_miis.samplers.base.designs import SCHEMES
from pymc_miis.samplers.base.proposal import Kernel
from pymc_miis.samplers.base.switches import Switches

STORES = ("auto", "particles", "moments")
BACKENDS = ("auto", "pytensor")


@dataclass
class Options:
    step: str
    names: list[str]
    n_particles: int | None
    scheme: str | None
    store: str
    adapt: bool
    backend: str
    on_error: str = "raise"
    target_accept: float | None = None
    quiet: bool = False
    blocks: list[list[str]] | None = None
    proposals: dict[str, Any] = field(default_factory=dict)
    kernel: Kernel | None = None
    walk: bool = False
    covariance: Any = None
    switches: Switches = field(default_factory=Switches)

    @property
    def is_free(self) -> bool:
        """Whether the step chooses all the moves, and so may tie integers to the rest."""
        return self.adapt and not (self.proposals or self.kernel or self.walk)

    def __post_init__(self) -> None:
        count = self.n_particles
        if self.scheme is not None and self.scheme not in SCHEMES:
            raise ValueError(f"Unknown scheme {self.scheme!r}. Choose one of {SCHEMES}.")
        if self.store not in STORES:
            raise ValueError(f"Unknown store {self.store!r}. Choose one of {STORES}.")
        if self.backend not in BACKENDS:
            raise ValueError(f"Unknown backend {self.backend!r}. Choose one of {BACKENDS}.")
        if self.on_error not in ("raise", "reject"):
            raise ValueError(f'on_error is {self.on_error!r}. Pass "raise" or "reject".')
        if not isinstance(self.adapt, bool | np.bool_):
            raise ValueError(f"adapt is {self.adapt!r}. Pass True or False.")
        target = self.target_accept
        if target is not None and not (isinstance(target, float | np.floating) and 0 < target < 1):
            raise ValueError(
                f"target_accept is {target!r}. Pass a rate between 0 and 1, as in 0.95."
            )
        if count is None:
            return
        if not isinstance(count, int | np.integer) or count < 2:
            raise ValueError(
                f"n_particles is {count!r}, and it counts the retained particle. "
                "Pass an integer of at least 2."
            )
        if self.scheme == "antithetic" and (count % 2 or count < 4):
            raise ValueError(
                f"n_particles is {count}, but antithetic particles come in pairs, and one pair "
                "could only swap the value with its mirror image. Pass an even number of at least "
                '4, or scheme="independent".'
            )
        self.n_particles = int(count)


def main_component(proposal: Any) -> Any:
    """Return the proposal that another one wraps, as `Defensive` does, or else itself."""
    return getattr(proposal, "proposal", proposal)
