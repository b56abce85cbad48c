"""What the sweep and the estimates must know of a block's update, whichever algorithm made it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """The header lists those that hold.

    Attributes
    ----------
    discrete
        The values are integers, so a group that never moves may simply be certain.
    enumerated
        The particles are all of a group's states, so the weights are exact probabilities.
    drawn_jointly
        The groups are drawn together, and their weights are only the marginal probabilities.
    trappable
        Each group moves given all other unknowns, which may hold it in place.
    switching
        The continuous unknowns move with each particle, as coefficients do with their indicators.
    local
        The particles lie around the current value, and their offsets from it are controls.
    user_defined
        The particles come from the user's own proposal, which runs in Python.
    replaceable
        Warm-up may put a joint move in its place.
    """

    discrete: bool = False
    enumerated: bool = False
    drawn_jointly: bool = False
    trappable: bool = False
    switching: bool = False
    local: bool = False
    user_defined: bool = False
    replaceable: bool = False

    @classmethod
    def of(cls, names: list[str]) -> "Traits":
        return cls(**dict.fromkeys(names, True))

    @property
    def names(self) -> list[str]:
        return [name for name, holds in vars(self).items() if holds]
