"""The bound on the cost of policies, on a clock that only the policies advance."""

from types import SimpleNamespace

import pandas as pd
import pytest

import bayes_dcdp as dc
from bayes_dcdp.report import policies


class TimedFit:
    def __init__(self, seconds_a_draw, sampling_seconds=20):
        self.costs, self.now, self.record = seconds_a_draw, 0.0, {"seconds": sampling_seconds}
        self.model = SimpleNamespace(policies=lambda: {n: n for n in self.costs})
        self._can_solve = True

    def _draws(self, count):
        return SimpleNamespace(values=range(count))

    def counterfactual(self, name, draws, executor=None):
        if self.costs[name] is None:
            raise dc.InputError("It needs earnings.")
        self.now += self.costs[name] * draws
        return pd.DataFrame()


@pytest.fixture
def run(monkeypatch):
    def timed(fit, chosen=None, **named):
        monkeypatch.setattr(policies, "time", SimpleNamespace(process_time=lambda: fit.now))
        return policies.run_policies(fit, chosen, **named)

    return timed


@pytest.mark.parametrize(
    ("count", "cost", "shown", "draws"),
    [(2, 0.001, 2, 100), (40, 0.001, 6, 100), (40, 0.12, 2, 40), (3, 1.0, 0, 40)],
)
def test_many_or_slow_policies_are_left_out_by_name(run, count, cost, shown, draws):
    fit = TimedFit({f"p{i}": cost for i in range(count)})
    found = run(fit)
    assert (len(found.tables), found.draws) == (shown, draws)
    assert [*found.tables, *found.left_out] == list(fit.costs)
    assert fit.now <= policies.LEAST_SECONDS + 5 * cost  # Timing the first is not counted.


def test_a_slow_policy_among_quick_ones_keeps_to_the_bound(run):
    fit = TimedFit({"quick": 0.001, "slow": 1.0, "also quick": 0.001})
    found = run(fit)
    assert list(found.tables) == ["quick", "also quick"] and found.left_out == ["slow"]
    assert fit.now <= policies.LEAST_SECONDS


def test_a_busy_machine_gives_policies_no_more_time(run):
    def shown(**record):
        fit = TimedFit({f"p{i}": 0.12 for i in range(6)})
        fit.record = record
        return len(run(fit).tables)

    assert shown(seconds=900, processor_seconds=20) == shown(seconds=20, processor_seconds=20) == 2
    assert shown(seconds=900, processor_seconds=900) == 6


def test_policies_that_were_asked_for_are_all_run(run):
    found = run(TimedFit({"slow": 5.0, "other": 5.0}), ["slow"])
    assert list(found.tables) == ["slow"] and found.draws == 200
    with pytest.raises(dc.InputError, match="Did you mean 'slow'"):
        run(TimedFit({"slow": 5.0}), ["slwo"])


def test_a_policy_that_does_not_suit_the_fit_is_explained(run):
    found = run(TimedFit({"unsuited": None, "quick": 0.001}))
    assert found.refused == {"unsuited": "It needs earnings."} and list(found.tables) == ["quick"]


def test_a_failing_policy_that_was_asked_for_need_not_cost_a_run_its_results(run):
    fit = TimedFit({"unsuited": None, "quick": 0.001})
    with pytest.raises(dc.InputError, match="earnings"):
        run(fit, ["unsuited", "quick"])
    found = run(fit, ["unsuited", "quick"], strict=False)
    assert (list(found.refused), list(found.tables)) == (["unsuited"], ["quick"])
