"""Faults that users of similar tools report, about models and ops."""

import gc
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from pymc_script import MACHINE_TRUTH, compiled_loglik, machine
from pytensor.graph import Op
from quick import shrink
from small_models import ROOT, TESTS, TRAINING_TRUTH, assert_recovers, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.ops.evaluate import interpret


def test_string_ids_shuffled_rows_and_late_entry(data):
    late = data[data["period"] >= data["id"] % 3]
    tidy = training().loglik(TRAINING_TRUTH, late)
    messy = late.assign(id="p" + late["id"].astype(str)).sample(frac=1, random_state=0)
    found = training().loglik(TRAINING_TRUTH, messy)
    np.testing.assert_allclose(found[["p" + str(i) for i in tidy.index]], tidy)
    # What an early entrant's first rows add is exactly their own likelihood.
    early = training().loglik(TRAINING_TRUTH, data.drop(late.index))
    np.testing.assert_allclose(
        tidy.add(early, fill_value=0), training().loglik(TRAINING_TRUTH, data)
    )


def test_gaps_and_duplicates(data):
    gap = data[(data["id"] != 7) | (data["period"] != 2)]
    with pytest.raises(dc.InputError, match=r"gaps='cut'.*person 7, period 3"):
        training(gaps="error").loglik(TRAINING_TRUTH, gap)
    with pytest.warns(dc.FitWarning, match="Cut 3 row"):
        cut = training(gaps="cut").loglik(TRAINING_TRUTH, gap)
    assert cut[7] == pytest.approx(training().loglik(TRAINING_TRUTH, data.query("period < 2"))[7])
    with pytest.raises(dc.InputError, match=r"repeats.*person 1, period 1"):
        training().loglik(TRAINING_TRUTH, pd.concat([data, data[1:2]]))


def test_the_horizon_is_the_models(data):
    long = training(
        periods=range(50),
        states={"skill": dc.State(range(51), start=0, next=lambda x: x.skill + x.chose("train"))},
    )
    first = data.query("id == 1 and period == 0").assign(choice="train")
    for model, left in [(training(), 5), (long, 49)]:
        gain = -1.0 + 0.5 * sum(0.8**t for t in range(1, left + 1))
        assert model.loglik(TRAINING_TRUTH, first).item() == pytest.approx(-np.logaddexp(0, -gain))


@pytest.mark.parametrize("state", [-1, 2.5, 90])
def test_impossible_states_name_their_row(state):
    model = dc.models.Replacement()
    buses = model.simulate(model.published(), n=2, periods=5, seed=0).astype({"state": float})
    buses.loc[7, "state"] = state
    with pytest.raises(dc.InputError, match=r"'state'.*person 2, period 2, row 8"):
        model.loglik(model.published(), buses)


def test_a_state_that_cannot_follow_and_a_choice_that_is_not_feasible(data):
    with pytest.raises(dc.InputError, match=r"'skill' cannot follow.*person 1, period 1"):
        training().loglik(TRAINING_TRUTH, data.assign(skill=data["skill"].mask(data.index == 1, 5)))
    with pytest.raises(dc.InputError, match="not feasible"):
        training(feasible={"train": lambda x: x.period < 2}).loglik(TRAINING_TRUTH, data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"shocks": {"luck": dc.Shock([0, 1], lambda x, p: [0.5, 0.5 - 0.1 * (x.skill == 2)])}},
            r"skill=2.*summing to 0\.9",
        ),
        (
            {"feasible": dict.fromkeys(["work", "train"], lambda x: x.skill != 3)},
            r"No choice is feasible.*skill=3",
        ),
        (
            {"utility": {"work": lambda x, p: p.money * np.log(x.skill), "train": 0}},
            r"'work' is -inf.*skill=0",
        ),
        (
            {"states": {"skill": dc.State(range(3), start=0, next=lambda x: x.skill + 1)}},
            "moves to 3",
        ),
        ({"utility": {"work": lambda x, p: p.mony, "train": 0}}, "Did you mean 'money'"),
        ({"utility": {"work": lambda x, p: 1 if x.skill > 1 else 0, "train": 0}}, "np.where"),
        (
            {"states": {"skill": dc.State(range(7), start=0, next=lambda x: 5 * x.fee)}},
            r"fee=2\.0\) the state 'skill' moves to 10",
        ),
    ],
)
def test_faulty_definitions_name_the_state(change, message):
    with pytest.raises(dc.InputError, match=message):
        training(**change).simulate(TRAINING_TRUTH, people=trainees(3))


def test_an_undefined_utility_is_harmless_where_the_choice_is_ruled_out():
    model = training(
        utility={
            "work": lambda x, p: p.money * np.log(x.skill),
            "train": lambda x, p: p.taste * x.fee,
        },
        feasible={"work": lambda x: x.skill > 0},
    )
    simulated = model.simulate(TRAINING_TRUTH, people=trainees(3000), seed=0)
    assert_recovers(dc.mle(model, simulated, fixed={"discount": 0.8}, starts=1), TRAINING_TRUTH)


