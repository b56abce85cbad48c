"""Read any sampler's result as flat states of a model, if it has the model's variables and data."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace

from pymc_miis import _compat
from pymc_miis.density.opaque import BatchFunction
from pymc_miis.estimators.errors import plain_ess

FEWEST_DRAWS = 100
_MOST_RATED = 200  # elements


def refuse(reason: str, remedy: str = "Pass the model that was sampled.") -> NoReturn:
    raise ValueError(f"This result does not belong to the model: {reason}. {remedy}")


def group_of(idata: Any, name: str) -> xr.Dataset | None:
    if name not in getattr(idata, "children", idata):
        return None
    return idata[name].to_dataset() if isinstance(idata[name], xr.DataTree) else idata[name]


class Draws:
    """The draws are numbered chain by chain. Their states are made on demand, to spare memory.

    Attributes
    ----------
    numbers
        As (chain, draw).
    """

    def __init__(self, idata: Any, model: pm.Model) -> None:
        posterior = group_of(idata, "posterior") if hasattr(idata, "groups") else None
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise TypeError("The result has no posterior draws. Pass what pm.sample returned.")
        if not model.free_RVs:
            raise ValueError("The model has no unknowns. Its log evidence is model.logp().")
        self._model, self._values = model, [_drawn(posterior, x.name) for x in model.free_RVs]
        self._all_values = [
            _drawn(posterior, x.name) for x in model.unobserved_RVs if x.name in posterior
        ]
        self.numbers = _complete_draws(self._values)
        if self.numbers.size < FEWEST_DRAWS:
            raise ValueError(
                f"The result has {self.numbers.size} draws, which is too few to judge an error "
                f"from. Sample at least {FEWEST_DRAWS}."
            )
        self._check_shapes()
        _check_data(idata, model)
        inputs = [pt.TensorType(x.dtype, x.type.shape)(x.name) for x in model.free_RVs]
        graphs = [
            x if (own := model.rvs_to_transforms[x]) is None else own.forward(x, *x.owner.inputs)
            for x in model.free_RVs
        ]
        self._outputs = clone_replace(graphs, dict(zip(model.free_RVs, inputs, strict=True)))
        self._inputs, options = inputs, {"mode": _compat.interpreted_mode(self._outputs)}
        size = sum(np.size(x) for x in self.point(0).values())
        self._forward = BatchFunction(inputs, [True] * len(inputs), self._outputs, size, options)

    def _check_shapes(self) -> None:
        variables = self._model.free_RVs
        shapes = [x.type.shape for x in variables]
        if any(None in shape for shape in shapes):
            by_name = self._model.eval_rv_shapes()
            shapes = [by_name[x.name] for x in variables]
        for variable, values, shape in zip(variables, self._values, shapes, strict=True):
            if values.shape[2:] != (shape := tuple(map(int, shape))):
                refuse(f"its {variable.name!r} has the shape {values.shape[2:]}, and not {shape}")

    def _constrained(self, numbers: NDArray) -> list[NDArray]:
        places = np.unravel_index(numbers, self._values[0].shape[:2])
        return [x[places].astype(y.dtype) for x, y in zip(self._values, self._inputs, strict=True)]

    def point(self, place: int) -> dict[str, NDArray]:
        """Return a draw as one of PyMC's points."""
        given = (x[0] for x in self._constrained(self.numbers.reshape(-1)[place, None]))
        with np.errstate(all="ignore"):
            found = _compat.evaluate(self._outputs, dict(zip(self._inputs, given, strict=True)))
        keys = (self._model.rvs_to_values[x].name for x in self._model.free_RVs)
        return dict(zip(keys, found, strict=True))

    def states(self, numbers: NDArray) -> NDArray:
        """Return the unconstrained values as rows. One on the edge of its support is infinite."""
        return np.ascontiguousarray(self._forward(self._constrained(numbers.ravel()), []).T, float)

    @cached_property
    def efficiency(self) -> float:
        """The mean effective share of the draws, over all or some of the posterior's elements."""
        columns = [x.reshape(*x.shape[:2], -1) for x in self._all_values]
        spacing = -(-sum(x.shape[2] for x in columns) // _MOST_RATED)
        series = np.concatenate(
            [x[:, : self.numbers.shape[1], ::spacing] for x in columns], 2, dtype=float
        )
        return float(np.nanmean(plain_ess(np.moveaxis(series, 2, 0)))) / self.numbers.size

    def thinned(self, most: int) -> NDArray:
        """Return the numbers of about `most` evenly spaced draws, as (chain, draw)."""
        n_chains, length = self.numbers.shape
        return self.numbers[:, :: -(-length // max(most // n_chains, 4))]


def _drawn(posterior: xr.Dataset, name: str) -> NDArray:
    if name not in posterior:
        refuse(
            f"it has no draws of {name!r}",
            "Pass the model that was sampled, and keep all its free variables. With Bambi, that "
            "takes fit(omit_offsets=False) and Model(center_predictors=False).",
        )
    return posterior[name].transpose("chain", "draw", ...).values


def _complete_draws(values: list[NDArray]) -> NDArray:
    """Cut chains that were padded with NaN to the length of the shortest."""
    firsts = [x.reshape(*x.shape[:2], -1)[..., :1] for x in values]
    is_whole = ~np.isnan(np.concatenate(firsts, axis=2, dtype=float)).any(axis=2)
    numbers = np.arange(is_whole.size).reshape(is_whole.shape)
    return numbers[:, np.logical_and.accumulate(is_whole.all(axis=0))]


def _check_data(idata: Any, model: pm.Model) -> None:
    observed = group_of(idata, "observed_data") or xr.Dataset()
    constant = group_of(idata, "constant_data") or xr.Dataset()
    if extra := set(map(str, observed)) - set(model.named_vars):
        refuse(f"it has data for {min(extra)!r}, which the model lacks")
    pairs = [(x.name, observed, model.rvs_to_values[x]) for x in model.observed_RVs]
    pairs += [(x.name, constant, x) for x in model.data_vars]
    pairs = [x for x in pairs if x[0] in x[1]]
    for (name, group, _), own in zip(
        pairs, _compat.evaluate([x[2] for x in pairs], {}), strict=True
    ):
        stored = np.ravel(group[name].values)
        is_alike = stored.size == np.size(own) and stored.dtype.kind in "biuf"
        if not (is_alike and np.allclose(stored, np.ravel(own), 1e-6, 0, equal_nan=True)):
            refuse(
                f"its data for {name!r} differ from the model's",
                "Pass the model that was sampled, and undo any pm.set_data.",
            )
