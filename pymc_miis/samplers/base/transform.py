"""The one interface of a change of variables, from a simple reference space to the unknowns."""

from pymc_miis.native.calls import Call
from pymc_miis.native.structs import Struct


class Transform(Struct):
    """An invertible map that does not read the value which it maps. Transforms compose.

    Particles are drawn in the reference space, around the retained one's image there. So a weight
    needs the reference density and each map's Jacobian, and nothing else.
    """

    def forward_calls(self) -> list[Call]:
        """Return what maps the retained particle towards the reference space."""
        raise NotImplementedError

    def backward_calls(self) -> list[Call]:
        """Return what maps all particles back, and adds the log determinant to their correction.

        A determinant that is the same for all particles of a group cancels, and may be left out.
        """
        raise NotImplementedError
