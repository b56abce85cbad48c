"""Write one draw's stats, from compiled code, into one buffer."""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.binding import Evaluation
from pymc_miis.density.evaluator import Values
from pymc_miis.kernel import Cloud
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, inner, routine
from pymc_miis.native.structs import Bytes2, Flags, Floats, Floats2, Ints, Places, Singles, Struct
from pymc_miis.record import format as record
from pymc_miis.sweep.controls import Layout
from pymc_miis.sweep.recorder import Recorder


def _at_state(values: Values, state: NDArray, out: NDArray) -> list[Call]:
    if not out.size:
        return []
    return [Evaluation(values.evaluator, state, np.zeros((0, 1)), out[:, None]).evaluate]


def _as_bytes(array: NDArray) -> NDArray:
    return array.reshape(-1, 1).view(np.uint8)


@inner
def _put(out: Bytes2, place: int, value: int) -> None:
    """Store an integer in however few bytes the stat has for it, lowest first."""
    for byte in range(out.shape[1]):
        out[place, byte] = value >> 8 * byte & 255


class _MoveWriter(Struct):
    """Records a move's groups, which are those from `first` on in a block.

    A joint move has one group, which stands for all of the block's.
    """

    _cloud: Cloud
    _first: int
    _n_groups: int
    _rows: Places
    _group: Places  # the cloud's, for each of the rows
    values: Floats2
    moved: Flags
    ess: Singles
    mean: Floats
    sd: Singles
    value: Floats2
    integer_value: Bytes2
    weight: Floats2
    slot: Bytes2
    pick: Bytes2

    def __init__(
        self, cloud: Cloud, groups: range, rows: NDArray, group: NDArray, stats: dict[str, NDArray]
    ) -> None:
        self._cloud, self._first, self._n_groups, self._rows = (
            cloud,
            groups.start,
            len(groups),
            rows,
        )
        self._group = np.minimum(group - groups.start, len(cloud.weights) - 1)
        self.values = np.zeros((len(rows), cloud.weights.shape[1]))
        for name, array in stats.items():
            if array.dtype.kind == "i":
                name, array = name.replace("value", "integer_value"), _as_bytes(array)
            setattr(self, name, array.view(bool) if name == "moved" else array)

    @routine
    def health(self) -> int:
        cloud, moved, ess = self._cloud, self.moved[self._first :], self.ess[self._first :]
        for group in range(self._n_groups):
            mine = np.uint64(min(group, len(cloud.moved) - 1))
            moved[group], ess[group] = cloud.moved[mine], cloud.weight_ess[mine]
        return 0

    @routine
    def moments(self) -> int:
        values, weights, means, sds = self.values, self._cloud.weights, self.mean, self.sd
        for row in range(len(values)):
            mine, mean, variance = self._group[row], 0.0, 0.0
            for n in range(values.shape[1]):
                mean += weights[mine, n] * values[row, n]
            for n in range(values.shape[1]):
                variance += weights[mine, n] * (values[row, n] - mean) ** 2
            means[self._rows[row]], sds[self._rows[row]] = mean, np.sqrt(variance)
        return 0

    @routine
    def particles(self) -> int:
        cloud, values, weight, value = self._cloud, self.values, self.weight, self.value
        count, given, in_full = weight.shape[1], values.shape[1], self.integer_value
        for group in range(self._n_groups):
            mine, place = min(group, len(cloud.weights) - 1), self._first + group
            batched.clear(weight[place][given:])
            batched.copy(weight[place][:given], cloud.weights[mine])
            _put(self.slot, place, cloud.slot[mine])
            _put(self.pick, place, cloud.pick[mine])
        for row in range(len(values)):
            place, retained = self._rows[row], values[row, cloud.slot[self._group[row]]]
            for n in range(count if len(value) else 0):
                value[place, n] = values[row, n] if n < given else retained
            for n in range(0 if len(value) else count):
                _put(in_full, place * count + n, int(values[row, n]))
        return 0


class _BlockWriter(Struct):
    """Sums up a block's health."""

    _moved: Flags
    _ess: Singles
    _move_rate: Floats
    _weight_ess: Floats
    _invalid: Ints
    _cloud: Cloud

    def __init__(self, stats: dict[str, NDArray], number: int, cloud: Cloud) -> None:
        moved, self._ess = (stats[record.block_stat(number, x)] for x in ("moved", "ess"))
        self._moved = moved.view(bool)
        self._move_rate, self._weight_ess = (
            stats["move_rate"][number:],
            stats["weight_ess"][number:],
        )
        self._invalid, self._cloud = stats["invalid"][number:], cloud

    @routine
    def tally(self) -> int:
        self._invalid[0] += self._cloud.n_invalid
        return 0

    @routine
    def average(self) -> int:
        moved, ess, n_moved, total = self._moved, self._ess, 0, 0.0
        for group in range(len(moved)):
            n_moved, total = n_moved + moved[group], total + ess[group]
        self._move_rate[0], self._weight_ess[0] = n_moved / len(moved), total / len(moved)
        return 0


