import numpy as np

from pymc_miis.density import memo
from pymc_miis.density.errors import ParticleError

SUM_OF_TWO = [memo.Output(0, np.arange(2), slice(0, 1))]


class Adder:
    """Adds the first two elements, and fails where the first is negative."""

    def __init__(self):
        self.memo, self.asked = memo.Memo(), []

    def _evaluate(self, states, failures):
        self.asked += states[:, 0].tolist()
        failures += [ParticleError(ValueError(), n) for n in np.flatnonzero(states[:, 0] < 0)]
        return states[:, :2].sum(axis=1)[None]

    def __call__(self, *states):
        values, failures = self.memo.values(SUM_OF_TWO, np.array(states, float), self._evaluate)
        return values[0].tolist(), [x.particle for x in failures]


def test_only_a_change_in_what_is_read_costs_a_call():
    add = Adder()
    assert add([1, 2, 0], [3, 4, 0], [1, 2, 5]) == ([3, 7, 3], [])
    assert add([3, 4, 9], [3, 5, 9]) == ([7, 8], [])
    assert add.asked == [1, 3, 3] and add.memo.n_calls == 3


def test_a_failure_is_remembered_too():
    add = Adder()
    assert add([-1, 0], [1, 0])[1] == [0]
    values, failed = add([1, 0], [-1, 0])
    assert failed == [1] and np.isnan(values[1]) and add.asked == [-1, 1]


def test_what_has_been_idle_for_longest_is_dropped(monkeypatch):
    monkeypatch.setattr(memo, "_MOST_BYTES", 3.5 * memo._ENTRY_BYTES)
    add = Adder()
    for first in (1, 2, 3, 1, 4, 1, 2):
        assert add([first, 1])[0] == [first + 1]
    assert add.asked == [1, 2, 3, 4, 2]
