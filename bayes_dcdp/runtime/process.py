"""A process that runs one task on item after item, reports as it goes and can be stopped.

It is forked where that is safe, since a fork starts at once with everything that is already built.
Elsewhere loky starts a fresh Python. Neither needs a guard in the user's script.
"""

import math
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cloudpickle

from bayes_dcdp.errors import InputError

Report = Callable[[Any], None]
Task = Callable[[Any, Report, threading.Event], Any]  # Of an item, a way to report, and a stop.

_POLL, _GRACE = 0.05, 5.0  # Seconds between looks at the stop, and for a task to heed it.


def can_fork() -> bool:
    """System libraries do not survive a fork on macOS, and nor do the threads of JAX."""
    # nutpie imports JAX wherever it is installed, but its threads start only when it is used.
    # Only a private function says whether it was, so without that we assume so.
    bridge = sys.modules.get("jax._src.xla_bridge")
    jax_runs = "jax" in sys.modules and getattr(bridge, "backends_are_initialized", lambda: True)()
    in_main_thread = threading.current_thread() is threading.main_thread()
    return sys.platform == "linux" and in_main_thread and not jax_runs


def can_start(task: Task) -> bool:
    """Not from a daemon, nor for a task that would have to be pickled and cannot be."""
    try:
        return not multiprocessing.current_process().daemon and (
            can_fork() or bool(cloudpickle.dumps(task))
        )
    except (TypeError, pickle.PicklingError):
        return False


def _portable(error: BaseException) -> bytes:
    error.add_note("In a worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    try:
        packed = cloudpickle.dumps(error)
        cloudpickle.loads(packed)
    except Exception:
        packed = cloudpickle.dumps(RuntimeError("".join(traceback.format_exception(error))))
    return packed


def _serve(task: Task | bytes, parent: Any, inherited: list[Any]) -> None:
    """The parent sends an item in a list of one, or an empty list to ask for a stop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides how the work ends.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for connection in inherited:
        connection.close()
    items: queue.SimpleQueue[Any] = queue.SimpleQueue()
    stop, sending = threading.Event(), threading.Lock()

    def listen() -> None:
        try:
            while True:
                if message := parent.recv():
                    items.put(message[0])
                else:
                    stop.set()
        finally:  # The parent has finished, or was killed.
            os._exit(0)

    def send(kind: str, content: Any) -> None:
        with sending:
            parent.send((kind, content))

    threading.Thread(target=listen, daemon=True).start()
    try:
        run = cloudpickle.loads(task) if isinstance(task, bytes) else task
        while True:
            send("result", run(items.get(), partial(send, "report"), stop))
    except BaseException as error:
        send("error", _portable(error))
        threading.Event().wait()  # Until the parent has read it.


class Process:
    def __init__(self, task: Task, siblings: Sequence["Process"]) -> None:
        from loky.backend import get_context

        self._connection, theirs = multiprocessing.Pipe()
        if can_fork():
            # A fork must close our ends of the pipes, or it would never see them close.
            ours = [process._connection for process in (*siblings, self)]
            start, arguments = multiprocessing.get_context("fork").Process, (task, theirs, ours)
        else:
            start, arguments = get_context("loky").Process, (cloudpickle.dumps(task), theirs, [])
        self._process = start(target=_serve, args=arguments, daemon=True)
        with warnings.catch_warnings():  # Of idle threads, such as a notebook's.
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
            self._process.start()
        theirs.close()

    def close(self) -> None:
        self._connection.close()
        self._process.terminate()
        self._process.join()

    def run(self, item: Any, receive: Report, stop: threading.Event) -> None:
        """`receive` gets the reports and then the result, unless a stop goes unheeded."""
        for kind, content in self._messages(item, stop):
            if kind == "error":
                raise cloudpickle.loads(content)
            receive(content)
            if kind == "result":
                return

    def _messages(self, item: Any, stop: threading.Event) -> Iterator[tuple[str, Any]]:
        deadline = math.inf
        try:
            self._connection.send([item])
            while time.monotonic() < deadline:
                if stop.is_set() and deadline == math.inf:
                    deadline = time.monotonic() + _GRACE
                    self._connection.send([])
                if self._connection.poll(_POLL):
                    yield self._connection.recv()
        except (EOFError, OSError):
            raise InputError(
                "A worker process was killed, probably for lack of memory. Set BAYES_DCDP_CORES "
                "to fewer cores; a run with a checkpoint can be resumed."
            ) from None
