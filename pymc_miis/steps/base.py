"""PyMC's step protocol, for both supported generations of PyMC."""

import contextlib
import functools
import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_miis import _compat, activity
from pymc_miis.density.store import Densities
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.graph.shortcuts import Shortcut
from pymc_miis.native.state import Record
from pymc_miis.samplers.base.options import Options
from pymc_miis.steps import display, parcel, waiting
from pymc_miis.steps.arguments import checked_executor
from pymc_miis.steps.fallback import Fallback, Notice
from pymc_miis.steps.faults import Health, check_chain_storage, check_storage
from pymc_miis.steps.stand_in import StandIn
from pymc_miis.structure.ownership import lacks_prior
from pymc_miis.sweep.chain import Sampler
from pymc_miis.sweep.run import Run

Point = dict[str, NDArray]
Seed = int | np.random.Generator | None
_UNMARKED = contextlib.nullcontext()
_FIRST_DRAWS = 3  # by the last of them, PyMC has compiled what records a draw
_PLAIN_ESTIMATES = "From here on this run records no particles, only the draws themselves."


def _outline(model: Model) -> list[Any]:
    """Return what must stay the same, besides the data in the step's own terms."""
    shared = [x for x in ancestors(model.free_RVs) if isinstance(x, TensorSharedVariable)]
    values = [x.get_value(borrow=True) for x in shared]
    sizes = [x.shape if x.ndim or x.dtype.kind == "f" else int(x) for x in values]
    return [[*model.basic_RVs, *model.potentials, *model.deterministics], sizes]


def _n_processors() -> int:
    """Count the processors that this process may use, which for a job may be few of the host's."""
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


