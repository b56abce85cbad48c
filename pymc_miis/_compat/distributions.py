"""The parts of PyMC's distributions."""

import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.distributions.multivariate import LKJCorrRV, _lkj_normalizing_constant, _LKJCholeskyCovRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.logprob.transforms import ChainedTransform, CircularTransform, Transform
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.tensor.random.type import RandomType

from pymc_miis._compat.ops import inner_graph


def is_circular(transform: Transform | None) -> bool:
    return isinstance(transform, CircularTransform)


def added_transforms(model: pm.Model, variable: Variable) -> list[Transform]:
    """List the parts of a variable's transform that its distribution would not have by default."""

    def parts(transform: Transform | None) -> list[Transform]:
        if isinstance(transform, ChainedTransform):
            return [part for x in transform.transform_list for part in parts(x)]
        return [] if transform is None else [transform]

    found = parts(model.rvs_to_transforms[variable])
    for default in parts(_default_transform(variable.owner.op, variable)):
        if found and type(found[0]) is type(default):
            found.pop(0)
    return found


def lkj_parameters(variable: Variable) -> list[Variable]:
    """Return n and eta, if the law is LKJ."""
    op = variable.owner.op
    is_lkj = isinstance(op, LKJCorrRV | _LKJCholeskyCovRV)
    return list(op.dist_params(variable.owner)[:2]) if is_lkj else []


def lkj_constant(n: int, eta: float) -> Variable:
    """Return what PyMC adds to an LKJ log density. In PyMC 5 its sign is wrong."""
    return _lkj_normalizing_constant(eta, n)


def is_parameter_check(op: Op) -> bool:
    return isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf


def truncation_bounds(variable: Variable) -> list[Variable] | None:
    """Return the lower and upper bound of a `pm.Truncated` variable, and None for any other."""
    return (
        variable.owner.inputs[-2:] if isinstance(variable.owner.op, pm.Truncated.rv_type) else None
    )


def is_custom(variable: Variable) -> bool:
    """Say whether `variable` is a `pm.CustomDist`."""
    return isinstance(_distribution_op(variable), CustomDistRV | CustomSymbolicDistRV)


def is_users_distribution(variable: Variable) -> bool:
    """Say whether the log density of `variable` was written by a user or by another package."""
    home = type(_distribution_op(variable)).__module__.partition(".")[0]
    return is_custom(variable) or home not in ("pymc", "pytensor")


def _distribution_op(variable: Variable) -> Op:
    return getattr(variable.owner.op, "core_op", variable.owner.op)


def is_draw(variable: Variable) -> bool:
    """Say whether `variable` comes straight from a distribution."""
    node = variable.owner
    if node is None or isinstance(variable.type, RandomType):
        return False
    return isinstance(node.op, MeasurableOp) or any(
        isinstance(x.type, RandomType) for x in node.inputs
    )


def defining_graph(variable: Variable) -> Variable | None:
    """Return the expression behind a censored or custom variable, or the law that one truncates."""
    node = variable.owner
    if isinstance(node.op, pm.Truncated.rv_type):
        return node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()
    if not isinstance(node.op, pm.Censored.rv_type | CustomSymbolicDistRV):
        return None
    inputs, outputs = inner_graph(node.op) or ([], [])
    return graph_replace(
        outputs[variable.index], dict(zip(inputs, node.inputs, strict=True)), strict=False
    )


def imputed_part(variable: Variable) -> list[Variable] | None:
    """Return the distribution and the mask of which `variable` is the missing part, if it is."""
    return variable.owner.inputs if isinstance(variable.owner.op, PartialObservedRV) else None
