"""Draw a chain of labels whole: filter forwards, then sample and smooth backwards."""

import math

import numpy as np

from pymc_miis.adaptation.costs import gradient_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.density.evaluator import Values
from pymc_miis.kernel import Cloud
from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import uniform
from pymc_miis.native.structs import Floats, Floats2, Floats3
from pymc_miis.samplers.discrete.enumeration import JointDraw

_LEAST_SHARE = 1e-200  # of a state; below it, only logarithms can tell what leads on from there


class ForwardBackward(JointDraw):
    """The cloud's groups are the labels in order. Their weights are the smoothed probabilities.

    `target` is that of every other label, which reads the same terms as the tables do.
    """

    _own: Floats2
    _pairs: Floats3
    _scaled_own: Floats2
    _scaled_pairs: Floats3
    _filtered: Floats2
    _back: Floats3  # the chance of each state, given the next one and the past
    unsaved = ("_own", "_pairs", "_scaled_own", "_scaled_pairs", "_filtered", "_back", "_found")

    def __init__(self, cloud: Cloud, target: Target, tables: Values) -> None:
        super().__init__(cloud, target)
        length, count = cloud.weights.shape
        self._found = found = np.zeros(tables.edges[-1])
        self._own = found[: length * count].reshape(length, count)
        self._pairs = found[length * count :].reshape(length - 1, count, count)
        self._scaled_own, self._filtered = np.zeros((2, length, count))
        self._scaled_pairs, self._back = np.zeros((2, length - 1, count, count))
        self._cost = tables.evaluator.cost
        self._tabulate = Evaluation(tables.evaluator, cloud.state, np.zeros((0, 1)), found[:, None])

    def drawing_calls(self) -> list[Call]:
        return [self._tabulate.evaluate, self._draw]

    def verify(self) -> bool:
        return self.verify_at(self.cloud.points[::2].copy())

    def cost(self) -> float:
        return gradient_cost(self._cost) + 5 * self._back.size

    @routine
    def _draw(self) -> int:
        if not _filter(self):
            _filter_in_logs(self)
        cloud, back, smoothed = self.cloud, self._back, self.cloud.log_density
        length, count = smoothed.shape
        for k in range(count):
            smoothed[length - 1, k] = self._filtered[length - 1, k]
        cloud.pick[length - 1] = _choose(smoothed[length - 1], uniform(cloud.random))
        for t in range(length - 2, -1, -1):
            cloud.pick[t] = _choose(back[t, cloud.pick[t + 1]], uniform(cloud.random))
            for j in range(count):
                total = 0.0
                for k in range(count):
                    total += smoothed[t + 1, k] * back[t, k, j]
                smoothed[t, j] = total
        return 0


@inner
def _choose(chances: Floats, place: float) -> int:
    chosen, passed = 0, 0.0
    for k in range(len(chances)):
        chosen = k if (chances[k] > 0) & (passed <= place) else chosen
        passed += chances[k]
    return chosen


@inner
def _exponentials(logs: Floats2, out: Floats2) -> None:
    for row in range(len(logs)):
        top = logs[row, 0]
        for k in range(logs.shape[1]):
            top = max(top, logs[row, k])
        for k in range(logs.shape[1]):
            out[row, k] = logs[row, k] - top
    exp_in_place(out)


@inner
def _filter(path: ForwardBackward) -> bool:
    """Filter with probabilities, and say whether every state stayed clear of underflow."""
    own, pairs, filtered, back = path._scaled_own, path._scaled_pairs, path._filtered, path._back
    (length, count), is_safe = own.shape, True
    _exponentials(path._own, own)
    _exponentials(path._pairs.reshape(length - 1, -1), pairs.reshape(length - 1, -1))
    for t in range(length):
        total = 0.0
        for k in range(count):
            reached = 0.0 if t else 1.0
            for j in range(count if t else 0):
                back[t - 1, k, j] = filtered[t - 1, j] * pairs[t - 1, j, k]
                reached += back[t - 1, k, j]
            inverse = 1 / reached
            for j in range(count if t else 0):
                back[t - 1, k, j] *= inverse
            filtered[t, k] = reached * own[t, k]
            total += filtered[t, k]
            is_safe &= filtered[t, k] > _LEAST_SHARE
        # Dividing at each step would hold up the next.
        for k in range(0 if 1e-20 < total < 1e20 and t < length - 1 else count):
            filtered[t, k] /= total
    return is_safe


@inner
def _filter_in_logs(path: ForwardBackward) -> None:
    own, pairs, logs, back = path._own, path._pairs, path._filtered, path._back
    length, count = own.shape
    for t in range(length):
        for k in range(count):
            logs[t, k] = own[t, k]
            if t:
                for j in range(count):
                    back[t - 1, k, j] = logs[t - 1, j] + pairs[t - 1, j, k]
                logs[t, k] += _normalise(back[t - 1, k])
    _normalise(logs[length - 1])


@inner
def _normalise(values: Floats) -> float:
    """Turn logarithms into probabilities, and return the logarithm of their sum."""
    top, total = values[0], 0.0
    for k in range(len(values)):
        top = max(top, values[k])
    for k in range(len(values)):
        values[k] = math.exp(values[k] - top)
        total += values[k]
    for k in range(len(values)):
        values[k] /= total
    return top + math.log(total)
