"""The three step methods."""

from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike
from pymc.model import Model, modelcontext

from pymc_miis.samplers.base.options import Options
from pymc_miis.samplers.base.proposal import Kernel
from pymc_miis.steps import arguments as checks
from pymc_miis.steps.arguments import Strategies, Variables
from pymc_miis.steps.base import MIISStep, Point, Seed

_COMMON = """n_particles : int, optional
        N, counting the retained particle. By default each block takes 12 to 64, by its cost.
        Blocks whose states are enumerated ignore it.
    scheme : {"independent", "antithetic", "stratified"}, optional
        How a group's particles depend on each other. By default, stratified where the proposal
        supports it and otherwise independent.
    store : {"auto", "particles", "moments"}
        What the sample stats keep. "auto" keeps particles for each block that needs at most 32 kB
        a draw, and weighted means and variances for the rest.
    adapt : bool
        Whether warm-up tunes the proposals.
    backend : {"auto", "pytensor"}
        "pytensor" evaluates every density and gradient through functions that PyTensor compiles.
        "auto" uses faster fused loops where they apply, and checks them against PyTensor.
    on_error : {"raise", "reject"}
        What an error in a black box does. "reject" gives that particle no weight, as if the density
        were zero there, and reports the count and one example at the end. A transport map does
        that in any case for points far from the bulk.
    executor : concurrent.futures.Executor, optional
        Makes the calls of a black box in parallel, in warm-up too. The draws do not change.
    quiet : bool
        Whether to say nothing of long waits. They are also silent in a `pm.sample` that is quiet
        or has no progress bar, and if PyMC's logger is set above INFO.
    model : pymc.Model, optional
        By default, the model in context.
    rng : int or numpy.random.Generator, optional
        Used when the step is called directly. `pm.sample` replaces it for each chain.
    initial_point : dict, optional
        A point that gives the variables' shapes.
    compile_kwargs : dict, optional
        Passed to `pytensor.function` for the parts of the model that PyTensor compiles.

    Raises
    ------
    ValueError
        If an argument is invalid or unknown, or the model cannot be sampled correctly."""
_STRATEGIES = """strategies : str, list of str, or dict from names to bool, optional
        Strategies to force (True) or forbid (False), such as ``"nuts"`` or
        ``{"latent_gaussian": False}``. A forced one runs wherever it applies, in place of its
        rivals, and it is an error if that is nowhere. By default, warm-up chooses.
    target_accept : float, optional
        The acceptance rate that NUTS's step size is tuned to, wherever NUTS runs. The default is
        0.8. Divergences in warm-up raise it, up to 0.95."""


def _with_common_parameters(cls: type) -> Any:
    cls.__doc__ = (
        (cls.__doc__ or "").replace("{common}", _COMMON).replace("{strategies}", _STRATEGIES)
    )
    return cls


