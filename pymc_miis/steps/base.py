"""PyMC's step protocol, for both supported generations of PyMC."""

import os
import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator

from pymc_miis import _compat
from pymc_miis.density import pickling
from pymc_miis.density.workers import Workers
from pymc_miis.graph.model import ModelGraph
from pymc_miis.steps import display
from pymc_miis.steps.faults import InvalidParticles, check_storage
from pymc_miis.steps.options import Options, checked_executor
from pymc_miis.steps.plan import Planner
from pymc_miis.steps.sweep import Chain, Sampler

Point = dict[str, NDArray]


class MIISStep(BlockedStep):
    """Connects a `Chain` to PyMC."""

    default_tune_steps = 300

    def __new__(cls, *args: Any, **kwargs: Any) -> "MIISStep":
        # PyMC's own constructor would keep the arguments, executor and all, to pickle them.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {}

    def _set_up(
        self,
        options: Options,
        model: Any,
        executor: Any,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        self._options, self._model, self._compile_kwargs = options, model, compile_kwargs or {}
        self._workers = None if executor is None else Workers(checked_executor(executor))
        self.vars = [model.rvs_to_values[model[name]] for name in options.names]
        self._invalid: InvalidParticles | None = None
        self._n_threads = 1
        self._build(initial_point)
        self._restart(rng)

    def __getstate__(self) -> bytes:
        # PyMC's own pickler would look for a notebook's `wrap_py` Op by name.
        return pickling.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__ = pickle.loads(state)

    def _build(self, point: Point | None = None) -> None:
        point = point or _compat.initial_point(self._model)
        options = self._options
        graph = ModelGraph(self._model, options.names, point, self._compile_kwargs, options.backend)
        blocks = Planner(graph, self._options, self._workers).blocks()
        self._sampler = Sampler(graph, self._options, blocks)
        check_storage(self._sampler.recorder.bytes_per_draw, None)
        graph.dependence.forget()
        self._chain: Chain | None = None

    def _restart(self, rng: Any) -> None:
        # One instance may serve many chains, and each must start untuned.
        self.rng = get_random_generator(rng, copy=False)
        self.tune, self._chain = True, None

    def set_rng(self, rng: Any) -> None:
        """Start a chain (PyMC 5)."""
        self._restart(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain (PyMC 6)."""
        self._restart(rng)

    def _prepare_run(self) -> None:
        """PyMC asks for the stats' types just before it samples: the only notice that we get."""
        call = _compat.sampling_call()
        if call is None or _compat.is_chain_process():
            return
        if self._sampler.graph.data_changed():
            self._build()
        check_storage(self._sampler.recorder.bytes_per_draw, call)
        if self._workers is not None and call.parallel:
            self._workers.check_chain_processes(call.start_method)
        self._n_threads = min(call.threads_per_chain or 1, os.cpu_count() or 1)
        self._invalid = InvalidParticles(call, [block.names for block in self._sampler.blocks])

    @property
    def stats_dtypes(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The stats' types for PyMC's default trace, which ignores declared shapes."""
        self._prepare_run()
        stats = self._sampler.recorder.specification.items()
        return [{name: np.dtype(entry) if entry[1] else entry[0] for name, entry in stats}]

    @property
    def stats_dtypes_shapes(self) -> dict[str, Any]:  # type: ignore[override]
        """The stats' types and shapes, for PyMC's other traces."""
        self._prepare_run()
        stats = self._sampler.recorder.specification.items()
        return {name: (dtype, list(shape)) for name, (dtype, shape) in stats}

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
        if self._sampler.graph.data_changed(thorough=False):
            self._build(point)
        graph = self._sampler.graph
        if self._chain is None:
            self._chain = Chain(self._sampler, self.rng, self._n_threads)
        state = self._chain.state
        for name, key in graph.point_keys.items():
            held, given = graph.value(name, state), point[key]
            # Keep the digits that a float32 point has lost, unless another step has moved it.
            if given.dtype != np.float32 or not np.array_equal(held.astype(np.float32), given):
                held[...] = given
        stats = self._chain.sweep(self.tune)
        if self._invalid is not None and not self.tune:
            key = self._sampler.recorder.prefix + "invalid"
            stats[key] = self._invalid.count(stats[key])
        # PyMC records a point by position, so the keys keep their order.
        moved = dict(point)
        for name, value in zip(self._options.names, self.vars, strict=True):
            moved[graph.point_keys[name]] = graph.value(name, state).astype(value.type.dtype)
        return moved, [stats]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[Any]]]:  # type: ignore[override]
        return display.progress_columns(self._sampler, n_chains)

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:  # type: ignore[override]
        return (display.progress_reader(self._sampler),)

    def __repr__(self) -> str:
        return display.as_text(self._sampler)

    def _repr_html_(self) -> str:
        return display.as_html(self._sampler)
