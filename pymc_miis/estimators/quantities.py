"""The draws of a variable or of a user's function, with its weighted mean in each block."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_miis.estimators.chain_rule import AtValues
from pymc_miis.estimators.conditional import (
    AtParticles,
    BlockMean,
    block_mean,
    joint_mean,
    marginal_mean,
)
from pymc_miis.estimators.unseen import beyond_draws
from pymc_miis.record.reader import BlockRecord, Record

Function = Callable[[Mapping[str, xr.DataArray]], Any]


@dataclass
class Quantity:
    name: str
    draws: xr.DataArray
    means: list[BlockMean] = field(default_factory=list)
    obstacle: str | None = None  # why a block that moves it has no weighted mean
    may_be_stuck: bool = False  # whether constant draws would be a reason for doubt
    variable: str | None = None  # the posterior's variable that it is, unless it is a function
    is_free: bool = False  # a block's own variable, which unlike a function of it cannot jump
    is_gaussian: bool = False  # as the graph proves
    # By block, what particles outside the draws' range add to the mean, and then to the variance.
    beyond: dict[int, NDArray] = field(default_factory=dict)
    # The means of particles that may describe something else by now, such as other elements.
    hints: list[BlockMean] = field(default_factory=list)
    # Of a function: the variables that it reads, and itself at other values of them.
    inputs: tuple[str, ...] = ()
    at_values: AtValues | None = None

    @cached_property
    def flat(self) -> NDArray:
        return _flat(self.draws.values)

    @property
    def missing_rao_blackwell(self) -> str | None:
        """Why there is no such estimate, although a block moves the quantity."""
        return None if self.means + self.hints else self.obstacle

    def add(self, mean: BlockMean, is_changed: bool) -> None:
        """Take a block's mean. It is only a hint if what it reads `is_changed` since sampling."""
        (self.hints if is_changed else self.means).append(mean)


def _flat(array: NDArray) -> NDArray:
    return array.reshape(*array.shape[:2], int(np.prod(array.shape[2:])))


def _gather(values: NDArray, index: NDArray, groups: NDArray) -> NDArray:
    """Take from (chain, draw, element, particle) the particle `index` of each element's group."""
    return np.take_along_axis(values, index[:, :, groups, None], axis=3)[..., 0]


def _unstored(name: str) -> str:
    return (
        f"{name!r} was not stored with each particle, being large, costly or a mix of groups. "
        'Write it as a function f of the free variables, or use method="cv"'
    )


def _obstacle(record: Record, block: BlockRecord, name: str) -> str | None:
    """Say why `name` cannot be set to each of the block's particles, if it cannot."""
    header = block.header
    if header.store != "particles":
        return (
            f"the block of {', '.join(header.variables)} stored only moments. "
            'Sample with store="particles", or use method="cv"'
        )
    shape = header.outputs.get(name, header.context.get(name))
    if name in header.unstored:
        return _unstored(name)
    if shape is None:
        return (
            f"{name!r} was not stored as it stood when {', '.join(header.variables)} moved. "
            'Sample with store="particles" and read only free variables, or use method="cv"'
        )
    if not record.same_shape(name, shape):
        return f'{name!r} has changed its shape since sampling. Use method="cv"'
    return None


def of_variable(record: Record, name: str, with_means: bool = True) -> Quantity:
    quantity = Quantity(name, record.draws(name), variable=name)
    owners = [block for block in record.blocks if name in block.header.variables]
    quantity.is_free = bool(owners)
    quantity.may_be_stuck = any(block.may_be_trapped for block in owners)
    is_proved = any(name in step.header.gaussian for step in record.steps)
    quantity.is_gaussian = is_proved and record.is_verified(name)
    for number, block in enumerate(record.blocks):
        header = block.header
        if name in header.unstored:
            quantity.obstacle = _unstored(name)
        if name not in header.outputs:
            continue
        direct = record.is_verified(name)
        if header.store == "particles" and record.same_shape(name, header.outputs[name]):
            values, groups, weights = (
                block.output("value", name),
                block.groups(name),
                block["weight"],
            )
            if direct:
                quantity.beyond[number] = beyond_draws(values, weights, groups, quantity.flat)
            if with_means:
                weights = weights[:, :, groups] if header.n_groups > 1 else weights
                mean = np.einsum("...n,...n->...", values, weights)
                variance = np.einsum("...n,...n->...", (values - mean[..., None]) ** 2, weights)
                picked = _gather(values, block["pick"], groups)
                is_changed = record.is_changed(name, block.step)
                quantity.add(BlockMean(number, mean, picked, direct, variance), is_changed)
        elif not direct:
            quantity.obstacle = (
                f"the posterior's {name!r} is no longer what the step left: a later step, a "
                'selection or a library has changed it. Use method="cv"'
            )
        elif with_means:
            mean, variance = block.output("mean", name), block.output("variance", name)
            quantity.means.append(BlockMean(number, mean, quantity.flat, True, variance))
    return quantity


