"""A results folder belongs to one run at a time, and the user's files in it to the user."""

import json

import pytest
from small_models import TESTS

import bayes_dcdp as dc
from bayes_dcdp.cli import main
from bayes_dcdp.cli.output import results_folder
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.runtime.files import locked

FIT = str(TESTS / "formats/fit_v1.nc")
RECORD = {"versions": {"bayes_dcdp": "0.1.0"}}
WRITERS = [
    ["demo", "replacement", "--out", "."],
    ["fit", "replacement", "--data", "x.csv", "--out", "."],
    ["mle", "replacement", "--data", "x.csv", "--out", "."],
    ["calibrate", "replacement", "--out", "."],
    ["simulate", "replacement", "--out", "x.csv"],
    ["report", FIT, "--out", "x.html"],
    ["table", FIT, "--out", "x.tex"],
    ["to-prior", FIT, "--out", "x.toml"],
]


@pytest.fixture
def earlier(tmp_path):
    store = Checkpoint(tmp_path / "checkpoint")
    with store.held():
        store.begin({"seed": 1})
        store.save("chain0", {"energy": [1.0]})
    return store


def output(folder, names=("summary.csv",), overwrite=True, resume=False):
    return results_folder(str(folder), names, overwrite, resume)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("command", WRITERS, ids=lambda command: command[0])
def test_every_command_respects_a_folders_lock(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with locked(tmp_path):
        assert main([*command, "--overwrite"]) == 2
    assert "Another run is using" in capsys.readouterr().err and not contents(tmp_path)


def test_so_is_a_checkpoint_that_a_script_is_using(earlier, tmp_path):
    with earlier.held(), pytest.raises(dc.InputError, match="Another run"), output(tmp_path):
        pass
    assert earlier.load("chain0")


def test_only_our_own_part_of_a_checkpoint_is_discarded(earlier, tmp_path):
    for name in ("notes.txt", "chain7.npz", ".lock"):
        (earlier.folder / name).write_text("mine")
    with output(tmp_path) as folder, folder.sampling() as store:
        assert not store.load("chain0")
        store.begin({"seed": 2})
    assert contents(tmp_path) == dict.fromkeys(["notes.txt", "chain7.npz", ".lock"], b"mine")


def test_a_failure_lets_go_and_leaves_the_run_to_resume(tmp_path):
    with pytest.raises(KeyboardInterrupt), output(tmp_path) as folder, folder.sampling() as store:
        store.begin({"seed": 2})
        raise KeyboardInterrupt
    with pytest.raises(dc.InputError, match="interrupted run"), output(tmp_path, overwrite=False):
        pass
    with output(tmp_path, resume=True) as folder, folder.sampling() as store:
        assert store.seed(None) == 2
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name",
    ["summary.csv", "run.json", "report.html", "simulated.csv", "fit.nc", "fit.microdata.h5"],
)
def test_overwrite_does_not_replace_a_file_of_the_users(name, tmp_path, capsys):
    (tmp_path / name).write_text('{"mine": 1}')
    assert main(["demo", "replacement", "--out", str(tmp_path), "--overwrite"]) == 2
    assert f"{name} already exists, and nothing shows" in capsys.readouterr().err
    assert contents(tmp_path) == {name: b'{"mine": 1}'}


def test_what_earlier_runs_wrote_stays_ours_and_keeps_its_permissions(tmp_path):
    for names in (["summary.csv", "report.html"], ["summary.csv"], ["report.html"]):
        with output(tmp_path, names) as folder:
            folder.publish(dict.fromkeys(names, str(names)), RECORD)
        if len(names) == 2:
            (tmp_path / "report.html").chmod(0o640)
            (tmp_path / "policies.csv").write_text("mine")
    assert (tmp_path / "report.html").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "report.html").read_text() == "['report.html']"
    assert (tmp_path / "policies.csv").read_text() == "mine"


def test_a_folder_of_the_first_release_is_known_without_a_list(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps(RECORD | {"policies": ["a"]}))
    for name in ("summary.csv", "policies.csv"):
        (tmp_path / name).write_text("old")
    with output(tmp_path) as folder:
        folder.publish({"summary.csv": "new"}, RECORD)
    assert sorted(contents(tmp_path)) == ["run.json", "summary.csv"]
