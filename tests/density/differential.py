"""Compare our densities and gradients with PyMC's own, in the bulk and far in the tails.

It covers every distribution that PyMC exports, as a prior and as a likelihood, and every Op that
has a rule, on both back ends. Run it with ``python -m tests.density.differential``.
"""

import argparse
import functools
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.compile.mode import Mode, get_mode

from pymc_miis import _compat
from pymc_miis.density.conditional import Target
from pymc_miis.density.gradient import gradient_of
from pymc_miis.density.reference import Reference
from pymc_miis.graph.model import WIDEST_ANGLE, ModelGraph
from tests.density.differential_cases import CASES

BACKENDS = ("auto", "pytensor")
SCALES = (0.3, 0.3, 1, 1, 3, 3, 10, 40, 40, 300, 800)
_VAST = 1e30
INTERPRETED = {"mode": Mode(linker="py", optimizer=None)}


def python_mode() -> Mode:
    """Return a mode with all the default rewrites that can change a value, and no compiler."""
    rewrites = get_mode("FAST_RUN").provided_optimizer
    return Mode(
        "py", rewrites.excluding("fusion", "inplace", "BlasOpt", "cxx_only", "numba", "scan")
    )


def own_functions(model: pm.Model, names: Sequence[str]) -> list[Callable | None]:
    """Return PyMC's logp and its gradient."""
    mode = python_mode()
    with pytensor.config.change_flags(cxx="", mode=mode):
        logp = model.compile_logp(mode=mode)
        try:
            slopes = model.compile_dlogp([model[x] for x in names], mode=mode) if names else None
        except (NotImplementedError, TypeError):
            slopes = None
    return [logp, slopes]


def draw_states(graph: ModelGraph, rng: np.random.Generator) -> NDArray:
    """Return states as columns: the start, then all unknowns moved, then one at a time."""
    whole = np.zeros(graph.size, dtype=bool)
    whole[graph.elements([name for name in graph.unknowns if graph.is_discrete(name)])] = True
    moves = [scale * rng.normal(size=graph.size) for scale in SCALES]
    moves = [np.where(whole & (rng.random(graph.size) < 0.5), 0, move) for move in moves]
    for element in rng.permutation(graph.size)[:8]:
        sizes = (1, -1, 2, -2, 3, 40) if whole[element] else (40, -40, 400, -400, 760, -760)
        moves += [size * np.eye(graph.size)[element] for size in sizes]
    moves = [np.where(whole, np.rint(move), move) for move in [np.zeros(graph.size), *moves]]
    states = graph.start[:, None] + np.column_stack(moves)
    states[graph.angles] = np.clip(states[graph.angles], -WIDEST_ANGLE, WIDEST_ANGLE)
    return states


def call(function: Callable, graph: ModelGraph, state: NDArray) -> NDArray | None:
    point = {
        key: graph.value(name, state).astype(graph.inputs[name].dtype)
        for name, key in graph.point_keys.items()
    }
    try:
        return np.asarray(function(point), dtype=float)
    except (ArithmeticError, ValueError, IndexError, AssertionError):
        return None


def differs(found: NDArray, exact: NDArray, noise: Callable[[], NDArray]) -> bool:
    """Allow for rounding and noise, and take all that is invalid or overflows to be the same."""
    ordinary = [np.abs(x) < 1e100 for x in (found, exact)]
    gaps = np.where(ordinary[0] & ordinary[1], np.abs(found - exact) - 1e-9 * np.abs(exact), 1.0)
    gaps = np.where(ordinary[0] | ordinary[1], gaps, 0)
    return bool(np.any(gaps > 1e-8) and np.any(gaps > 1e-8 + 100 * noise()))


def overflows(state: NDArray) -> bool:
    """Say whether exp(x) ** 2 leaves the doubles. PyMC's own result then hangs on its context."""
    return bool(np.abs(state).max() > 350)


