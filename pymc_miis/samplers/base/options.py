"""The arguments of a step, checked. Every error names the cause and the remedy."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_miis.density.distributions import is_distribution
from pymc_miis.samplers.base.designs import SCHEMES
from pymc_miis.samplers.base.proposal import Kernel, Proposal
from pymc_miis.structure.ownership import owners

# Free variables: themselves, their value variables or their names. None stands for all
# that no other step owns.
Variables: TypeAlias = Variable | str | Collection[Variable | str] | None
STORES = ("auto", "particles", "moments")
BACKENDS = ("auto", "pytensor")
_COMMON = (
    "n_particles", "scheme", "store", "adapt", "backend", "on_error", "executor", "model",
    "rng", "initial_point", "compile_kwargs",
)  # fmt: skip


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
    blocks: list[list[str]] | None = None
    proposals: dict[str, Any] = field(default_factory=dict)
    kernel: Kernel | None = None
    walk: bool = False
    covariance: Any = None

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


def refuse_unknown(step: str, unknown: Mapping[str, Any], own: Collection[str]) -> None:
    known = [*own, *_COMMON]
    for name in unknown:
        close = difflib.get_close_matches(name, known, 1)
        advice = f"Did you mean {close[0]!r}?" if close else f"Its options are {', '.join(known)}."
        raise ValueError(f"{step} has no option {name!r}. {advice}")


def variable_names(model: Model, variables: Variables) -> list[str]:
    """Return the names of free variables, given as themselves, their values or their names."""
    owned = owners(model)
    if variables is None:
        variables = [x for x in model.free_RVs if x.name not in owned]
        if owned and not variables:
            raise ValueError(
                f"There is nothing for this step to sample: {', '.join(map(repr, owned))} must be "
                "left to other steps. Call pm.sample without this one."
            )
    listed: list[Any] = (
        list(variables) if isinstance(variables, list | tuple | set) else [variables]
    )
    if not listed:
        raise ValueError("There are no free variables to sample. Name at least one.")
    names = []
    for given in listed:
        variable = model.named_vars.get(given, given) if isinstance(given, str) else given
        variable = next(
            (x for x, value in model.rvs_to_values.items() if value is variable), variable
        )
        label = repr(getattr(variable, "name", None) or variable)
        if any(variable is x for x in model.observed_RVs):
            raise ValueError(f"{label} is observed, so it cannot be sampled. Pass free variables.")
        if not any(variable is x for x in model.free_RVs):
            derived = any(variable is x for x in model.deterministics + model.potentials)
            cause = "is derived from other variables" if derived else "is not in this model"
            raise ValueError(
                f"{label} {cause}, so it cannot be sampled. Pass free variables of the model: "
                f"{', '.join(x.name for x in model.free_RVs)}."
            )
        if (owner := owned.get(variable.name)) and owner.is_binding:
            raise ValueError(
                f"{label} {owner.reason}. This step would ignore that prior, and the draws would "
                "be wrong. Leave the variable out of vars, blocks and proposal, so that its own "
                "step samples it."
            )
        if variable.name in names:
            raise ValueError(f"{label} is listed twice. List each variable once.")
        names.append(variable.name)
    return names


def block_names(model: Model, blocks: Any, names: list[str]) -> list[list[str]]:
    if not isinstance(blocks, list | tuple):
        raise ValueError("blocks must be a list of lists of variables, such as [[a, b], [c]].")
    listed = [variable_names(model, block) for block in blocks]
    seen: set[str] = set()
    for name in (name for block in listed for name in block):
        if name in seen:
            raise ValueError(f"The blocks overlap in {name!r}. Put each variable in one block.")
        if name not in names:
            raise ValueError(f"{name!r} is in blocks but not in vars. Add it there, or drop it.")
        seen.add(name)
    return listed


def proposals_by_name(model: Model, proposal: Any, names: list[str]) -> dict[str, Any]:
    """Return the proposal of each variable that was given one."""
    if proposal is None:
        return {}
    if isinstance(proposal, Mapping):
        chosen = {}
        for key, value in proposal.items():
            for name in variable_names(model, key):
                if name not in names:
                    raise ValueError(
                        f"There is a proposal for {name!r}, which this step does not sample. "
                        "Add the variable to vars, or drop its proposal."
                    )
                chosen[name] = value
    else:
        chosen = dict.fromkeys(names, proposal)
        if len(names) > 1 and is_distribution(getattr(proposal, "proposal", proposal)):
            raise ValueError(
                "One distribution cannot be the proposal of several variables. "
                "Pass a dict from variables to distributions."
            )
    for name, value in chosen.items():
        if any(value is x for x in model.basic_RVs):
            raise ValueError(
                f"The proposal for {name!r} is the model's variable {value.name!r}. "
                "Make it with .dist(), as in pm.Normal.dist(0, 1)."
            )
        if not isinstance(value, Proposal) and not is_distribution(value):
            raise ValueError(
                f"The proposal for {name!r} is {value!r}. Pass a PyMC distribution such as "
                "pm.Normal.dist(0, 1), or an instance of pymc_miis.Proposal."
            )
    return chosen


def checked_kernel(kernel: Any) -> Kernel | None:
    if kernel is not None and not isinstance(kernel, Kernel):
        raise ValueError(
            f"kernel is {kernel!r}. Pass pymc_miis.MetropolisKernel(), or another Kernel instance."
        )
    return None if type(kernel) is Kernel else kernel


def checked_executor(executor: Any) -> Any:
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise ValueError(
            f"executor is {executor!r}. Pass an instance of concurrent.futures.Executor."
        )
    # A Dask client's own `submit` would hash every particle to look for repeated tasks.
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def checked_covariance(covariance: Any, size: int) -> NDArray:
    """Return a full matrix from a matrix, a vector of variances or one variance."""
    remedy = f"Pass a symmetric, positive definite {size} by {size} matrix, or omit cov to tune it."
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"cov is not an array of numbers. {remedy}") from None
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise ValueError(
            f"cov has shape {matrix.shape}, and the block has {size} unconstrained values. {remedy}"
        )
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, rtol=1e-6, atol=1e-12):
        raise ValueError(f"cov is not finite and symmetric, so not positive definite. {remedy}")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(f"cov is not positive definite. {remedy}") from None
    return matrix
