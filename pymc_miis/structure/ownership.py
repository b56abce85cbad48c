"""Find the variables whose prior is not in their log density, but in a step of their own.

Such a variable, like a sum of trees, has a log density of zero as a placeholder. Sampling it by
that density would take it for flat. PyMC's own distributions all state their priors.
"""

import contextlib

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_miis import _compat


def owners(model: Model) -> dict[str, str]:
    """Map each variable that is left to another step to the reason.

    A step's claim on a variable with a real log density is only an offer to sample it.
    """
    found, steps = {}, _compat.other_step_classes()
    for variable in filter(_compat.is_users_distribution, model.free_RVs):
        claimant = next((x for x in steps if _claims(x, variable)), None)
        if claimant and _is_flat(model, variable, within_bounds=True):
            reason = f"has its prior in its own step, {claimant.__name__}, and not in its logp"
            found[variable.name] = reason
        elif not _compat.is_custom(variable) and lacks_prior(model, variable) and _draws(variable):
            reason = "can be drawn from but has a constant logp, so only its own step has its prior"
            found[variable.name] = reason
    for name, reason in list(found.items()):
        # What a hidden prior says of its parameters is missing from their conditionals too.
        behind = set(ancestors(model[name].owner.inputs, blockers=model.basic_RVs))
        for parent in (x for x in model.free_RVs if x in behind):
            found[parent.name] = f"is a parameter of {name!r}, which {reason}"
    return found


def lacks_prior(model: Model, variable: Variable) -> bool:
    """Say whether a user's distribution is flat, with no bounds or Potential that complete it."""
    if not _compat.is_users_distribution(variable) or model.rvs_to_transforms[variable]:
        return False
    is_completed = variable in ancestors(model.potentials, blockers=model.basic_RVs)
    return not is_completed and _is_flat(model, variable, within_bounds=False)


def is_flat_by_hand(model: Model, variable: Variable) -> bool:
    """Say whether a user's distribution has a log density that ignores its value."""
    return _compat.is_users_distribution(variable) and _is_flat(model, variable, False)


def _claims(step: type, variable: Variable) -> bool:
    """Say whether a step rates `variable` above an ordinary one: a general sampler does not."""
    kind = pm.Normal if np.dtype(variable.dtype).kind == "f" else pm.Poisson
    ordinary = kind.dist(1, shape=[length or 2 for length in variable.type.shape])
    return _competence(step, variable) > _competence(step, ordinary)


def _competence(step: type, variable: Variable) -> int:
    # A step may take `has_grad` or not, and may fail on a variable that it was not written for.
    for arguments in ((variable, True), (variable,)):
        with contextlib.suppress(Exception):
            return int(step.competence(*arguments))  # type: ignore[attr-defined]
    return 0


def _draws(variable: Variable) -> bool:
    """Say whether a distribution gives draws, which an improper one cannot."""
    try:
        _compat.evaluate([variable], {})
    except Exception:  # users' distributions say so in many ways
        return False
    return True


def _is_flat(model: Model, variable: Variable, within_bounds: bool) -> bool:
    """Say whether the log density ignores its value or, `within_bounds`, only rules some out."""
    value = model.rvs_to_values[variable]
    # A law of several variables, as pymc-extras' marginalize makes, may put all in one's term.
    joint = [x for x in model.basic_RVs if x.owner is variable.owner]
    try:
        waiting, seen = list(model.logp(joint, jacobian=False, sum=False)), set()
    except NotImplementedError:
        return True
    while waiting:
        if (part := waiting.pop()) is value:
            return False
        if part.owner is not None and part not in seen:
            seen.add(part)
            waiting += _inputs_that_matter(part, within_bounds)
    return True


def _inputs_that_matter(part: Variable, within_bounds: bool) -> list[Variable]:
    name, inputs = _compat.op_name(part.owner.op), part.owner.inputs
    if name in ("Shape", "Shape_i") or (name == "Mul" and 0 in map(_number, inputs)):
        return []
    is_bound = within_bounds and name == "Switch" and -np.inf in map(_number, inputs[1:])
    return inputs[1:] if name == "Second" or is_bound else inputs


def _number(variable: Variable) -> float | None:
    if not _compat.is_tensor(variable):
        return None
    found = pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False)
    return None if isinstance(found, Variable) else float(found)