class Comparison:
    """Describes each disagreement with PyMC on one model. `tally` counts the comparisons."""

    def __init__(self, model: pm.Model, backends: Sequence[str], seed: int, tally: Counter) -> None:
        point, names = _compat.initial_point(model), [x.name for x in model.free_RVs]
        self.model, self.tally = model, tally
        self.graphs = [ModelGraph(model, names, point, dict(INTERPRETED), x) for x in backends]
        self.graph = graph = self.graphs[0]
        densities = [density for _, density in graph.densities]
        if any(map(_compat.inner_graph, _compat.operations(densities))):  # which needs rewrites
            for each in self.graphs:
                each.compile_kwargs["mode"] = python_mode()
        self.smooth = [name for name in names if not graph.is_discrete(name)]
        logp, self.dlogp = own_functions(model, self.smooth)
        states = draw_states(graph, np.random.default_rng(seed))
        exact = [call(logp, graph, state) for state in states.T]
        assert exact[0] is not None and np.isfinite(exact[0]), "A case must start at a valid point."
        # Where PyMC raises an error, so may we.
        self.states = states[:, [value is not None for value in exact]]
        self.exact = np.array([value for value in exact if value is not None])
        self.terms = Reference(graph, densities)
        self.written = Reference(graph, graph.freeze(list(graph.logps.values()), stabilize=False))

    def faults(self) -> Iterator[str]:
        for graph in self.graphs:
            for fault in (*self._values(graph), *self._gradients(graph)):
                yield f"{graph.backend}: {fault}"

    def _noise(self, state: NDArray, terms: Reference, most: float = np.inf) -> NDArray:
        return np.fmin(terms.noise(state).sum() + terms.noise(self.graph.start).sum(), most / 100)

    def _slope_noise(self, state: NDArray) -> NDArray:
        slopes = self.model.dlogp([self.model[name] for name in self.smooth])
        noise = Reference(self.graph, self.graph.freeze([slopes])).noise(state)
        return noise if self._noise(state, self.terms) < 1 else noise + np.inf

    def _values(self, graph: ModelGraph) -> Iterator[str]:
        density = Target(graph, np.arange(graph.size)[None], None).density
        found, exact = density(graph.start, self.states[None])[0], self.exact
        self.tally["fused"] += density.is_fused
        for state, ours, theirs in zip(
            self.states.T, found - found[0], exact - exact[0], strict=True
        ):
            self.tally["values"] += 1
            weightless = np.fmax(ours, theirs) < (-1000 if overflows(state) else -_VAST)
            if weightless and not np.isfinite(ours + theirs):
                self.tally["overflows"] += 1
                continue
            if np.isfinite(ours) and not np.isfinite(theirs):
                # PyTensor misses some of its stabilising rewrites in the sum of all terms.
                theirs = self.terms(state).sum() - self.terms(graph.start).sum()
                self.tally["more stable"] += bool(np.isfinite(theirs))
            # Between finite values, it may be PyMC's sum that has kept a noisy form.
            terms = self.written if np.isfinite(ours + theirs) else self.terms
            if differs(ours, theirs, functools.partial(self._noise, state, self.terms)) and differs(
                ours, theirs, functools.partial(self._noise, state, terms, 1.0)
            ):
                yield f"{ours} for {theirs} at {state}"
        for start in range(1, self.states.shape[1], 4):
            points = np.column_stack([graph.start, self.states[:, start : start + 4]])
            if not density.verify(graph.start, points[None]):
                yield f"the check of the density fails in {points.T}"

    def _gradients(self, graph: ModelGraph) -> Iterator[str]:
        if self.dlogp is None:
            return
        if (gradient := gradient_of(graph, self.smooth)) is None:
            yield "no gradient"
            return
        own = graph.elements(self.smooth)
        for state in self.states.T[np.abs(self.exact) < _VAST]:
            if (slopes := call(self.dlogp, graph, state)) is None:
                continue
            self.tally["gradients"] += 1
            found = gradient(state, state[own, None])[1:, 0]
            # PyMC's gradient is often NaN where its density is not.
            slopes = np.where(np.isfinite(slopes), slopes, found)
            if overflows(state):
                self.tally["overflows"] += differs(found, slopes, lambda: np.zeros(1))
            elif differs(found, slopes, functools.partial(self._slope_noise, state)):
                yield f"gradient {found} for {slopes} at {state}"
            if not gradient.verify(state, state[own, None]):
                yield f"the check of the gradient fails at {state}"


def run_case(name: str, backends: Sequence[str], seed: int, tally: Counter) -> list[str]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        with pm.Model() as model:
            CASES[name]()
        return list(Comparison(model, backends, seed, tally).faults())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""])
    parser.add_argument("--backend", choices=BACKENDS, help="the default is both")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    backends = [arguments.backend] if arguments.backend else BACKENDS
    tally: Counter = Counter()
    np.set_printoptions(linewidth=200, precision=4)
    for name in CASES:
        if any(part in name for part in arguments.parts):
            try:
                found = run_case(name, backends, arguments.seed, tally)
            except Exception as error:  # one broken case must not hide the others
                found = [repr(error)[:300]]
            tally.update(cases=1, faulty=bool(found))
            print(
                name,
                f"{len(found)} FAULTS" if found else "agrees",
                *found[:3],
                sep="\n  " if found else " ",
                flush=True,
            )
    print(dict(tally))
    sys.exit(bool(tally["faulty"]))


if __name__ == "__main__":
    main()
