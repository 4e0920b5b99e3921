import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_models import CASES, ROOT, training

import bayes_dcdp as dc
from bayes_dcdp.cli import main
from bayes_dcdp.cli.study import read_study

SHORT = ["--draws", "150", "--tune", "60", "--chains", "2", "--seed", "1"]


def run(*arguments):
    return main(list(map(str, arguments)))


def test_help_imports_nothing_heavy():
    script = "import sys, bayes_dcdp.cli.commands; print({'pymc', 'pytensor', 'numba'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_loglik(capsys):
    assert run("loglik", "work_marriage", "--data", CASES / "work_marriage/data.csv") == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(
        found, pd.read_csv(CASES / "work_marriage/expected.csv"), atol=1e-6
    )


@pytest.mark.parametrize("name", dc.models.BUILT_IN)
def test_every_model_describes_itself_and_reads_what_it_simulates(name, tmp_path, capsys):
    assert run("describe", name) == 0
    assert "default priors" in capsys.readouterr().out
    study = shutil.copy(ROOT / "models" / name / "study.toml", tmp_path)
    n = 20_000 if name == "labour_supply" else 20  # It has 135 instruments.
    shorter = ["--option", "horizon=12"] if name == "careers" else []  # It solves every state.
    out = read_study(Path(study)).data
    assert run("simulate", name, *shorter, "--n", n, "--seed", 1, "--out", out) == 0
    assert run("loglik", study, *shorter) == 0
    assert np.isfinite(pd.read_csv(io.StringIO(capsys.readouterr().out))["loglik"]).all()


def test_an_own_saving_model_is_described_without_data(tmp_path, capsys):
    (tmp_path / "mine.py").write_text(
        "import bayes_dcdp as dc\n"
        "model = dc.SavingModel(periods=3, utility={'work': lambda x, p: -p.effort, 'rest': 0},\n"
        "    budget=lambda x, p: x.saving + 1, parameters={'effort': 'Normal(0, 2)'})\n"
    )
    assert run("describe", f"{tmp_path}/mine.py:model") == 0
    shown = capsys.readouterr().out
    assert "effort ~ Normal(0, 2)" in shown and "risk_aversion ~" in shown


def test_a_study_from_fit_to_carried_prior_with_hostile_labels(tmp_path, capsys):
    names = ["=1+1", "<script>alert(1)</script>", "$x_{$"]
    tiers = pd.DataFrame({"charity": np.repeat(names, 2), "amount": [100, 900] * 3})
    tiers.to_csv(tmp_path / "tiers.csv", index=False)
    truth = {"charity": [-2, -2.5, -3], "amount": -1, "past_giving": 0.2, "discount": 1}
    gifts = dc.models.Giving(tiers=tiers, donors_only=False).simulate(truth, n=300, seed=0)
    gifts.assign(id="@donor" + gifts["id"].astype(str)).to_csv(tmp_path / "gifts.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'model = "giving"\ndata = "gifts.csv"\nout = "out"\n[options]\ntiers = "tiers.csv"\n'
        '[priors]\namount = "Normal(0, 2)"\n'
    )
    out = tmp_path / "out"
    status = run("fit", tmp_path / "study.toml", *SHORT)
    assert status == (0 if dc.load(out / "fit.nc").converged else 3)
    verdict, *_, last = capsys.readouterr().out.splitlines()
    assert "onverged: " in verdict and last == f"Report: {out / 'report.html'}"
    for name in ("fit.nc", "report.html", "run.json"):
        assert b"@donor" not in (out / name).read_bytes()
    assert sorted(path.name for path in out.iterdir()) == [
        "fit.microdata.h5",
        "fit.nc",
        "report.html",
        "run.json",
        "summary.csv",
    ]
    assert list(pd.read_csv(out / "summary.csv")) == [
        "parameter",
        "mean",
        "sd",
        "q05",
        "q95",
        "ess_bulk",
        "r_hat",
        "mle",
        "mle_se",
    ]
    record = json.loads((out / "run.json").read_text())
    assert {"loglik", "divergences", "gradients", "seconds", "seed", "versions"} <= set(record)
    page = (out / "report.html").read_text()
    assert (
        "<script>" not in page
        and "&lt;script&gt;" in page
        and "http" not in page.replace("http-equiv", "").split("base64")[0]
    )
    assert (
        page.index("onverged:")
        < page.index("Estimates")
        < page.index("against maximum")
        < page.index("Predicted against")
    )

    before = (out / "fit.nc").read_bytes()
    assert run("fit", tmp_path / "study.toml", *SHORT) == run("mle", tmp_path / "study.toml") == 2
    assert run("fit", tmp_path / "study.toml", "--overwrite", "--fix", "amont=1") == 2
    assert (out / "fit.nc").read_bytes() == before
    assert (
        run("check", out)
        == run("to-prior", out, "past_giving", "--out", tmp_path / "prior.toml")
        == status
    )
    assert (
        run(
            "fit",
            tmp_path / "study.toml",
            "--out",
            tmp_path / "next",
            "--prior-file",
            tmp_path / "prior.toml",
            *SHORT,
        )
        == 2
    )
    assert "data it came from" in capsys.readouterr().err
    assert dc.load(out / "fit.nc").model.tiers.equals(dc.models.Giving(tiers=tiers).tiers)


