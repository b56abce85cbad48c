"""Copy a step so that it still belongs to a model that is copied along with it.

A step travels as bytes from our own pickler, since PyMC's would look for a notebook's `wrap_py` Op
by name, and plain pickle can take no model. Those bytes leave out the *links*: the value variables,
which PyMC knows by identity, and the data, which `pm.set_data` changes. The caller's pickler takes
them, so they are the very objects of a model that it takes too, in either order.
"""

import copy
import pickle
from typing import Any, NamedTuple

import cloudpickle
from pymc.model import Model
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

from pymc_miis.density import pickling


class _Awkward:
    """Holds a variable that plain pickle cannot take, such as one with an interval transform."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable

    def __reduce__(self) -> tuple[Any, ...]:
        return _Awkward._load, (cloudpickle.dumps(self.variable),)

    @staticmethod
    def _load(payload: bytes) -> "_Awkward":
        return _Awkward(pickle.loads(payload))


cloudpickle.Pickler.dispatch_table[_Awkward] = lambda held: (_Awkward, (held.variable,))


def _wrapped(variable: Variable) -> Variable | _Awkward:
    try:
        pickle.dumps(variable)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _Awkward(variable)
    return variable


class Parcel(NamedTuple):
    payload: bytes
    links: list[Variable | _Awkward]

    def unpack(self) -> dict[str, Any]:
        links = [x.variable if isinstance(x, _Awkward) else x for x in self.links]
        return pickling.loads(self.payload, links)


def _dumps(state: dict[str, Any], model: Model) -> tuple[bytes, list[Variable]]:
    values = set(map(id, model.value_vars))

    def is_link(value: object) -> bool:
        is_data = isinstance(value, SharedVariable) and hasattr(value.type, "dtype")
        return is_data or id(value) in values

    return pickling.dumps_apart(state, is_link)


def pack(state: dict[str, Any], model: Model) -> Parcel:
    payload, links = _dumps(state, model)
    return Parcel(payload, [_wrapped(x) for x in links])


def deep_copy(state: dict[str, Any], model: Model, memo: dict[int, Any]) -> dict[str, Any]:
    """Link the copy to the model's deep copy, a clone that shares only names with the original."""
    clone = copy.deepcopy(model, memo)
    twins = {model.rvs_to_values[x]: clone.rvs_to_values[clone[x.name]] for x in model.free_RVs}
    twins |= {x: clone[name] for name, x in model.named_vars.items() if name in clone.named_vars}
    twins |= {x: clone.dim_lengths[name] for name, x in model.dim_lengths.items()}
    payload, links = _dumps(state, model)
    return pickling.loads(payload, [twins[x] if x in twins else copy.deepcopy(x) for x in links])
