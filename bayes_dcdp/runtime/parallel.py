"""Running independent tasks on local cores or on an executor, with the same results."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from bayes_dcdp.errors import InputError

_state = threading.local()


@contextmanager
def _switched_on(name: str, on: bool) -> Iterator[None]:
    before = getattr(_state, name, False)
    setattr(_state, name, before or on)
    try:
        yield
    finally:
        setattr(_state, name, before)


def cores() -> int:
    """The cores that threads may use."""
    return 1 if getattr(_state, "light", False) else cores_for_processes()


def cores_for_processes() -> int:
    """The variable BAYES_DCDP_CORES overrides the machine's count."""
    if getattr(_state, "nested", False):
        return 1
    if stated := os.environ.get("BAYES_DCDP_CORES"):
        if not stated.isdigit() or int(stated) < 1:
            raise InputError(f"BAYES_DCDP_CORES must be a positive whole number, not {stated!r}.")
        return int(stated)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def single_blas_thread() -> Any:
    """BLAS threads would multiply with ours, and their count can change a result's last bits."""
    import scipy.linalg  # noqa: F401  (a library must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def threads_if(worthwhile: bool) -> AbstractContextManager[None]:
    """Otherwise work on one core: threads that mostly wait for the GIL only slow each other."""
    return _switched_on("light", not worthwhile)


def alone[T](function: Callable[..., T], *arguments: Any) -> T:
    """Run a task that must not start threads or processes of its own."""
    with _switched_on("nested", True):
        return function(*arguments)


def remotely[T](function: Callable[..., T], *arguments: Any) -> T:
    with single_blas_thread():
        return alone(function, *arguments)


def run_all[T](function: Callable[[Any], T], items: Iterable[Any], executor: Any = None) -> list[T]:
    """Results in the order of `items`. Threads suffice locally, as kernels release the GIL."""
    items = list(items)
    if executor is not None:
        with submitted(executor, function, items) as futures:
            return [future.result() for future in futures]
    if min(cores(), len(items)) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(lambda item: alone(function, item), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run_pickled(task: bytes, item: Any) -> Any:
    import cloudpickle

    return remotely(cloudpickle.loads(task), item)


@contextmanager
def submitted(
    executor: Any, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[list[Any]]:
    """Futures from a Dask client or any `concurrent.futures` executor.

    After Ctrl-C or an error, those that have not started are withdrawn.
    """
    import cloudpickle

    if not hasattr(executor, "submit"):
        raise InputError("executor must be a Dask Client or a concurrent.futures executor.")
    task = cloudpickle.dumps(function)  # Plain pickle cannot carry a model's lambdas.
    futures: list[Any] = []
    try:
        for item in items:
            futures.append(executor.submit(_run_pickled, task, item))
        yield futures
    except BaseException:
        for future in futures:
            future.cancel()
        raise
