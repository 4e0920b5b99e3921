import io
import json
import shutil
from dataclasses import asdict

import numpy as np
import openpyxl
import pandas as pd
import pytest
from small_models import TESTS, training

import bayes_dcdp as dc
from bayes_dcdp.cli import main
from bayes_dcdp.cli.conclusion import conclude_fit
from bayes_dcdp.cli.policies import build_policy
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.errors import Finding

OLD = TESTS / "formats/fit_v1.nc"
STUDY = """
data = "trainees.csv"
out = "out"
fixed = { discount = 0.8 }
sampler = { draws = 20, tune = 20, chains = 2, seed = 1 }

[policies."No fee"]
fee = 0

[policies.keen]
parameters.taste = 2
"""


def run(*arguments):
    return main(list(map(str, arguments)))


def printed(capsys, **settings):
    return pd.read_csv(io.StringIO(capsys.readouterr().out), **settings)


def strict_json(file):
    return json.loads(file.read_text(), parse_constant=lambda name: pytest.fail(f"Bare {name}"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory, data):
    """A study of the user's own model, which lists its policies."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "mine.py").write_text("from small_models import training\nmodel = training()\n")
    (folder / "study.toml").write_text(STUDY)
    data.query("id <= 90").to_csv(folder / "trainees.csv", index=False)
    study = [folder / "study.toml", "--model", f"{folder}/mine.py:model"]
    assert run("fit", *study) == 3  # It is too short to converge.
    assert run("mle", *study, "--out", folder / "classical") == 0
    return folder


@pytest.fixture
def study(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_studys_policies_are_written_reported_and_remembered(study, capsys):
    written = pd.read_csv("out/policies.csv", index_col=["policy_name", "outcome"])
    assert (written.xs("share choosing train", level=1)["difference_q05"] > 0).all()
    assert written["warning"].str.contains("not converged").all()
    page = (study / "out/report.html").read_text(encoding="utf-8")
    assert "<h3>No fee</h3>" in page and "<h3>keen</h3>" in page

    own = ["--model", "mine.py:model"]
    assert run("counterfactual", "study.toml", *own) == 3
    pd.testing.assert_frame_equal(printed(capsys, index_col=[0, 1]), written)
    assert run("counterfactual", "out", "--policy", "No fee", *own) == 3
    pd.testing.assert_frame_equal(printed(capsys, index_col=0), written.loc["No fee"])
    assert run("counterfactual", "out/fit.nc", "--set", "taste=2", *own) == 3
    pd.testing.assert_frame_equal(printed(capsys, index_col=0), written.loc["keen"])


def test_without_its_microdata_a_fit_takes_the_users_file(study, capsys):
    (study / "out/fit.microdata.h5").rename("kept.microdata.h5")
    assert run("check", "out") == run("table", "out") == run("report", "out") == 3
    command = [
        "counterfactual",
        "out",
        "--set",
        "taste=2",
        "--draws",
        3,
        "--model",
        "mine.py:model",
    ]
    assert run(*command) == 2 and "Add --data FILE." in capsys.readouterr().err
    assert run(*command, "--data", "kept.microdata.h5") == 3
    expected = printed(capsys)
    pd.read_csv("trainees.csv").rename(columns={"fee": "price"}).to_csv("typed.csv", index=False)
    assert run(*command, "--data", "typed.csv", "--column", "price=fee") == 3
    pd.testing.assert_frame_equal(printed(capsys), expected)


def test_an_old_fit_runs_the_models_policy(capsys):
    assert run("counterfactual", OLD, "--policy", "half_price", "--draws", 4, "--seed", 3) == 3
    expected = dc.load(OLD).counterfactual("half_price", draws=4, seed=3)
    shown = printed(capsys, index_col=0).drop(columns="warning")
    pd.testing.assert_frame_equal(shown, expected, check_names=False)


def test_a_report_written_again_keeps_the_mle_and_truth(study):
    summary = pd.read_csv("out/summary.csv").assign(truth=[1.234, -0.987])
    summary.to_csv("out/summary.csv", index=False)
    assert run("report", "out") == 3
    page = (study / "out/report.html").read_text(encoding="utf-8")
    assert f"MLE {summary['mle'][0]:.3f} (s.e. {summary['mle_se'][0]:.3f})" in page
    assert "Truth 1.234" in page and "--model FILE.py:NAME" in page


def test_another_fit_in_the_folder_is_not_given_the_runs_mle(study, capsys):
    shutil.copy(OLD, "out/buses.nc")
    assert run("report", "out/buses.nc", "--no-policies") == 3
    assert "No MLE was kept" in capsys.readouterr().err
    assert (
        "MLE"
        not in (study / "out/buses.html").read_text(encoding="utf-8").split("<body>")[1][:3000]
    )
    (study / "out/buses.html").write_text("The user's own page")
    assert run("report", "out/buses.nc") == 2


def test_a_table_of_fits_and_estimates(study, capsys):
    assert run("table", "out", "classical", OLD, "--format", "latex") == 3
    lines, summary = capsys.readouterr().out.splitlines(), pd.read_csv("out/summary.csv")
    assert r"Parameter & out & classical & fit\_v1 \\" in lines
    assert rf"money & {summary['mean'][0]:.3f} & {summary['mle'][0]:.3f} &  \\" in lines
    assert run("table", "study.toml", "--mle", "--parameter", "taste=τ", "--out", "t.xlsx") == 3
    header, row, *_ = openpyxl.load_workbook("t.xlsx").active.values
    assert header == ("Parameter", "Posterior", "MLE") and row[0] == "τ"
    np.testing.assert_allclose(row[1:], summary.loc[1, ["mean", "mle"]].astype(float))


def test_the_commands_take_the_folder_of_an_mle_run(study, capsys, monkeypatch):
    monkeypatch.setattr("bayes_dcdp.results.predictive.PREDICTIVE_DRAWS", 20)
    monkeypatch.setattr("bayes_dcdp.report.policies.DRAWS", 2)
    saved, dates = ["classical", "--model", "mine.py:model"], ["--start", 2, "--end", 3]
    capsys.readouterr()
    assert (
        run("counterfactual", *saved, "--policy", "No fee", *dates, "--by", "period", "--draws", 2)
        == 0
    )
    estimate = dc.load("classical/estimate.nc", model=training())
    holiday = dc.Policy(covariates={"fee": 0}, start=2, end=3)
    expected = estimate.counterfactual(holiday, by="period", draws=2)
    np.testing.assert_allclose(printed(capsys, index_col=[0, 1]), expected, atol=1e-12)
    assert build_policy(estimate._problem, {"fee": 0, "start": 2, "dates": {"end": 3}}).end == 3

    assert run("check", *saved) == 0
    assert "Fit to the data" in capsys.readouterr().out
    assert run("report", *saved) == 0
    assert "<h3>No fee</h3>" in (study / "classical/report.html").read_text()
    assert run("to-prior", "classical", "taste", "--out", "taste.toml") == 0
    spread = dc.load_prior("taste.toml").draws(2000)["taste"].std()
    assert spread == pytest.approx(estimate.table.loc["taste", "mle_se"], rel=0.1)


def test_run_json_is_strict_even_without_a_finite_figure(study, monkeypatch):
    assert strict_json(study / "out/run.json")["policies"]["No fee"] == {"fee": 0}
    assert strict_json(study / "classical/run.json")["loglik"] < 0
    estimate = dc.mle

    def with_statistics(*arguments, **named):
        found = estimate(*arguments, **named)
        found.statistics.update(p_value=np.nan, distance=np.inf, rank=np.int64(2))
        return found

    monkeypatch.setattr(dc, "mle", with_statistics, raising=False)
    assert run("mle", "study.toml", "--model", "mine.py:model", "--out", "again") == 0
    record = strict_json(study / "again/run.json")
    assert (record["p_value"], record["distance"], record["rank"]) == (None, None, 2)


@pytest.mark.parametrize(
    ("topic", "status"),
    [("Summaries", 3), ("Numerical error", 3), ("Simulation noise", 3), ("Misfit", 0)],
)
def test_a_guard_that_says_not_to_report_is_the_verdict(study, monkeypatch, capsys, topic, status):
    failed = Finding(topic, False, "The guard failed.", "Mend it.")
    monkeypatch.setattr(DeclaredProblem, "audit", lambda *_: [failed])
    assert run("mle", "study.toml", "--model", "mine.py:model", "--out", "guarded") == status
    verdict, *_, last = capsys.readouterr().out.splitlines()
    assert verdict.startswith("Do not report") == (status == 3) and "report guarded" in last
    assert run("table", "guarded") == status
    capsys.readouterr()

    fit = dc.load("out/fit.nc")
    converged = Finding("Convergence", True, "Converged: all is well.")
    checks = fit.record["findings"] = [asdict(converged), asdict(failed)]
    conclude_fit(fit, fit.summary(), checks, study)
    printed = capsys.readouterr().out
    assert fit.converged == ("Converged" in printed) == (status == 0)
    assert printed.startswith("Do not report these estimates. The guard failed.") == (status == 3)


def test_weights_and_clusters_reach_the_posterior_the_mle_and_what_is_made_of_them(study, capsys):
    data = pd.read_csv("trainees.csv")
    data["w"] = 1 + 4 * data["choice"].eq("train").groupby(data["id"]).transform("first")
    data["town"] = data["id"] % 20
    data.to_csv("trainees.csv", index=False)
    table = dc.mle(training(), data, fixed={"discount": 0.8}, weights="w", cluster="town").table
    expected = table["mle"]
    assert np.abs(expected - pd.read_csv("out/summary.csv", index_col=0)["mle"]).max() > 0.1
    own = ["study.toml", "--model", "mine.py:model", "--overwrite"]
    assert run("mle", *own, "--weights", "w", "--cluster", "town", "--out", "classical") == 0
    (study / "study.toml").write_text('weights = "w"\ncluster = "town"' + STUDY)
    assert run("fit", *own, "--no-policies") == 3
    for folder in ("out", "classical"):
        assert strict_json(study / folder / "run.json")["weights"] == "w"
        written = pd.read_csv(f"{folder}/summary.csv")[["mle", "mle_se"]]
        np.testing.assert_allclose(written, table[["mle", "mle_se"]], atol=1e-3)
    assert (
        "People are weighted by" in (study / "out/report.html").read_text("utf-8").split("<nav>")[0]
    )
    assert run("table", "out", "classical", "--mle", "--format", "latex") == 3
    printed = capsys.readouterr().out
    assert r"Weights & w & w & w \\" in printed and "Clustered by & town & town & town" in printed


def test_a_trial_run_replaces_all_of_an_earlier_runs_results(study):
    trial = ["--draws", 4, "--chains", 1, "--tune", 10, "--no-policies", "--overwrite"]
    assert run("fit", "study.toml", "--model", "mine.py:model", *trial) == 3
    assert not (study / "out/policies.csv").exists() and (study / "out/report.html").exists()
    assert strict_json(study / "out/run.json")["converged"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["counterfactual", "out", "--set", "taste=1"], "--model FILE.py:NAME"),
        (["counterfactual", OLD], "half_price"),
        (["counterfactual", OLD, "--policy", "half-price"], "Did you mean 'half_price'"),
        (["counterfactual", OLD, "--set", "replacment_cost=5"], "Did you mean 'replacement_cost'"),
        (["counterfactual", OLD, "--set", "replacement_cost=low"], "finite number"),
        (["counterfactual", OLD, "--set", "discount=2"], "from 0 to 1"),
        (["counterfactual", OLD, "--set", "discount"], "two parts"),
        (["counterfactual", OLD, "--policy", "half_price", "--draws", 0], "at least 1"),
        (["fit", "study.toml", "--model", "mine.py:model", "--out", "o", "--policy", "x"], "'x'"),
        (["report", "elsewhere"], "no file"),
        (["counterfactual", OLD, "--policy", "half_price", "--announced", 3], "needs a start"),
        (["report", "out", "--out", "trainees.csv"], "already exists"),
        (["table", "out", "classical", "--title", "one"], "one --title for each"),
        (["table", "out", "--format", "excel"], ".xlsx"),
        (["table", OLD, "--mle"], "No MLE was kept"),
        (["check", "trainees.csv"], "not a fit"),
    ],
)
def test_bad_input(study, capsys, arguments, message):
    before = sorted(study.rglob("*"))
    assert run(*arguments) == 2
    shown = capsys.readouterr()
    assert message in shown.err and not shown.out
    assert sorted(study.rglob("*")) == before
