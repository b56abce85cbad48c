"""What each kind of executor tells of itself, and how to make its like with the same options."""

import copy
import functools
import sys
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

Recipe = Callable[[], Executor]

_CLIENT_OPTIONS = ("timeout", "serializers", "deserializers")


def dask_client(executor: object) -> "Client | None":
    distributed, client = sys.modules.get("distributed"), getattr(executor, "_client", executor)
    return client if distributed and isinstance(client, distributed.Client) else None


def _thread_recipe(pool: Any) -> Recipe:
    if hasattr(pool, "_create_worker_context"):  # Python 3.14 and later
        context = pool._create_worker_context()
        start = context.initializer, context.initargs
    else:
        start = pool._initializer, pool._initargs
    return functools.partial(
        ThreadPoolExecutor, pool._max_workers, pool._thread_name_prefix, *start
    )


def _connect(
    address: str, config: dict[str, Any], client: dict[str, Any], tasks: dict[str, Any]
) -> Executor:
    import dask
    from distributed import Client

    dask.config.set(config)
    return Client(address, set_as_default=False, **client).get_executor(**tasks)


def _dask_recipe(executor: object, client: "Client") -> Recipe:
    import dask

    # A chain is only a client, so the cluster's other keys need not travel.
    security = copy.copy(client.security)
    security.tls_scheduler_key = None
    security.tls_worker_key = None
    options = {name: getattr(client, f"_{name}") for name in _CLIENT_OPTIONS}
    options |= {"security": security, "direct_to_workers": client.direct_to_workers}
    # A new process reads Dask's files and variables, but not what code has set.
    config = {"distributed.comm": dask.config.get("distributed.comm")}
    tasks = {} if executor is client else vars(executor)["_kwargs"]
    return functools.partial(_connect, client.scheduler.address, config, options, tasks)


def recipe_for(executor: Executor) -> Recipe | None:
    """Return a function that makes such an executor, or None if its class may do anything."""
    if type(executor) is ThreadPoolExecutor:
        return _thread_recipe(executor)
    client = dask_client(executor)
    if client is None:
        return None
    from distributed import Client
    from distributed.cfexecutor import ClientExecutor

    is_plain = type(executor) is ClientExecutor or executor is client
    if is_plain and type(client).submit is Client.submit:
        return _dask_recipe(executor, client)
    return None


def dask_annotations() -> dict[str, Any]:
    """Return what `dask.annotate` gives the tasks submitted now, such as their priority."""
    import dask

    return dict(dask.get_annotations())


def count_workers(executor: Executor) -> int | None:
    """Return how many tasks it runs at once, if it tells."""
    if (client := dask_client(executor)) is not None:
        return sum(client.nthreads().values()) or None
    return getattr(executor, "_max_workers", None)


def fresh_pool(broken: Any) -> Executor | None:
    """Return the like of a pool of processes. One death breaks such a pool for good."""
    if type(broken) is not ProcessPoolExecutor:
        return None
    options = vars(broken)
    start = options["_mp_context"], options["_initializer"], options["_initargs"]
    most_tasks = options["_max_tasks_per_child"]
    return ProcessPoolExecutor(options["_max_workers"], *start, max_tasks_per_child=most_tasks)


def is_dask_death(error: Exception) -> bool:
    """Say whether Dask has given up a task because its workers died."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(error, distributed.KilledWorker)