class _Reader(Mapping[str, xr.DataArray]):
    """The posterior, with some arrays replaced. It notes what a function reads."""

    def __init__(self, record: Record, replace: Callable[[str], NDArray] | None = None) -> None:
        self._record, self._replace = record, replace
        self.read: dict[str, xr.DataArray] = {}

    def __getitem__(self, name: str) -> xr.DataArray:
        if name not in self.read:
            draws = self._record.draws(name)
            if self._replace is not None:
                draws = draws.copy(deep=False, data=self._replace(name).reshape(draws.shape))
            self.read[name] = draws
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        return map(str, self._record.posterior.data_vars)

    def __len__(self) -> int:
        return len(self._record.posterior.data_vars)


def _labelled(name: str, result: Any, record: Record) -> xr.DataArray:
    sizes = tuple(record.posterior.sizes[dim] for dim in ("chain", "draw"))
    if not isinstance(result, xr.DataArray) and np.shape(result)[:2] == sizes:
        extra = [f"{name}_dim_{axis}" for axis in range(np.ndim(result) - 2)]
        result = xr.DataArray(result, dims=["chain", "draw", *extra])
    found = tuple(getattr(result, "sizes", {}).get(dim) for dim in ("chain", "draw"))
    if found != sizes or result.dtype.kind not in "biuf":
        raise ValueError(
            f"The function {name!r} must return real numbers for every chain and draw. "
            'Reduce over the model\'s own dims only, as in p["x"].sum("x_dim_0").'
        )
    return result.transpose("chain", "draw", ...)


def of_function(record: Record, name: str, function: Function, with_means: bool = True) -> Quantity:
    reader = _Reader(record)
    result = function(reader)
    for source, draws in reader.read.items():
        if result is draws:
            variable = of_variable(record, source, with_means)
            variable.name = name
            return variable
    quantity = Quantity(name, _labelled(name, result, record))
    if quantity.flat.dtype.kind == "f":
        quantity.inputs = tuple(reader.read)
        quantity.at_values = lambda values: _evaluate(record, name, function, values.__getitem__)
    checked = {
        x for block in record.blocks if not block.may_be_trapped for x in block.header.variables
    }
    quantity.may_be_stuck = quantity.draws.dtype.kind == "b" and not checked >= set(reader.read)
    for number, block in enumerate(record.blocks if with_means else ()):
        header = block.header
        moved = [x for x in reader.read if x in header.outputs or x in header.unstored]
        obstacles = [x for source in reader.read if (x := _obstacle(record, block, source))]
        if moved and obstacles:
            quantity.obstacle = obstacles[0]
        elif moved:
            evaluate = _with_excess(_at_particles(record, block, name, function), quantity.flat)
            alone = all(source in header.outputs for source in reader.read)
            both, picked = _weighted_mean(block, evaluate, alone)
            (mean, excess), picked = np.split(both, 2, axis=2), np.split(picked, 2, axis=2)[0]
            direct = all(map(record.is_verified, reader.read))
            is_changed = any(record.is_changed(source, block.step) for source in reader.read)
            quantity.add(BlockMean(number, mean, picked, direct), is_changed)
            if direct:
                quantity.beyond[number] = np.nan_to_num(
                    excess.mean(axis=(0, 1)), posinf=0, neginf=0
                )[None]
    return quantity


def _weighted_mean(
    block: BlockRecord, evaluate: AtParticles, alone: bool
) -> tuple[NDArray, NDArray]:
    """Return a function's weighted mean and picked value. If `alone`, it reads only this block."""
    pick, slot = (block[stat].astype(np.int64) for stat in ("pick", "slot"))
    weights, joint = block["weight"], block.is_joint[..., None]
    mean = picked = evaluate(pick) if joint.all() else None
    if block.header.traits.drawn_jointly:
        mean, picked = marginal_mean(evaluate, weights, pick), evaluate(pick)
    if mean is None or picked is None:
        mean, picked = block_mean(evaluate, weights, pick, slot, block.colours)
    if joint.any():
        # Other variables moved with each particle, and the context has only the picked.
        picked = np.where(joint, evaluate(pick), picked)
        mean = np.where(joint, joint_mean(evaluate, weights) if alone else picked, mean)
    return mean, picked


def _with_excess(evaluate: AtParticles, draws: NDArray) -> AtParticles:
    """Follow a function's outputs by how far each lies outside the range of its draws."""
    low, high = draws.min(axis=(0, 1)), draws.max(axis=(0, 1))

    def both(index: NDArray) -> NDArray:
        values = evaluate(index)
        with np.errstate(invalid="ignore"):
            return np.concatenate([values, values - np.clip(values, low, high)], axis=2)

    return both


def _at_particles(record: Record, block: BlockRecord, name: str, function: Function) -> AtParticles:
    def evaluate(index: NDArray) -> NDArray:
        def replace(source: str) -> NDArray:
            # The other variables are as they stood at this update, not as they were recorded.
            if source in block.header.context:
                return block.context(source)
            return _gather(block.output("value", source), index, block.groups(source))

        def typed(source: str) -> NDArray:
            return replace(source).astype(record.draws(source).dtype, copy=False)

        return _evaluate(record, name, function, typed)

    return evaluate


def _evaluate(
    record: Record, name: str, function: Function, replace: Callable[[str], NDArray]
) -> NDArray:
    result = _labelled(name, function(_Reader(record, replace)), record)
    return _flat(result.values).astype(np.float64)