def test_text_stays_text_in_csv(tmp_path, capsys):
    women = dc.read(CASES / "work_marriage/data.csv").query("id == 1").assign(id="=HYPERLINK(1)")
    women.to_csv(tmp_path / "women.csv", index=False)
    run("loglik", "work_marriage", "--data", tmp_path / "women.csv")
    assert capsys.readouterr().out.splitlines()[1].startswith("'=HYPERLINK(1),-11.68")


def test_mle_of_a_model_in_the_users_own_file(tmp_path, data):
    (tmp_path / "mine.py").write_text("from small_models import training\nmodel = training()\n")
    data.to_csv(tmp_path / "data.csv", index=False)
    assert (
        run(
            "mle",
            f"{tmp_path}/mine.py:model",
            "--data",
            tmp_path / "data.csv",
            "--out",
            tmp_path,
            "--fix",
            "discount=0.8",
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "summary.csv")["mle"].tolist() == pytest.approx([1, -1], abs=0.15)


def test_an_own_model_is_evaluated_at_the_values_that_are_fixed(tmp_path, data, capsys):
    (tmp_path / "mine.py").write_text("from small_models import training\nmodel = training()\n")
    few = data.query("id <= 3")
    few.to_csv(tmp_path / "data.csv", index=False)
    own = [f"{tmp_path}/mine.py:model", "--data", tmp_path / "data.csv"]
    assert run("loglik", *own) == 2 and "--fix" in capsys.readouterr().err
    values = {"money": 1, "taste": -1, "discount": 0.8}
    assert run("loglik", *own, *(f"--fix={name}={value}" for name, value in values.items())) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(printed["loglik"], training().loglik(values, few))
    assert run("describe", *own, "--fix", "discount=0.8") == 0
    assert "discount is held fixed" in capsys.readouterr().out


def test_a_study_files_problems_come_together_and_it_cannot_name_code(tmp_path, capsys):
    (tmp_path / "evil.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (tmp_path / "study.toml").write_text(
        f"model = '{tmp_path}/evil.py:x'\ndta = 'x.csv'\n[sampler]\ndraws = 'many'\n"
    )
    assert run("fit", tmp_path / "study.toml") == 2
    error = capsys.readouterr().err
    assert all(
        part in error for part in ["Did you mean 'data'", "whole number", "cannot name code"]
    )
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "work_mariage", "--data", "x.csv", "--out", "o"], "Did you mean 'work_marriage'"),
        (["fit", "welfare", "--data", "absent.csv", "--out", "o"], "no file"),
        (["fit", "welfare", "--data", CASES / "giving/data.csv", "--out", "o"], "'age' is missing"),
        (["fit", "welfare", "--out", "o", "--resume"], "no interrupted run"),
        (["describe", "giving", "--option", "ocasions=3"], "Did you mean 'occasions'"),
        (["describe", "giving", "--option", "occasions=x"], "whole number"),
        (["simulate", "giving", "--n", "0", "--out", "o.csv"], "at least 1"),
        (["check", "nowhere"], "no file"),
        (["demo", "replacement", "--out", "~o", "--prior-file", "~$prior.toml"], "No such file"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(
    arguments, message, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert run(*arguments) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("r_hat", "status"), [(1.0, 0), (1.5, 3)])
def test_calibrate_says_whether_its_chains_converged(r_hat, status, tmp_path, monkeypatch):
    table = pd.DataFrame({"parameter": "a", "replication": [0, 1], "r_hat": [1.0, r_hat]})
    figures = dict.fromkeys(["truth", "mean", "q05", "q95", "mle", "mle_se", "rank"], 0.5)
    result = dc.Calibration(table.assign(**figures), {"recovery": True, "failures": []})
    monkeypatch.setattr(dc, "calibrate", lambda *_, **__: result)
    assert run("calibrate", "replacement", "--n", 1, "--out", tmp_path) == status
    assert json.loads((tmp_path / "run.json").read_text())["converged"] == (status == 0)
