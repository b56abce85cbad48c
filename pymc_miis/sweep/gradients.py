"""Record the zero-variance control variates (Mira, Solgi and Imparato, 2013) of one draw.

The stat "slope" is the gradient of the log density. "drift" is the gradient times a move's
covariance. "pull" is the change that such a product makes to the outputs that are affine in a
field: if the field is Gaussian, draw plus pull is its conditional mean. A covariance never reads
its own elements, so all three have mean zero. Elements that have failed the audit count as zero.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_miis.density.binding import Evaluation
from pymc_miis.native import batched
from pymc_miis.native.calls import Call, routine
from pymc_miis.native.structs import Floats, Places, Singles, Struct
from pymc_miis.samplers.base.gradient import GradientCache, Preconditioner
from pymc_miis.sweep.chain import Chain


def gradient_calls(chain: Chain) -> list[Call]:
    layout, stats, trusted = chain.sampler.layout, chain.writer.stats, chain.audit.trusted
    plans = {
        move: plan
        for team in chain.running_teams()
        for move, plan in zip(team.moves, team.candidate.moves, strict=True)
    }
    calls, pulling = [], []
    for gradient, move in chain.recorded_gradients():
        columns = np.flatnonzero(np.isin(layout.sloped, gradient.elements))
        plain = _Trusted(gradient, layout.sloped[columns], trusted, stats["slope"], columns)
        calls += [gradient.at_state, plain.copy]
        if (covariance := move.preconditioner) is None:
            continue
        if plans[move].pulled:
            calls += _product_calls(gradient, covariance, trusted)
            pulling.append(covariance)
        elif stats["drift"].size:
            calls += _product_calls(gradient, covariance, trusted)
            calls.append(_Drift(covariance, layout.drifting, stats["drift"]).write)
    return calls + _Pull(chain).calls(pulling) if pulling else calls


def _product_calls(
    gradient: GradientCache, covariance: Preconditioner, trusted: NDArray
) -> list[Call]:
    places = np.arange(len(covariance.elements))
    load = _Trusted(gradient, covariance.elements, trusted, covariance.vector, places)
    return [load.copy, *covariance.calls()]


class _Trusted(Struct):
    """Copies the gradient in some `elements` to `places` in `out`, or zero if one is untrusted."""

    _gradient: Floats
    _elements: Places
    _rows: Places
    _trusted: Floats
    _out: Floats
    _places: Places

    def __init__(
        self,
        gradient: GradientCache,
        elements: NDArray,
        trusted: NDArray,
        out: NDArray,
        places: NDArray,
    ) -> None:
        self._gradient, self._elements = gradient.at_draw, elements
        self._rows = np.searchsorted(gradient.elements, elements)
        self._trusted, self._out, self._places = trusted, out, places

    @routine
    def copy(self) -> int:
        for i in range(len(self._rows)):
            is_trusted = self._trusted[self._elements[i]] > 0
            self._out[self._places[i]] = self._gradient[self._rows[i]] if is_trusted else 0.0
        return 0


class _Drift(Struct):
    _product: Floats
    _drifts: Singles
    _columns: Places

    def __init__(self, covariance: Preconditioner, drifting: NDArray, drifts: NDArray) -> None:
        self._product, self._drifts = covariance.vector, drifts
        self._columns = np.searchsorted(drifting, covariance.elements)

    @routine
    def write(self) -> int:
        for i in range(len(self._columns)):
            self._drifts[self._columns[i]] = self._product[i]
        return 0


class _Share(Struct):
    """Adds one field's product to the shifted state. Fields that share an element average."""

    _product: Floats
    _elements: Places
    _shares: Floats
    _shifted: Floats

    def __init__(self, covariance: Preconditioner, n_fields: NDArray, shifted: NDArray) -> None:
        self._product, self._elements = covariance.vector, covariance.elements
        self._shares = 1 / n_fields[self._elements]
        self._shifted = shifted

    @routine
    def add(self) -> int:
        for i in range(len(self._elements)):
            self._shifted[self._elements[i]] += self._shares[i] * self._product[i]
        return 0


class _Pull(Struct):
    _state: Floats
    _shifted: Floats
    _before: Floats
    _after: Floats
    _pulls: Singles

    def __init__(self, chain: Chain) -> None:
        self._evaluator = chain.sampler.layout.pulled.values.evaluator
        self._state, self._shifted = chain.state, chain.state.copy()
        self._pulls = chain.writer.stats["pull"]
        self._before, self._after = np.zeros((2, len(self._pulls)))

    def calls(self, covariances: list[Preconditioner]) -> list[Call]:
        n_fields = np.bincount(np.concatenate([x.elements for x in covariances]))
        calls = [self._begin, *(_Share(x, n_fields, self._shifted).add for x in covariances)]
        for state, out in ((self._state, self._before), (self._shifted, self._after)):
            outputs = Evaluation(self._evaluator, state, np.zeros((0, 1)), out[:, None])
            calls.append(outputs.evaluate)
        return [*calls, self._write]

    @routine
    def _begin(self) -> int:
        batched.copy(self._shifted, self._state)
        return 0

    @routine
    def _write(self) -> int:
        for row in range(len(self._pulls)):
            self._pulls[row] = self._after[row] - self._before[row]
        return 0