class Writer(Struct):
    """The stats of one chain's current draw. `stats` has a view of the buffer for each."""

    diverging: Flags
    _state: Floats
    _features: Floats
    _controls: Floats
    _invalid: Ints
    _values: Places
    _outputs: Floats
    _output_starts: Ints
    _checksum_weights: Floats
    _checksums: Floats

    def __init__(self, recorder: Recorder, layout: Layout, state: NDArray) -> None:
        self._recorder, self._buffer = recorder, np.zeros(recorder.dtype.itemsize, np.uint8)
        row = self._buffer.view(recorder.dtype).reshape(())
        self.stats = stats = {name: row[name] for name in recorder.dtype.names or ()}
        stats["header"][...] = recorder.text
        self._keys = [(key, key.removeprefix(recorder.prefix)) for key in recorder.specification]
        self.moved = [stats[record.block_stat(x, "moved")] for x in range(len(recorder.blocks))]
        self._state, self._values = state, layout.values
        self._features, self._controls = stats["feature"], stats["control"]
        self._invalid = stats["invalid"]
        self.diverging = stats[record.DIVERGING].reshape(-1)
        self._checksum_weights, self._checksums = recorder.checksum_weights, stats["checksum"]
        self._output_starts = recorder.final.edges
        self._outputs = np.zeros(self._output_starts[-1])

    def expect(self, particles: bool, gradients: bool) -> None:
        """Note which stats the coming draws fill."""
        idle = () if gradients else ("slope", "drift", "pull")
        health = (
            "header",
            record.DIVERGING,
            "move_rate",
            "weight_ess",
            "invalid",
            "rejected",
            "calls",
            "joint",
            "moved",
            "ess",
        )
        self._filled = {
            key: self.stats[name]
            for key, name in self._keys
            if name not in idle and (particles or name.endswith(health))
        }

    def snapshot(self, is_kept: bool) -> dict[str, NDArray]:
        """Return the stats by their full names.

        Unless the caller keeps them, they are views that the next draw overwrites, and those that
        are zero throughout are left out.
        """
        if not is_kept:
            return self._filled.copy()
        row = self._buffer.copy().view(self._recorder.dtype)[0]
        return {key: row[name] for key, name in self._keys}

    def move_calls(
        self, number: int, cloud: Cloud, groups: range, in_full: bool
    ) -> tuple[list[Call], bool]:
        """Return what records a move of some groups of a block, and whether a thread may run it.

        That is their health or, if `in_full`, their particles too.
        """
        block = self._recorder.blocks[number]
        names = block.specification.keys() - {"trap", "context"}
        stats = {name: self.stats[record.block_stat(number, name)] for name in names}
        rows = np.flatnonzero((block.group >= groups.start) & (block.group < groups.stop) & in_full)
        writer = _MoveWriter(cloud, groups, rows, block.group[rows], stats)
        if not in_full or not block.group.size:
            return [writer.health], True
        outputs = block.outputs(cloud.elements.reshape(-1).astype(int), rows)
        points = cloud.points.reshape(cloud.elements.size, -1)
        evaluate = Evaluation(outputs, self._state, points, writer.values).evaluate
        store = writer.particles if block.keeps_particles else writer.moments
        return [writer.health, evaluate, store], outputs.native is not None

    def block_calls(self, number: int, clouds: list[Cloud], in_full: bool) -> list[Call]:
        """Return what completes a block's record, once its moves have been recorded."""
        writers = [_BlockWriter(self.stats, number, cloud) for cloud in clouds]
        calls = [*(writer.tally for writer in writers), writers[0].average]
        if (
            in_full
            and (context := self.stats.get(record.block_stat(number, "context"))) is not None
        ):
            calls += _at_state(self._recorder.blocks[number].context, self._state, context)
        return calls

    def closing_calls(self) -> list[Call]:
        return [*_at_state(self._recorder.final, self._state, self._outputs), self._finish]

    @routine
    def begin(self) -> int:
        batched.clear(self._features)
        batched.clear(self._controls)
        for number in range(len(self._invalid)):
            self._invalid[number] = 0
        for number in range(len(self.diverging)):
            self.diverging[number] = False
        return 0

    @routine
    def _finish(self) -> int:
        edges, count = self._output_starts, len(self._values)
        for number in range(len(self._checksums)):
            rows = slice(edges[number], edges[number + 1])
            self._checksums[number] = batched.dot(self._outputs[rows], self._checksum_weights[rows])
        for column in range(count):
            value = self._state[self._values[column]]
            self._features[column], self._features[count + column] = value, value**2
        return 0
