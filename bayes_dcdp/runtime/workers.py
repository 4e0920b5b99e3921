"""Long tasks that report as they go and can be stopped, in threads or in forked processes.

A process has Python's lock to itself, which matters when a task is not all compiled code. A fork
starts at once with everything that is already built, and needs no guard in the user's script.
"""

import multiprocessing
import os
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

from bayes_dcdp.errors import InputError
from bayes_dcdp.runtime.parallel import cores, cores_for_processes

Report = Callable[[Any], None]
Task = Callable[[int, Report, threading.Event], None]  # Of an item, a way to report, and a stop.

_STOP, _PATIENCE = "stop", 0.05  # Seconds between looks at the stop.


def _jax_has_started() -> bool:
    """nutpie imports JAX wherever it is installed, but its threads start only when it is used."""
    if "jax" not in sys.modules:
        return False
    bridge = sys.modules.get("jax._src.xla_bridge")  # Private, so without it we assume the worst.
    return getattr(bridge, "backends_are_initialized", lambda: True)()


def can_fork() -> bool:
    """System libraries do not survive a fork on macOS, and nor do the threads of JAX."""
    return (
        sys.platform == "linux"
        and threading.current_thread() is threading.main_thread()
        and not multiprocessing.current_process().daemon
        and not _jax_has_started()
    )


def _portable(error: BaseException) -> bytes:
    error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        packed = cloudpickle.dumps(error)
        cloudpickle.loads(packed)
    except Exception:
        packed = cloudpickle.dumps(RuntimeError("".join(traceback.format_exception(error))))
    return packed


def _serve(task: Task, parent: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how the work ends.
    for connection in inherited:
        connection.close()
    items: queue.SimpleQueue[int] = queue.SimpleQueue()
    stop, sending = threading.Event(), threading.Lock()

    def listen() -> None:
        try:
            while True:
                message = parent.recv()
                if message == _STOP:
                    stop.set()
                else:
                    items.put(message)
        finally:  # The parent has finished, or was killed.
            os._exit(0)

    def send(kind: str, content: Any) -> None:
        with sending:
            parent.send((kind, content))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            task(items.get(), partial(send, "report"), stop)
            send("done", None)
        except BaseException as error:
            send("error", _portable(error))


class _Forked:
    """A task, as run by a process of its own."""

    def __init__(self, task: Task, siblings: Sequence["_Forked"]) -> None:
        context = multiprocessing.get_context("fork")
        self.connection, theirs = context.Pipe()
        inherited = [worker.connection for worker in (*siblings, self)]
        self._process = context.Process(target=_serve, args=(task, theirs, inherited), daemon=True)
        with warnings.catch_warnings():  # Of idle threads, such as a notebook's.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            self._process.start()
        theirs.close()

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()

    def _next_message(self, stop: threading.Event) -> tuple[str, Any]:
        try:
            while True:
                if stop.is_set():
                    self.connection.send(_STOP)
                if self.connection.poll(_PATIENCE):
                    return self.connection.recv()
        except (EOFError, OSError):
            raise InputError(
                "A worker process was killed, probably for lack of memory. Set BAYES_DCDP_CORES "
                "to fewer cores; a run with a checkpoint can be resumed."
            ) from None

    def __call__(self, item: int, report: Report, stop: threading.Event) -> None:
        self.connection.send(item)
        while True:
            kind, content = self._next_message(stop)
            if kind == "done":
                return
            if kind == "error":
                raise cloudpickle.loads(content)
            report(content)


def run_reporting(
    task: Task, items: Sequence[int], receive: Callable[[int, Any], None], fork: bool
) -> None:
    """Run a task on each item, on local cores. Only what it reports is sure to reach this process.

    After Ctrl-C or an error the others are told to stop, and may report once more.
    """
    count = min(cores_for_processes(), len(items))
    fork = fork and count > 1 and can_fork()
    count = count if fork else min(cores(), count)
    idle: queue.SimpleQueue[Task] = queue.SimpleQueue()
    stop = threading.Event()

    def run(item: int) -> None:
        worker = idle.get()
        try:
            if not stop.is_set():
                worker(item, partial(receive, item), stop)
        except BaseException:
            stop.set()
            raise
        finally:
            idle.put(worker)

    with ExitStack() as closing:
        processes: list[_Forked] = []
        for _ in range(count):  # All are forked before any thread starts.
            if fork:
                processes.append(_Forked(task, processes))
                closing.callback(processes[-1].close)
            idle.put(processes[-1] if fork else task)
        pool = closing.enter_context(ThreadPoolExecutor(count))
        closing.callback(stop.set)
        list(pool.map(run, items))
