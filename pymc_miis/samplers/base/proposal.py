"""The extension points of the conditional importance sampler."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.conditional import Target
from pymc_miis.density.evaluator import current_value
from pymc_miis.native.random import Random
from pymc_miis.samplers.base.designs import Design
from pymc_miis.structure.transforms import saturation_limits


class Particles(NamedTuple):
    """What a proposal gives the kernel. See `pymc_miis.kernel.Cloud`."""

    points: NDArray
    log_correction: NDArray
    slot: NDArray


class Conditional:
    """What a proposal or a kernel may know about the distribution that it serves.

    The step makes these; users do not. Values are unconstrained. The coordinates of a block that
    is one group are its variables' elements, flattened, in the order of the block.

    Attributes
    ----------
    shape : tuple of int
        The number of groups, and of coordinates in each.
    n_particles : int
        N, counting the retained particle.
    scheme : str or None
        The step's `scheme`.
    rng : numpy.random.Generator
        The only source of randomness that keeps a run reproducible.
    """

    def __init__(
        self,
        target: Target,
        state: NDArray,
        n_particles: int,
        scheme: str | None,
        random: Random,
    ) -> None:
        self.target, self.state, self._random = target, state, random
        self.shape = target.elements.shape
        self.n_particles, self.scheme, self.rng = n_particles, scheme, random.generator
        self.first_slot = np.zeros(self.shape[0], dtype=np.int64)
        self.limit = saturation_limits(target.graph, target.elements)
        self._designs: dict[tuple[str, int, int], Design] = {}

    def uniforms(self, scheme: str, retained: NDArray, count: int) -> NDArray:
        key = (scheme, count, retained.size)
        if key not in self._designs:
            self._designs[key] = Design(*key, self._random)
        return self._designs[key].uniforms(retained)

    def __str__(self) -> str:
        return ", ".join(map(repr, self.target.names))

    def log_density(self, points: NDArray) -> NDArray:
        """Evaluate the conditional log density, up to a constant per group.

        Parameters
        ----------
        points : ndarray, shape (group, coordinate, point)

        Returns
        -------
        ndarray, shape (group, point)
        """
        return self.target.density(self.state, points)

    def value(self, name: str) -> NDArray:
        """Return the current value, on its own scale, of a variable outside the block.

        Parameters
        ----------
        name : str
            A free variable or a Deterministic.

        Returns
        -------
        ndarray
        """
        graph = self.target.graph
        if name not in graph.outputs:
            raise ValueError(f"{name!r} is not available. Choose from {list(graph.outputs)}.")
        if graph.output_inputs[name] & set(self.target.names):
            raise ValueError(
                f"{name!r} depends on the proposal's own block, and using it would bias the draws. "
                "Reach the block's current value through draw_auxiliary instead."
            )
        return current_value(graph, name, self.state)


class Proposal:
    """Base class of proposals for the general conditional importance sampler.

    A subclass defines `draw` and `log_density`. It may depend on its block's current value only
    through the auxiliary variable, for which it defines `draw_auxiliary` and `log_auxiliary`.
    Each chain works on its own deep copy.

    Attributes
    ----------
    grouped : bool
        Whether the proposal can serve many independent groups at once. By default it cannot, and
        the block stays one group.
    """

    grouped: bool = False

    def start(self, initial: NDArray, conditional: Conditional, tuning: bool) -> None:
        """Prepare for a chain, before its first update.

        Parameters
        ----------
        initial : ndarray, shape (group, coordinate)
            The chain's starting value if `tuning`, and otherwise the model's initial point.
        conditional : Conditional
        tuning : bool
            Whether calls of `tune` will follow.
        """

    def draw_auxiliary(self, current: NDArray, conditional: Conditional) -> Any:
        """Draw xi from eta(xi | current). By default there is none.

        Parameters
        ----------
        current : ndarray, shape (group, coordinate)
        conditional : Conditional
        """
        return None

    def log_auxiliary(
        self, auxiliary: Any, points: NDArray, conditional: Conditional
    ) -> NDArray | float:
        """Return log eta(xi | x) at each point, with shape (group, point).

        Parameters
        ----------
        auxiliary : object
            What `draw_auxiliary` returned.
        points : ndarray, shape (group, coordinate, point)
        conditional : Conditional
        """
        return 0.0

    def draw(
        self, retained: NDArray, slot: NDArray, auxiliary: Any, conditional: Conditional
    ) -> NDArray:
        """Draw the particles from their joint law, given xi and that number `slot` is `retained`.

        Parameters
        ----------
        retained : ndarray, shape (group, coordinate)
        slot : ndarray of int, shape (group,)
            Uniform over the particles, and independent between groups. The step writes `retained`
            there.
        auxiliary : object
        conditional : Conditional

        Returns
        -------
        ndarray, shape (group, coordinate, particle)
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw.")

    def log_density(self, points: NDArray, auxiliary: Any, conditional: Conditional) -> NDArray:
        """Return log q_i(x_i | xi): each particle's density under its own marginal.

        Parameters
        ----------
        points : ndarray, shape (group, coordinate, particle)
        auxiliary : object
        conditional : Conditional

        Returns
        -------
        ndarray, shape (group, particle)
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density.")

    def tune(self, points: NDArray, weights: NDArray, conditional: Conditional) -> None:
        """Learn from an update. Called only in warm-up, and only if the step adapts.

        Parameters
        ----------
        points : ndarray, shape (group, coordinate, particle)
        weights : ndarray, shape (group, particle)
        conditional : Conditional
        """

    # The move calls this. Built-in proposals override it to share work between drawing and the
    # density.

    def propose(self, retained: NDArray, auxiliary: Any, conditional: Conditional) -> Particles:
        # The slot is uniform given the value, so drawing it anew is a Gibbs step. A slot shared
        # by all groups would tie them together.
        slot = conditional.rng.integers(conditional.n_particles, size=len(retained))
        shape = (*conditional.shape, conditional.n_particles)
        drawn = self.draw(retained.copy(), slot.copy(), auxiliary, conditional)
        points = self._checked("draw", np.array(drawn, dtype=np.float64, order="C"), shape)
        points[np.arange(len(slot)), :, slot] = retained
        log_density = np.asarray(self.log_density(points, auxiliary, conditional), dtype=np.float64)
        self._checked("log_density", log_density, shape[::2])
        correction = self.log_auxiliary(auxiliary, points, conditional) - log_density
        return Particles(points, correction, slot)

    def _checked(self, method: str, array: NDArray, shape: tuple[int, ...]) -> NDArray:
        if array.shape != shape:
            raise ValueError(
                f"{type(self).__name__}.{method} returned shape {array.shape}. Return {shape}, "
                "with the groups first and the particles last."
            )
        return array


class Kernel:
    """The paper's T, applied before the other particles are drawn and after the pick.

    This base class is the identity. A subclass overrides `move`.
    """

    def move(
        self,
        current: NDArray,
        log_density: Callable[[NDArray], NDArray],
        conditional: Conditional,
    ) -> NDArray:
        """Make one move of each group that is reversible with respect to `log_density`.

        Parameters
        ----------
        current : ndarray, shape (group, coordinate)
        log_density : callable
            The log of m(x) eta(xi | x), from (group, coordinate, point) to (group, point).
        conditional : Conditional

        Returns
        -------
        ndarray, shape (group, coordinate)
        """
        return current


class MetropolisKernel(Kernel):
    """A Metropolis-Hastings kernel with a Gaussian random-walk proposal.

    Parameters
    ----------
    scale : float
        The standard deviation of a step in each unconstrained coordinate.
    """

    def __init__(self, scale: float = 1.0) -> None:
        if not 0 < scale < np.inf:
            raise ValueError(f"scale is {scale}. Pass a positive, finite number.")
        self.scale = scale

    def move(
        self,
        current: NDArray,
        log_density: Callable[[NDArray], NDArray],
        conditional: Conditional,
    ) -> NDArray:
        """Accept or reject one step in each group. See `Kernel.move`."""
        candidate = current + self.scale * conditional.rng.standard_normal(current.shape)
        old, new = log_density(np.stack([current, candidate], axis=-1)).T
        with np.errstate(invalid="ignore"):
            accept = (new - old > -conditional.rng.standard_exponential(len(old))) & (new < np.inf)
        return np.where(accept[:, None], candidate, current)
