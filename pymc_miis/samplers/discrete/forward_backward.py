"""Forward filtering, backward sampling (Carter and Kohn, 1994; Chib, 1996) of a chain of labels.

With the tables own_t(k) and pair_t(j, k) of log densities, and the forward messages f_t::

    f_{t+1}(k) = own_{t+1}(k) + log sum_j exp(f_t(j) + pair_t(j, k))
    P(z_t = j | z_{t+1} = k, past)  is proportional to  exp(f_t(j) + pair_t(j, k))

The messages come from the same graph that sums the labels out, in `marginal_model`.
"""

import numpy as np

from pymc_miis.adaptation.costs import gradient_cost
from pymc_miis.density.binding import Evaluation
from pymc_miis.density.conditional import Target
from pymc_miis.density.evaluator import Values
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.arrays import exp_in_place
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.random import categorical, uniform
from pymc_miis.native.structs import Floats2, Floats3
from pymc_miis.samplers.discrete.enumeration import JointDraw


class ForwardBackward(JointDraw):
    """The cloud's groups are the labels in order. Their weights are the smoothed probabilities.

    `tables` gives the forward messages and then the pairs' table. `target` is that of every other
    label, which reads the same terms.
    """

    _forward: Floats2
    _pairs: Floats3
    _backward: Floats3  # the chance of each state, given the next one and the past
    unsaved = ("_forward", "_pairs", "_backward")

    def __init__(self, cloud: Cloud, target: Target, tables: Values) -> None:
        super().__init__(cloud, target)
        length, count = cloud.weights.shape
        found = np.zeros(tables.edges[-1])
        self._forward = found[: length * count].reshape(length, count)
        self._pairs = found[length * count :].reshape(length - 1, count, count)
        self._backward = np.zeros_like(self._pairs)
        self._units = tables.evaluator.cost
        self._filter = Evaluation(tables.evaluator, cloud.state, np.zeros((0, 1)), found[:, None])

    def drawing_calls(self) -> list[Call]:
        return [self._filter.evaluate, self._sample_backwards]

    def verify(self) -> bool:
        return self.verify_at(self.cloud.points[::2].copy())

    def cost(self) -> float:
        return gradient_cost(self._units) + 5 * self._backward.size

    @routine
    def _sample_backwards(self) -> int:
        cloud, backward, smoothed = self.cloud, self._backward, self.cloud.log_density
        length, count = smoothed.shape
        for t in range(length - 1):
            for k in range(count):
                for j in range(count):
                    backward[t, k, j] = self._forward[t, j] + self._pairs[t, j, k]
        _softmax(backward.reshape(-1, count))
        batched.copy(smoothed[length - 1], self._forward[length - 1])
        _softmax(smoothed[length - 1 :])
        cloud.pick[length - 1] = categorical(smoothed[length - 1], uniform(cloud.random))
        for t in range(length - 2, -1, -1):
            cloud.pick[t] = categorical(backward[t, cloud.pick[t + 1]], uniform(cloud.random))
            for j in range(count):
                total = 0.0
                for k in range(count):
                    total += smoothed[t + 1, k] * backward[t, k, j]
                smoothed[t, j] = total
        return 0


@inner
def _softmax(rows: Floats2) -> None:
    """Turn each row of logarithms into probabilities, in place."""
    n_rows, count = rows.shape
    for row in range(n_rows):
        top = rows[row, 0]
        for k in range(count):
            top = max(top, rows[row, k])
        for k in range(count):
            rows[row, k] -= top
    exp_in_place(rows)
    for row in range(n_rows):
        total = 0.0
        for k in range(count):
            total += rows[row, k]
        for k in range(count):
            rows[row, k] /= total