class MIISStep(BlockedStep):
    """Connects a `Run` to PyMC."""

    default_tune_steps = 300
    _state_class = _compat.StepState

    def __new__(cls, *args: Any, **kwargs: Any) -> "MIISStep":
        # PyMC's own constructor would keep the arguments, executor and all, to pickle them.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def _set_up(
        self,
        options: Options,
        model: Model,
        executor: Any,
        rng: Seed,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self._options, self._model, self._compile_kwargs = options, model, compile_kwargs or {}
        self._workers = None if executor is None else Workers(checked_executor(executor))
        self._vars = [model.rvs_to_values[model[name]] for name in options.names]
        self._fallback = Fallback(any(np.dtype(x.dtype).kind != "f" for x in self._vars))
        # Another step that moves one of these is likely to hold its prior.
        self._priorless = [x.name for x in self._vars if lacks_prior(model, model.values_to_rvs[x])]
        self._expect(None)
        with waiting.shown(options.quiet), activity.doing("reading the model"):
            self._build(initial_point)
        self._restart(rng)

    @property
    def vars(self) -> list[Any]:  # type: ignore[override]
        """The value variables that the step moves."""
        # PyMC reads them first of all, before it compiles its own functions for some seconds.
        if self._process == os.getpid() and not self._is_copy:
            waiting.show_call(self._options.quiet)
        return self._vars

    def _build(self, point: Point | None = None) -> None:
        point = point or _compat.initial_point(self._model)
        self._stand_in: StandIn | None = None
        assemble = functools.partial(self._assemble, point)
        if notice := self._fallback.attempt(assemble, assemble)[1]:
            warnings.warn(notice.text, stacklevel=4)

    def _assemble(self, point: Point) -> None:
        options, without = self._options, self._fallback.without
        if Shortcut.FUSED in without:
            options = replace(options, backend="pytensor")
        graph = ModelGraph(
            self._model, options.names, point, self._compile_kwargs, options.backend, without
        )
        graph.rejections.is_on = options.on_error == "reject"
        with activity.doing("looking for structure in the model"):
            sampler = Sampler(Densities(graph, self._workers), options)
        check_storage(sampler.recorder.bytes_per_draw, None)
        graph.dependence.forget()
        self._sampler = sampler
        self._outline, self._n_named = _outline(self._model), len(self._model.named_vars)
        self._run: Run | None = None
        self._saved: Record | None = None

    def _is_stale(self, thorough: bool) -> bool:
        graph = self._sampler.graph
        has_grown = len(self._model.named_vars) != self._n_named
        return has_grown or graph.without != self._fallback.without or graph.data_changed(thorough)

    def _portable_state(self) -> dict[str, Any]:
        return self.__dict__ | {"_run": None, "_saved": self.chain}

    def _take_over(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_is_copy": True}
        self._health.serve_alone()
        # For a population sampler, PyMC copies the step for each chain and reads its stats' types.
        self._is_prepared = _compat.is_called_by_pymc()

    def __getstate__(self) -> parcel.Parcel:
        return parcel.pack(self._portable_state(), self._model)

    def __setstate__(self, state: parcel.Parcel) -> None:
        self._take_over(state.unpack())

    def __deepcopy__(self, memo: dict[int, Any]) -> "MIISStep":
        twin = object.__new__(type(self))
        twin._take_over(parcel.deep_copy(self._portable_state(), self._model, memo))
        return twin

    def _current_run(self) -> Run:
        if self._run is None:
            rng = self.rng if self._saved is None else np.random.default_rng(0)
            self._run = Run(self._sampler, rng, self._n_threads)
            if self._saved is not None:
                self._run.restore(self._saved)
            self._saved = None
            graph, state = self._sampler.graph, self._run.chain.state
            self._views = {key: graph.value(name, state) for name, key in graph.point_keys.items()}
        return self._run

    @property
    def chain(self) -> Record | None:
        """All that has changed since the chain started: the main part of `sampling_state`."""
        return self._saved if self._run is None else self._run.save()

    @chain.setter
    def chain(self, saved: Record | None) -> None:
        self._run, self._saved = None, saved
        self._left: Point = {}

    def _restart(self, rng: Seed) -> None:
        # One instance may serve many chains, and each must start untuned.
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self.chain = True, None
        self.n_sweeps = self._n_tuned = self._n_copied_draws = 0
        self._is_watched = self._is_prepared = False
        self._notices: list[Notice] = []

    def set_rng(self, rng: Seed) -> None:
        """Start a chain (PyMC 5)."""
        self._begin_chain(rng, None)

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Start a chain (PyMC 6)."""
        self._begin_chain(rng, draws)
        if self._call is None:
            check_chain_storage(self._sampler.recorder.bytes_per_draw, tune, draws)

    def _begin_chain(self, rng: Seed, draws: int | None) -> None:
        self._restart(rng)
        is_elsewhere = self._is_elsewhere()
        is_running = _compat.is_called_by_pymc() if is_elsewhere else _compat.sampling_call()
        if self._call is not None and not is_running:
            self._expect(None)  # that call is over, and the step is being driven by hand
        if is_elsewhere:
            activity.post_to(self._board)
        if is_elsewhere and self._workers is not None:
            self._workers.check_chain_processes("spawn" if self._is_copy else "fork")
        if call := self._call:
            draws = call.draws if draws is None else draws
            # PyMC's own trace starts as zeros and copies each stat at once, which saves us a copy.
            self._n_copied_draws = (call.tune + call.draws) * call.copies_stats
        self._health.begin_chain(draws)
        self._is_watched = True

    def _is_elsewhere(self) -> bool:
        """Say whether this is a chain's process, and not the one that prepared the run."""
        return os.getpid() != self._process and _compat.is_chain_process()

    def _expect(self, call: _compat.SamplingCall | None) -> None:
        """Get ready for a new run, of which `call` is all that is known."""
        self._call = call and replace(call, model=None)
        self._process, self._is_copy = os.getpid(), False
        self._board = waiting.show_call(self._options.quiet)
        self._health = Health(call.chains if call and not call.parallel else None)
        self._n_threads = min((call and call.threads_per_chain) or 1, _n_processors())

    def _prepare_run(self) -> None:
        """PyMC asks for the stats' types just before it samples: the only notice that we get."""
        if self._is_prepared:
            return
        call = _compat.sampling_call()
        self._adopt(call and call.model)
        if self._is_stale(thorough=True) or self._outline != _outline(self._model):
            self._build()
        self._stand_in = None
        self._expect(call)
        if call is not None:
            check_storage(self._sampler.recorder.bytes_per_draw, call)
            if self._workers is not None and call.parallel:
                self._workers.check_chain_processes(call.start_method)

    def _adopt(self, sampled: Model | None) -> None:
        """Let a step that was built in a nested model see the terms of the one that is sampled."""
        if sampled is None:
            sampled = Model.get_context(error_if_none=False)
        if sampled is None:
            sampled = self._model.root
        # A step that was copied with its model has a twin of it, with the same values and data.
        is_twin = sampled.named_vars.keys() == self._model.named_vars.keys()
        if not is_twin and all(x in sampled.value_vars for x in self.vars):
            self._model = sampled

    @property
    def stats_dtypes(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The stats' types for PyMC's default trace, which ignores declared shapes."""
        return [_compat.LiveTypes(self._stat_types)]

    def _stat_types(self) -> dict[str, Any]:
        self._prepare_run()
        stats = self._sampler.recorder.specification.items()
        return {name: np.dtype(entry) for name, entry in stats} | {"warning": SamplerWarning}

    @property
    def stats_dtypes_shapes(self) -> dict[str, Any]:  # type: ignore[override]
        """The stats' types and shapes, for PyMC's other traces."""
        self._prepare_run()
        stats = self._sampler.recorder.specification.items()
        shapes = {name: (dtype, list(shape)) for name, (dtype, shape) in stats}
        return shapes | {"warning": (SamplerWarning, [])}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update the step's variables once.

        Parameters
        ----------
        point : dict
            The value of every value variable.

        Returns
        -------
        point : dict
        stats : list of one dict
        """
        # Another step may edit data in place.
        if self._is_stale(thorough=len(self._vars) < len(point)):
            self._follow_changes(point)
        self._refuse_rivals(point)
        stats, notice = self._fallback.attempt(
            lambda: self._sweep(point, self.tune), lambda: self._start_again(point)
        )
        self.n_sweeps += 1
        if self.n_sweeps == _FIRST_DRAWS:
            activity.set_background("")
        self._n_tuned += self.tune
        moved = self._moved(point)
        self._left = {key: moved[key].copy() for key in self._priorless if self._is_watched}
        if self._stand_in is not None and self._stand_in.prefix != self._sampler.recorder.prefix:
            stats = self._stand_in.stats(point, moved, self._n_tuned)
            notice = notice and notice._replace(text=f"{notice.text} {_PLAIN_ESTIMATES}")
        prefix = (self._stand_in or self._sampler.recorder).prefix
        stats[prefix + "number"] = np.array([self.n_sweeps])
        self._notices += [notice] if notice else []
        stats["warning"] = self._warning()
        return moved, [stats]

    def _follow_changes(self, point: Point) -> None:
        graph = self._sampler.graph
        start = {x.name: value for x, value in graph.start_values.items()}
        # An untuned proposal is laid around the start, which therefore must not follow the chain.
        fits = all(key in start and start[key].shape == np.shape(x) for key, x in point.items())
        if self._is_watched and self.n_sweeps:
            note = (
                "The model's data changed in mid-chain. The MIIS step is rebuilt untuned each time "
                "they do, which is slow. Make what another step changes a free variable."
            )
            self._notices.append(Notice("data", note))
        self._build(start if fits else point)

    def _sweep(self, point: Point, warm_up: bool) -> dict[str, Any]:
        run = self._current_run()
        for key, held in self._views.items():
            given = point[key]
            # Keep the digits that a float32 point has lost, unless another step has moved it.
            if given.dtype.char != "f" or not np.array_equal(held.astype(np.float32), given):
                held[...] = given
        with self._mark_of_sweep():
            return run.sweep(warm_up, self.n_sweeps >= self._n_copied_draws)

    def _mark_of_sweep(self) -> contextlib.AbstractContextManager[None]:
        if self._sampler.graph.black_box_names:
            return activity.doing("calling the model's black box")
        if self.n_sweeps < _FIRST_DRAWS:
            return activity.doing("taking a chain's first steps")
        return _UNMARKED  # a mark would cost as much as a quick sweep, and the bar is moving

    def _moved(self, point: Point) -> Point:
        # PyMC records a point by position, so the keys keep their order.
        moved = dict(point)
        for value in self._vars:
            moved[value.name] = self._views[value.name].astype(value.type.dtype)
        return moved

    def _start_again(self, point: Point) -> dict[str, Any]:
        """Rebuild the step on the fallback's path, repeat the warm-up so far, and sweep."""
        self._stand_in = self._stand_in or StandIn(self._sampler.recorder, self._model)
        self._assemble(point)
        for _ in range(self._n_tuned):
            self._sweep(point, warm_up=True)
            point = self._moved(point)
        return self._sweep(point, self.tune)

    def _refuse_rivals(self, point: Point) -> None:
        for key in (x for x, left in self._left.items() if not np.array_equal(left, point[x])):
            raise ValueError(
                f"{key!r} has a constant logp and another step moves it too, so its prior seems "
                "to be in that step. This one would take it for flat, and the draws would be "
                "wrong. Pass vars without it, so that only one step samples it."
            )

    def _warning(self) -> SamplerWarning | None:
        health, notes = self._health, {}
        if self._is_watched and not self.tune:
            notes = health.observe(self._current_run().chain)
        notices, self._notices = dict(self._notices), []
        if notices and self._is_elsewhere():
            # Only the main process can tell that another chain has said the same.
            return _compat.warning_once(health.token, notices | notes)
        if notices and (unsaid := _compat.warning_once(health.token, notices)):
            warnings.warn(unsaid.message, stacklevel=3)
        return _compat.warning_once(health.token, notes, health.form) if notes else None

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:  # type: ignore[override]
        return display.progress_columns(self._sampler, n_chains)

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:  # type: ignore[override]
        return (display.progress_reader(self._sampler),)

    def __repr__(self) -> str:
        return display.as_text(self._sampler)

    def _repr_html_(self) -> str:
        return display.as_html(self._sampler)
