"""The arguments of a step, checked. Every error names the cause and the remedy."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
from pymc.model import Model
from pytensor.graph.basic import Variable

from pymc_miis.density.distributions import is_distribution
from pymc_miis.samplers.base.options import main_component
from pymc_miis.samplers.base.proposal import Kernel, Proposal
from pymc_miis.samplers.base.switches import Switches
from pymc_miis.samplers.registry import STRATEGIES, parts
from pymc_miis.structure.ownership import owners

# Free variables: themselves, their value variables or their names. None stands for all
# that no other step owns.
Variables: TypeAlias = Variable | str | Collection[Variable | str] | None
Strategies: TypeAlias = str | Collection[str] | Mapping[str, bool] | None


def options_of(step: type) -> dict[str, Any]:
    """Return a step's options that go by keyword, with their defaults."""
    return dict(step.__init__.__kwdefaults__)  # type: ignore[misc]


def unowned(model: Model) -> list[str]:
    """Name the free variables whose prior is in no step of their own."""
    owned = owners(model)
    return [x.name for x in model.free_RVs if x.name not in owned]


def refuse_unknown(step: str, unknown: Mapping[str, Any], known: Collection[str]) -> None:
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
        if reason := owned.get(variable.name):
            raise ValueError(
                f"{label} {reason}. This step would ignore that prior, and the draws would "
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
        if len(names) > 1 and is_distribution(main_component(proposal)):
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


def checked_strategies(strategies: Any) -> Switches:
    if isinstance(strategies, str):
        strategies = [strategies]
    if isinstance(strategies, list | tuple | set) and all(isinstance(x, str) for x in strategies):
        strategies = dict.fromkeys(strategies, True)
    if not isinstance(strategies := {} if strategies is None else strategies, Mapping):
        raise ValueError(
            f"strategies is {strategies!r}. Pass a name, a list of names, or a dict from names to "
            'True or False, such as {"nuts": False}.'
        )
    names = [strategy.name for strategy in STRATEGIES]
    for name, setting in strategies.items():
        if name not in (*names, *parts()):
            close = difflib.get_close_matches(str(name), [*names, *parts()], 1)
            advice = f"Did you mean {close[0]!r}?" if close else f"They are {', '.join(names)}."
            raise ValueError(f"There is no strategy {name!r}. {advice}")
        if not isinstance(setting, bool | np.bool_):
            raise ValueError(f"strategies[{name!r}] is {setting!r}. Pass True or False.")
        if setting and name not in names:
            raise ValueError(f"{name!r} is a part of a strategy, which can only be forbidden.")
    return Switches(strategies)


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
