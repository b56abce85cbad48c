"""Carry the variables' own controls over to a function of them, by the chain rule.

A control c of the variables x becomes the derivative of f along c. That is linear in c, so it has
mean zero wherever the derivative is taken, if that place knows nothing of c. Arrays have the axes
(chain, draw, element).
"""

import contextlib
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_miis.estimators.gradients import GradientControls
from pymc_miis.record.reader import Record, StepRecord

# Evaluates the function at some values of the variables that it reads.
AtValues = Callable[[Mapping[str, NDArray]], NDArray]

_STEP = 1e-4  # in sds
_LARGEST_BEND = 1e-3  # of a derivative, between two lengths of step


def _given_by_pull(record: Record, step: StepRecord) -> set[str]:
    """Name the variables given which a field's pull still has mean zero.

    They lie outside every field, and have not moved since the gradient was taken.
    """
    names, is_late = set[str](), False
    for block in step.blocks:
        # Labels may have been summed out of the gradient, which is then taken before their block.
        is_late |= (traits := block.header.traits).discrete and not traits.switching
        if not is_late or (block.is_joint.all() and not traits.discrete):
            names |= set(block.header.variables)
    names -= {*step.header.pulled, *step.header.exposed}
    return {name for name in names if record.is_verified(name)}


def _directions(
    record: Record, gradients: Sequence[GradientControls], names: Collection[str]
) -> Iterator[tuple[dict[str, NDArray], set[str]]]:
    """Yield each kind of control's part for each variable, and what it may be taken given."""
    for gradient in gradients:
        parts = {name: dict(gradient.of_variable(name)) for name in names}
        for stat in ("pull", "drift", "slope"):
            given = _given_by_pull(record, gradient.step) if stat == "pull" else set()
            yield {name: x[stat] for name, x in parts.items() if stat in x}, given
    for block in record.blocks:
        if block.header.store != "particles":
            stored = [x for x in names if x in block.header.outputs and record.is_verified(x)]
            means = {x: block.output("mean", x) for x in stored}
            yield {x: means[x] - _flat(record, x) for x in stored}, set()


def _flat(record: Record, name: str) -> NDArray:
    draws = record.draws(name).values
    return draws.reshape(*draws.shape[:2], -1)


def _derivative(
    evaluate: AtValues, place: Mapping[str, NDArray], steps: Mapping[str, NDArray]
) -> NDArray:
    """Return central differences, or zero for an output that is not smooth there."""

    def difference(length: float) -> NDArray:
        ahead, behind = (
            evaluate({x: place[x] + sign * steps[x] if x in steps else place[x] for x in place})
            for sign in (length, -length)
        )
        return (ahead - behind) / (2 * length)

    short, long = difference(1.0), difference(3.0)
    is_smooth = np.abs(short - long).max(axis=(0, 1)) < _LARGEST_BEND * short.std(axis=(0, 1))
    return np.where(is_smooth, short, 0.0)


@np.errstate(all="ignore")
def carried_controls(
    record: Record,
    gradients: Sequence[GradientControls],
    names: Collection[str],
    evaluate: AtValues,
) -> list[NDArray]:
    """Return each kind of control that the variables `names` have, as one of the function."""
    draws = {name: _flat(record, name) for name in names if record.draws(name).dtype.kind in "biuf"}
    reals = {name: x.astype(float, copy=False) for name, x in draws.items() if x.dtype.kind == "f"}
    centre = {name: x.mean(axis=(0, 1)) for name, x in reals.items()}
    centre |= {
        name: np.quantile(x.astype(int), 0.5, axis=(0, 1), method="lower").astype(x.dtype)
        for name, x in draws.items()
        if name not in reals
    }
    found = []
    for parts, given in _directions(record, gradients, reals):
        parts = {x: part.astype(float) for x, part in parts.items() if part.shape == draws[x].shape}
        sizes = [(part.std(axis=(0, 1)) / reals[x].std(axis=(0, 1))) for x, part in parts.items()]
        largest = max((np.max(x, where=np.isfinite(x), initial=0.0) for x in sizes), default=0.0)
        if largest > 0:
            place = {
                x: reals.get(x, draws[x])
                if x in given
                else np.broadcast_to(centre[x], draws[x].shape)
                for x in draws
            }
            steps = {name: part * (_STEP / largest) for name, part in parts.items()}
            # A user's function may refuse values that are no draw, and then gains nothing here.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                found.append(_derivative(evaluate, place, steps) * (largest / _STEP))
    return found
