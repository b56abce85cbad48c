"""`default_step`: our step for calls of `pm.sample` that other libraries make."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pymc as pm
from pymc.model import Model
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph.basic import Variable

from pymc_miis import _compat
from pymc_miis.samplers.base.options import Options
from pymc_miis.steps import arguments as checks
from pymc_miis.steps.public import MIISGibbs

_OF_ONE_MODEL = ("model", "initial_point")
_OF_NUTS = ("target_accept", "max_treedepth", "early_max_treedepth", "step_scale")


def _check(options: dict[str, Any]) -> None:
    """Raise now what can be known without a model, and not deep inside a library."""
    defaults: dict[str, Any] = checks.options_of(MIISGibbs) | {"vars": None}
    for name in (x for x in _OF_ONE_MODEL if x in options):
        raise ValueError(f"default_step serves whichever model is sampled. Leave out {name!r}.")
    unknown = {name: x for name, x in options.items() if name not in defaults}
    checks.refuse_unknown("default_step", unknown, [x for x in defaults if x not in _OF_ONE_MODEL])
    shared = (defaults.keys() & Options.__annotations__.keys()) - {"blocks"}
    Options("MIISGibbs", [], **{name: options.get(name, defaults[name]) for name in shared})
    checks.checked_strategies(options.get("strategies"))
    if options.get("executor") is not None:
        checks.checked_executor(options["executor"])


def _registered_step(options: dict[str, Any]) -> type[BlockedStep]:
    """Return a class that PyMC prefers for every variable that `MIISGibbs` would take."""
    wanted = options.pop("vars", None)

    @functools.lru_cache(maxsize=1)
    def taken(model: Model, n_variables: int) -> set[str]:
        return set(checks.variable_names(model, wanted) if wanted else checks.unowned(model))

    class Default(BlockedStep):
        name = "nuts"  # so that PyMC hands it `target_accept`

        @staticmethod
        def competence(var: Variable, has_grad: bool) -> Competence:
            call = _compat.sampling_call()
            model = (call and call.model) or Model.get_context(error_if_none=False)
            # Without the model it claims all, and the step then refuses what is another's.
            is_taken = model is None or var.name in taken(model, len(model.named_vars))
            return Competence.IDEAL if is_taken else Competence.INCOMPATIBLE

        def __new__(  # type: ignore[misc]
            cls,
            vars: list[Variable],
            model: Model,
            initial_point: object = None,  # one chain's, where the step needs the model's own
            compile_kwargs: dict[str, Any] | None = None,
            target_accept: float | None = None,
            **of_nuts: Any,
        ) -> MIISGibbs:
            if of_nuts:
                warnings.warn(
                    f"default_step ignores {', '.join(of_nuts)}, since MIIS tunes itself. Of "
                    "NUTS's settings it takes only target_accept.",
                    stacklevel=2,
                )
            passed: dict[str, Any] = {
                "compile_kwargs": compile_kwargs,
                "target_accept": target_accept,
            }
            return MIISGibbs(vars, model=model, **(passed | options))

    return Default


def _without_other_samplers(sample: Callable[..., Any], is_on: list[bool]) -> Callable[..., Any]:
    """PyMC refuses a call that names another NUTS, or NUTS's settings, if ours has the model."""

    @functools.wraps(sample)
    def redirected(*args: Any, **kwargs: Any) -> Any:
        # A module that was imported meanwhile keeps this function for good.
        if is_on and kwargs.get("step") is None:
            kwargs.pop("nuts_sampler", None)
            of_nuts = kwargs.pop("nuts_sampler_kwargs", None) or {}
            of_nuts = of_nuts | (kwargs.pop("nuts", None) or {})
            of_nuts |= {name: kwargs.pop(name) for name in _OF_NUTS if name in kwargs}
            kwargs |= {"nuts": of_nuts} if of_nuts else {}
        return sample(*args, **kwargs)

    return redirected


@contextlib.contextmanager
def default_step(**options: Any) -> Iterator[None]:
    """Make every `pm.sample` inside a ``with`` block use `MIISGibbs`, on whichever model it gets.

    This is for libraries that build their own model, such as Bambi, pymc-marketing and CausalPy.
    Variables with a step of their own, such as BART's, keep it, and so do those of a ``step=``
    that is passed. ``nuts_sampler=`` is overruled. Leaving the block undoes it all, after an error
    too. It holds for all threads of this process.

    Parameters
    ----------
    **options
        Those of `MIISGibbs`, with variables given by name. They overrule the ``target_accept`` and
        ``compile_kwargs`` of the call.

    Raises
    ------
    ValueError
        If an option is invalid or unknown.

    Examples
    --------
    >>> with miis.default_step():  # doctest: +SKIP
    ...     idata = bambi.Model("y ~ x + (1|site)", table).fit()
    """
    _check(options)
    step, sample, is_on = _registered_step(options), pm.sample, [True]
    redirected = _without_other_samplers(sample, is_on)
    # Of two steps that are ideal for a variable, PyMC takes the first.
    for registry in _compat.step_registries():
        registry.insert(0, step)
    pm.sample = redirected
    try:
        yield
    finally:
        is_on.clear()
        if pm.sample is redirected:
            pm.sample = sample
        # A plugin that was imported meanwhile may have replaced a list by a copy.
        for registry in _compat.step_registries():
            registry[:] = [x for x in registry if x is not step]
