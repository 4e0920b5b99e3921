"""Running independent tasks on local cores or on an executor, with the same results.

`run_all` is for short tasks, which share the caller's graphs in threads. `run_reporting` is for
long ones, such as chains, which each get a process and so have Python's lock to themselves.
Cores that outnumber the tasks are shared out among them, for threads of their own.
"""

import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import cloudpickle

from bayes_dcdp.errors import InputError
from bayes_dcdp.runtime.process import Process, Task, can_start
from bayes_dcdp.runtime.settings import entry_point

Receive = Callable[[int, Any], None]  # Of an item's position, and its task's report or result.

_MOST_AWAITED = 64  # Futures that are watched at once, each by a thread.
_state = threading.local()


@contextmanager
def _limited(threads: int, nested: bool) -> Iterator[None]:
    before = vars(_state).copy()
    _state.threads, _state.nested = threads, nested or before.get("nested", False)
    try:
        yield
    finally:
        vars(_state).clear()
        vars(_state).update(before)


def cores() -> int:
    """The cores that this thread's own threads may use."""
    return getattr(_state, "threads", 0) or _all_cores()


def _all_cores() -> int:
    """The cores that processes may use. BAYES_DCDP_CORES overrides the machine's count."""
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
    return _limited(cores() if worthwhile else 1, nested=False)


def on_cores[T](threads: int, function: Callable[..., T], *arguments: Any) -> T:
    """Run a task that may start so many threads, and no processes."""
    with _limited(threads, nested=True):
        return function(*arguments)


@entry_point
def _in_worker(threads: int, function: Callable[..., Any] | bytes, *arguments: Any) -> Any:
    with single_blas_thread():
        task = cloudpickle.loads(function) if isinstance(function, bytes) else function
        return on_cores(threads, task, *arguments)


def run_all[T](function: Callable[[Any], T], items: Iterable[Any], executor: Any = None) -> list[T]:
    """Results in the order of `items`. Threads suffice locally, as kernels release the GIL."""
    items = list(items)
    if executor is not None:
        return _on_executor(function, items, executor, _ignore)
    if min(cores(), len(items)) <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(partial(on_cores, max(cores() // len(items), 1), function), items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run_reporting(task: Task, items: Sequence[Any], receive: Receive, executor: Any = None) -> None:
    """`receive` gets each task's result as it ends and, on this machine, its reports before that.

    After Ctrl-C or an error, local tasks are asked to stop and to return what they have.
    """
    count = min(_all_cores(), len(items))
    if executor is not None:
        _on_executor(partial(_unwatched, task), items, executor, receive)
    elif count > 1 and can_start(task):
        _in_processes(partial(_in_worker, max(cores() // count, 1), task), items, count, receive)
    else:
        for index, item in enumerate(items):
            receive(index, task(item, partial(receive, index), threading.Event()))


def _ignore(*news: Any) -> None:
    pass


def _unwatched(task: Task, item: Any) -> Any:
    return task(item, _ignore, threading.Event())


def _in_processes(task: Task, items: Sequence[Any], count: int, receive: Receive) -> None:
    idle: queue.SimpleQueue[Process] = queue.SimpleQueue()
    stop = threading.Event()

    def run(index: int) -> None:
        process = idle.get()
        try:
            if not stop.is_set():
                process.run(items[index], partial(receive, index), stop)
        except BaseException:
            stop.set()
            raise
        finally:
            idle.put(process)

    with ExitStack() as closing:
        processes: list[Process] = []
        for _ in range(count):  # All are started before any thread is.
            processes.append(Process(task, processes))
            closing.callback(processes[-1].close)
            idle.put(processes[-1])
        pool = closing.enter_context(ThreadPoolExecutor(count))
        closing.callback(stop.set)
        list(pool.map(run, range(len(items))))


def _on_executor(
    function: Callable[[Any], Any], items: Sequence[Any], executor: Any, receive: Receive
) -> list[Any]:
    """On a Dask client or any `concurrent.futures` executor.

    A task that fails costs no other its result. After Ctrl-C, waiting tasks are withdrawn.
    """
    if not hasattr(executor, "submit"):
        raise InputError("executor must be a Dask Client or a concurrent.futures executor.")
    packed = cloudpickle.dumps(function)  # Plain pickle cannot carry a model's lambdas.
    futures: list[Any] = []
    watchers, abandoned = ThreadPoolExecutor(_MOST_AWAITED), threading.Event()

    def collect(index: int) -> Any:
        result = futures[index].result()
        if not abandoned.is_set():
            receive(index, result)
        return result

    try:
        outcomes = []
        for index, item in enumerate(items):
            futures.append(executor.submit(_in_worker, 1, packed, item))
            outcomes.append(watchers.submit(collect, index))
        wait(outcomes)
        return [outcome.result() for outcome in outcomes]
    except BaseException:
        abandoned.set()
        for future in futures:
            future.cancel()
        raise
    finally:
        watchers.shutdown(wait=False, cancel_futures=True)
