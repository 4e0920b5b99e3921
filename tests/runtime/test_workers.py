"""Tasks that report, in processes and in threads."""

import os
import signal
import sys
import time
from types import SimpleNamespace

import pytest

import bayes_dcdp as dc
from bayes_dcdp.runtime import workers
from bayes_dcdp.runtime.parallel import alone, threads_if

needs_fork = pytest.mark.skipif(not workers.can_fork(), reason="Processes are forked on Linux only")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("BAYES_DCDP_CORES", "2")


def reports(task, fork, count=2):
    found = {item: [] for item in range(count)}
    workers.run_reporting(task, list(found), lambda item, news: found[item].append(news), fork)
    return found


@pytest.mark.parametrize("fork", [True, False])
def test_each_tasks_reports_arrive_in_order(fork):
    def count(item, report, stop):
        for i in range(item):
            report(i)

    assert reports(count, fork, 5) == {item: list(range(item)) for item in range(5)}


@needs_fork
def test_light_work_gets_processes_and_nested_work_does_not():
    def where(item, report, stop):
        report(os.getpid())

    with threads_if(False):
        assert [os.getpid()] not in reports(where, True).values()
    assert alone(reports, where, True) == {0: [os.getpid()], 1: [os.getpid()]}


@pytest.mark.parametrize("fork", [True, False])
def test_an_error_keeps_its_kind_and_the_others_hand_over_what_they_have(fork, tmp_path):
    def task(item, report, stop):
        if item == 0:
            (tmp_path / "begun").touch()
            report(stop.wait(30))
            return
        while not (tmp_path / "begun").exists():
            time.sleep(0.01)
        raise dc.InputError("The cause.")

    kept = []
    with pytest.raises(dc.InputError, match="The cause"):
        workers.run_reporting(task, [0, 1, 2], lambda *news: kept.append(news), fork)
    assert kept == [(0, True)]


@needs_fork
def test_a_killed_process_is_a_clear_error():
    with pytest.raises(dc.InputError, match="lack of memory"):
        reports(lambda *_: os.kill(os.getpid(), signal.SIGKILL), True)


@needs_fork
def test_chains_in_processes_equal_those_on_one_core(monkeypatch):
    model, fits = dc.models.Replacement(), []
    buses = model.simulate(model.published(), n=20, seed=0)
    for cores in "12":  # The fork comes after this process has run the sampler itself.
        monkeypatch.setenv("BAYES_DCDP_CORES", cores)
        with pytest.warns(dc.FitWarning):
            fits.append(
                dc.sample(model, buses, chains=3, draws=20, tune=20, seed=0, progress=False)
            )
    assert fits[0].idata["posterior"].equals(fits[1].idata["posterior"])


@needs_fork
@pytest.mark.parametrize("started", [False, True, None])
def test_jax_prevents_forks_only_once_it_may_have_threads(monkeypatch, started):
    known = {} if started is None else {"backends_are_initialized": lambda: started}
    monkeypatch.setitem(sys.modules, "jax", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "jax._src.xla_bridge", SimpleNamespace(**known))
    assert workers.can_fork() == (started is False)