@_with_common_parameters
class MIISGibbs(MIISStep):
    """Markov interacting importance sampling within Gibbs: the step to try first.

    It finds the model's structure: independent groups, latent Gaussian fields, labels to sum out,
    and indicators that switch coefficients. Warm-up then chooses among the strategies for it.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all free variables except those, such as BART's, whose prior is in a step of
        their own. PyMC assigns steps to the rest.
    blocks : list of lists of variables, optional
        The blocks, in order. Each moves apart from the others, and the integers of a mixed one
        move with its continuous values. The step chooses blocks for any variables left out.
    proposal : Proposal, PyMC distribution, or dict from variables to those, optional
        A distribution is on the variable's own scale, and may depend on variables outside its
        block. By default, warm-up fits the proposals.
    {strategies}
    {common}
    """

    name = "miis_gibbs"

    def __init__(
        self,
        vars: Variables = None,
        *,
        blocks: Any = None,
        proposal: Any = None,
        strategies: Strategies = None,
        target_accept: float | None = None,
        n_particles: int | None = None,
        scheme: str | None = None,
        store: str = "auto",
        adapt: bool = True,
        backend: str = "auto",
        on_error: str = "raise",
        executor: Executor | None = None,
        quiet: bool = False,
        model: Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        checks.refuse_unknown("MIISGibbs", unknown, checks.options_of(MIISGibbs))
        model = modelcontext(model)
        names = checks.variable_names(model, vars)
        options = Options(
            "MIISGibbs",
            names,
            n_particles,
            scheme,
            store,
            adapt,
            backend,
            on_error,
            target_accept,
            quiet,
        )
        options.blocks = None if blocks is None else checks.block_names(model, blocks, names)
        options.proposals = checks.proposals_by_name(model, proposal, names)
        options.switches = checks.checked_strategies(strategies)
        self._set_up(options, model, executor, rng, initial_point, compile_kwargs)


@_with_common_parameters
class MIIS(MIISStep):
    """Markov interacting importance sampling of all of `vars` as one block.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all free variables except those, such as BART's, whose prior is in a step of
        their own. PyMC assigns steps to the rest.
    proposal : Proposal, PyMC distribution, or dict from variables to those, optional
        A distribution is on the variable's own scale, and may depend on variables outside the
        block. By default, warm-up fits a heavy-tailed proposal.
    kernel : Kernel, optional
        The paper's T. By default, the identity.
    {strategies}
    {common}
    """

    name = "miis"

    def __init__(
        self,
        vars: Variables = None,
        *,
        proposal: Any = None,
        kernel: Kernel | None = None,
        strategies: Strategies = None,
        target_accept: float | None = None,
        n_particles: int | None = None,
        scheme: str | None = None,
        store: str = "auto",
        adapt: bool = True,
        backend: str = "auto",
        on_error: str = "raise",
        executor: Executor | None = None,
        quiet: bool = False,
        model: Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        checks.refuse_unknown("MIIS", unknown, checks.options_of(MIIS))
        model = modelcontext(model)
        names = checks.variable_names(model, vars)
        options = Options(
            "MIIS",
            names,
            n_particles,
            scheme,
            store,
            adapt,
            backend,
            on_error,
            target_accept,
            quiet,
        )
        options.blocks = [names]
        options.proposals = checks.proposals_by_name(model, proposal, names)
        options.switches = checks.checked_strategies(strategies)
        options.kernel = checks.checked_kernel(kernel)
        self._set_up(options, model, executor, rng, initial_point, compile_kwargs)


@_with_common_parameters
class MIISRandomWalk(MIISStep):
    """The MIIS random walk on one block.

    It draws a point near the current value, and then the particles near that point.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all free variables except those, such as BART's, whose prior is in a step of
        their own. PyMC assigns steps to the rest.
    cov : array_like, optional
        The covariance of each of those two steps, for the unconstrained values of `vars`,
        flattened in order: a matrix, a vector of variances, or one variance. If given, it is used
        as it is. By default, warm-up tunes its shape and scale.
    {common}
    """

    name = "miis_random_walk"
    default_tune_steps = 1000

    def __init__(
        self,
        vars: Variables = None,
        *,
        cov: ArrayLike | None = None,
        n_particles: int | None = None,
        scheme: str | None = None,
        store: str = "auto",
        adapt: bool = True,
        backend: str = "auto",
        on_error: str = "raise",
        executor: Executor | None = None,
        quiet: bool = False,
        model: Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        **unknown: Any,
    ) -> None:
        checks.refuse_unknown("MIISRandomWalk", unknown, checks.options_of(MIISRandomWalk))
        model = modelcontext(model)
        names = checks.variable_names(model, vars)
        options = Options(
            "MIISRandomWalk",
            names,
            n_particles,
            scheme,
            store,
            adapt,
            backend,
            on_error,
            None,
            quiet,
        )
        options.blocks = [names]
        options.walk, options.covariance = True, cov
        self._set_up(options, model, executor, rng, initial_point, compile_kwargs)
