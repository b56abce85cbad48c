"""PyMC's step protocol, for both supported generations of PyMC."""

import os
import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.model import Model
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_miis import _compat
from pymc_miis.density import pickling
from pymc_miis.density.store import Densities
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.native.state import Record
from pymc_miis.plan.options import Options, checked_executor
from pymc_miis.steps import display
from pymc_miis.steps.faults import Health, check_storage
from pymc_miis.sweep.chain import Sampler
from pymc_miis.sweep.run import Run

Point = dict[str, NDArray]
Seed = int | np.random.Generator | None


def _outline(model: Model) -> list[Any]:
    """Return what must stay the same, besides the data in the step's own terms."""
    shared = [x for x in ancestors(model.free_RVs) if isinstance(x, TensorSharedVariable)]
    values = [x.get_value(borrow=True) for x in shared]
    sizes = [x.shape if x.ndim or x.dtype.kind == "f" else int(x) for x in values]
    return [[*model.basic_RVs, *model.potentials, *model.deterministics], sizes]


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
        self.vars = [model.rvs_to_values[model[name]] for name in options.names]
        self._health: Health | None = None
        self._n_threads, self._n_copied_draws = 1, 0
        self._build(initial_point)
        self._restart(rng)

    def _build(self, point: Point | None = None) -> None:
        point = point or _compat.initial_point(self._model)
        options = self._options
        graph = ModelGraph(self._model, options.names, point, self._compile_kwargs, options.backend)
        graph.rejections.is_on = options.on_error == "reject"
        self._sampler = Sampler(Densities(graph, self._workers), options)
        self._outline, self._n_named = _outline(self._model), len(self._model.named_vars)
        check_storage(self._sampler.recorder.bytes_per_draw, None)
        graph.dependence.forget()
        self._run: Run | None = None
        self._saved: Record | None = None

    def __getstate__(self) -> bytes:
        # PyMC's own pickler would look for a notebook's `wrap_py` Op by name.
        return pickling.dumps(vars(self) | {"_run": None, "_saved": self.chain})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__ = pickle.loads(state)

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

    def _restart(self, rng: Seed) -> None:
        # One instance may serve many chains, and each must start untuned.
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self.chain = True, None
        if _compat.sampling_call() is None and not _compat.is_chain_process():
            self._health, self._n_copied_draws = None, 0

    def set_rng(self, rng: Seed) -> None:
        """Start a chain (PyMC 5)."""
        self._restart(rng)

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Start a chain (PyMC 6)."""
        self._restart(rng)

    def _prepare_run(self) -> None:
        """PyMC asks for the stats' types just before it samples: the only notice that we get."""
        call = _compat.sampling_call()
        if call is None or _compat.is_chain_process():
            return
        # A step that was built in a nested model must see the terms of the one that is sampled.
        if call.model is not None and all(x in call.model.value_vars for x in self.vars):
            self._model = call.model
        has_grown = len(self._model.named_vars) != self._n_named
        if (
            has_grown
            or self._outline != _outline(self._model)
            or self._sampler.graph.data_changed()
        ):
            self._build()
        check_storage(self._sampler.recorder.bytes_per_draw, call)
        if self._workers is not None and call.parallel:
            self._workers.check_chain_processes(call.start_method)
        self._n_threads = min(call.threads_per_chain or 1, os.cpu_count() or 1)
        # PyMC's own trace starts as zeros and copies each stat at once, which saves us doing so.
        is_plain = not (call.custom_trace or call.has_callback)
        self._n_copied_draws = (call.tune + call.draws) * is_plain
        self._health = Health(call, self._sampler)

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
        has_grown = len(self._model.named_vars) != self._n_named
        if has_grown or self._sampler.graph.data_changed(thorough=False):
            self._build(point)
        run = self._current_run()
        for key, held in self._views.items():
            given = point[key]
            # Keep the digits that a float32 point has lost, unless another step has moved it.
            if given.dtype.char != "f" or not np.array_equal(held.astype(np.float32), given):
                held[...] = given
        stats: dict[str, Any] = run.sweep(self.tune, run.n_sweeps >= self._n_copied_draws)
        health = None if self.tune else self._health
        stats["warning"] = health and health.observe(run.chain)
        # PyMC records a point by position, so the keys keep their order.
        moved = dict(point)
        for value in self.vars:
            moved[value.name] = self._views[value.name].astype(value.type.dtype)
        return moved, [stats]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:  # type: ignore[override]
        return display.progress_columns(self._sampler, n_chains)

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:  # type: ignore[override]
        return (display.progress_reader(self._sampler),)

    def __repr__(self) -> str:
        return display.as_text(self._sampler)

    def _repr_html_(self) -> str:
        return display.as_html(self._sampler)