def test_a_model_too_large_is_refused_with_its_size():
    jobs = ["a", "b", "c", "d"]
    model = dc.DynamicModel(
        periods=range(50),
        states={
            job: dc.State(range(51), start=0, next=lambda x, job=job: x[job] + x.chose(job))
            for job in jobs
        },
        utility=dict.fromkeys([*jobs, "home"], 0),
        parameters={},
    )
    with pytest.raises(dc.InputError, match=r"too large: [\d,]+ states"):
        model.simulate({"discount": 0.9}, n=1)


def test_the_order_of_states_and_choices_does_not_matter(data):
    skill = training().states["skill"]
    last = dc.State([1, 0], start=0, next=lambda x: x.chose("train"))
    utility = training().utility | {"work": lambda x, p: 0.3 * x.last + 0.5 * x.skill}
    one = training(states={"skill": skill, "last": last}, utility=utility)
    other = training(states={"last": last, "skill": skill}, utility=dict(reversed(utility.items())))
    np.testing.assert_allclose(
        one.loglik(TRAINING_TRUTH, data), other.loglik(TRAINING_TRUTH, data), atol=1e-12
    )


def test_the_incoming_cotangent_is_honoured(data):
    money, weights = pt.dscalar(), np.random.default_rng(0).normal(size=600)
    mixed = (
        pt.log(pt.exp(training().logp(TRAINING_TRUTH | {"money": money}, data)) + 0.01) @ weights
    )
    function = interpret([money], [mixed, pt.grad(mixed, money)])
    assert function(0.7)[1] == pytest.approx(
        (function(0.7 + 1e-6)[0] - function(0.7 - 1e-6)[0]) / 2e-6, rel=1e-6
    )


@pytest.mark.slow
def test_a_hundred_models_leave_memory_flat(data):
    def build(count):
        for i in range(count):
            training(utility=training().utility | {"work": i / 100}).loglik(
                TRAINING_TRUTH, data[:60]
            )
        gc.collect()
        return len(Op.__subclasses__()), len(gc.get_objects())

    classes, objects = build(3)
    more_classes, more_objects = build(100)
    assert more_classes == classes
    assert more_objects - objects < 1000


def test_misclassified_choices_with_a_hidden_state_are_recovered():
    skill = dc.State(range(7), start=0, next=lambda x: x.skill + x.chose("train"), hidden=True)
    utility = {"work": 0, "train": lambda x, p: p.taste - p.money * x.fee + 0.8 * x.skill}
    model = training(states={"skill": skill}, utility=utility, misclassification=True)
    truth = TRAINING_TRUTH | {"taste": -2.5, "misclassification": 0.1}
    simulated = model.simulate(truth, people=trainees(3000), seed=0)
    assert_recovers(dc.mle(model, simulated, fixed={"discount": 0.8}, starts=1), truth)


def test_interpolation_across_a_covariate_converges():
    people = pd.DataFrame({"fee": np.linspace(0, 2, 50)})
    simulated = training().simulate(TRAINING_TRUTH, people=people, seed=0)
    exact = training().loglik(TRAINING_TRUTH, simulated)
    coarse, fine = (
        (training(interpolate=("fee", n)).loglik(TRAINING_TRUTH, simulated) - exact).abs().max()
        for n in (3, 9)
    )
    assert fine < 1e-5 < coarse < 0.1


def run_page(name):
    scope = {}
    for source in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / name).read_text(), re.S):
        exec(source, scope)
    return scope


def test_the_guide_runs_at_reduced_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shrink(monkeypatch)
    scope = run_page("own-model.md")
    assert {"present_bias", "type_shares[type1]"} <= set(scope["fit"].summary().index)
    assert (tmp_path / "training.html").stat().st_size


@pytest.mark.slow
def test_the_guide_runs_and_its_model_is_recovered(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = run_page("own-model.md")
    table = scope["fit"].summary()
    assert scope["fit"].converged
    for name, truth in [("present_bias", 0.6), ("discount", 0.85), ("type_shares[type1]", 0.6)]:
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"] < 0.15
    assert_recovers(scope["estimate"], scope["truth"])
    assert dc.check(scope["fit"]).loc["Types", "passed"]


@pytest.mark.slow
def test_the_gallerys_models_are_recovered():
    scope = run_page("gallery.md")
    for name in ("entry", "patent", "bus"):
        fit, table = scope[f"{name}_fit"], scope[f"{name}_fit"].summary()
        truth = pd.Series(by_element(scope[name].all_parameters, scope[f"{name}_truth"], True))
        assert fit.converged
        assert ((table["mean"] - truth[table.index]).abs() < 3.5 * table["sd"]).all()


@pytest.mark.slow
def test_the_ops_compile_natively_and_equal_shapes_stay_apart():
    data = machine(0.4).simulate(MACHINE_TRUTH, n=20, seed=0)
    assert not np.allclose(*(compiled_loglik(wear, data) for wear in (0.2, 0.7)))


@pytest.mark.slow
def test_in_a_pymc_model_with_spawned_chains_and_a_cold_cache(tmp_path):
    """Also: the ops compile natively, and equal shapes do not share a stale compilation."""
    caches = {
        "NUMBA_CACHE_DIR": str(tmp_path / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}",
    }
    for order in (["0.2", "0.7"], ["0.7", "0.2", "sample"]):
        done = subprocess.run(
            [sys.executable, TESTS / "support" / "pymc_script.py", *order],
            env=os.environ | caches,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("agrees") == len(order)
