"""Tasks in threads, in forked and fresh processes, and on executors."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from small_models import training

import bayes_dcdp as dc
from bayes_dcdp.runtime import process
from bayes_dcdp.runtime.parallel import cores, run_all, run_reporting, threads_if

needs_fork = pytest.mark.skipif(not process.can_fork(), reason="Processes are forked on Linux only")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("BAYES_DCDP_CORES", "2")


def news(task, count=2, executor=None):
    received = [[] for _ in range(count)]
    run_reporting(task, range(count), lambda i, item: received[i].append(item), executor)
    return received


@pytest.mark.parametrize("cores", "12")
def test_each_tasks_reports_arrive_in_order_and_then_its_result(monkeypatch, cores):
    def count(item, report, stop):
        for i in range(item):
            report(i)
        return "end"

    monkeypatch.setenv("BAYES_DCDP_CORES", cores)
    assert news(count, 5) == [[*range(item), "end"] for item in range(5)]


def test_light_work_gets_processes_and_nested_work_does_not():
    with threads_if(False):
        assert [os.getpid()] not in news(lambda *_: os.getpid())
    nested = run_all(lambda _: news(lambda *_: os.getpid()), range(2))
    assert nested == [[[os.getpid()]] * 2] * 2


def test_without_forks_only_a_task_that_cannot_be_pickled_stays_here(monkeypatch):
    monkeypatch.setattr(process, "can_fork", lambda: False)
    lock = threading.Lock()
    assert news(lambda *_: lock and os.getpid()) == [[os.getpid()]] * 2
    fresh = process.Process(lambda item, *_: (item, "pytest" in sys.modules), [])
    received = []
    fresh.run("item", received.append, threading.Event())
    fresh.close()
    assert received == [("item", False)]


@pytest.mark.parametrize(("heeds", "kept"), [(True, [(0, True)]), (False, [])])
def test_an_error_keeps_its_kind_and_the_others_hand_over_what_they_have(
    heeds, kept, tmp_path, monkeypatch
):
    def task(item, report, stop):
        if item == 0:
            (tmp_path / "begun").touch()
            return stop.wait(30) if heeds else time.sleep(30)
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        raise dc.InputError("The cause.")

    monkeypatch.setattr(process, "_GRACE", 30 if heeds else 0)
    received = []
    with pytest.raises(dc.InputError, match="The cause"):
        run_reporting(task, [0, 1, 2], lambda *pair: received.append(pair))
    assert received == kept


@needs_fork
def test_a_killed_process_is_a_clear_error():
    with pytest.raises(dc.InputError, match="lack of memory"):
        news(lambda *_: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.parametrize(
    "forks", [pytest.param(True, marks=needs_fork), pytest.param(False, marks=pytest.mark.slow)]
)
def test_chains_in_processes_equal_those_on_one_core(monkeypatch, data, forks):
    monkeypatch.setattr(process, "can_fork", lambda: forks)
    fits = []
    for count in "12":  # The fork comes after this process has run the sampler itself.
        monkeypatch.setenv("BAYES_DCDP_CORES", count)
        fits.append(
            dc.sample(training(), data[:120], chains=3, draws=20, tune=20, seed=0, progress=False)
        )
    assert fits[0].idata["posterior"].equals(fits[1].idata["posterior"])


@needs_fork
@pytest.mark.parametrize("started", [False, True, None])
def test_jax_prevents_forks_only_once_it_may_have_threads(monkeypatch, started):
    known = {} if started is None else {"backends_are_initialized": lambda: started}
    monkeypatch.setitem(sys.modules, "jax", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", SimpleNamespace(**known))
    assert process.can_fork() == (started is False)


def test_an_executors_results_arrive_while_an_earlier_task_runs_and_though_it_fails():
    futures, received = [], []

    def submit(function, *arguments):
        futures.append(Future())
        if len(futures) > 1:
            futures[-1].set_result(function(*arguments))
        return futures[-1]

    def receive(index, result):
        received.append(result)
        if result == 1:
            futures[0].set_exception(RuntimeError("The node was lost."))

    with pytest.raises(RuntimeError, match="node was lost"):
        run_reporting(lambda item, *_: item, range(3), receive, SimpleNamespace(submit=submit))
    assert sorted(received) == [1, 2]


class Busy:
    """An executor that never gets to its work, during which the user presses Ctrl-C."""

    def __init__(self):
        self.futures = []

    def submit(self, *_):
        future = Future()
        future.result = self.interrupt
        self.futures.append(future)
        return future

    def interrupt(self):
        raise KeyboardInterrupt


@pytest.mark.parametrize("work", ["sample", "mle", "calibrate", "counterfactual"])
def test_ctrl_c_withdraws_queued_work(work, data, fit):
    executor = Busy()
    with pytest.raises(KeyboardInterrupt):
        if work == "counterfactual":
            fit.counterfactual({"money": 0}, executor=executor)
        else:
            getattr(dc, work)(training(), data[:60], executor=executor)
    assert len(executor.futures) > 1 and all(future.cancelled() for future in executor.futures)


def test_spare_cores_are_shared_out_among_tasks(monkeypatch):
    monkeypatch.setenv("BAYES_DCDP_CORES", "7")
    assert run_all(lambda _: cores(), range(3)) == [2, 2, 2]
    assert set(run_all(lambda _: cores(), range(9))) == {1}
    shares = {}
    run_reporting(lambda *_: cores(), range(2), shares.__setitem__)
    assert shares == {0: 3, 1: 3} and cores() == 7
