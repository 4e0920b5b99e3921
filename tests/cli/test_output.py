"""A results folder belongs to one run at a time."""

import pytest

import bayes_dcdp as dc
from bayes_dcdp.cli import main
from bayes_dcdp.cli.output import Output
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint


@pytest.fixture
def earlier(tmp_path):
    store = Checkpoint(tmp_path / "checkpoint")
    store.begin({"seed": 1})
    store.save("chain0", {"energy": [1.0]})
    return store


def output(folder, overwrite=True):
    return Output(str(folder), ["fit.nc"], overwrite, resume=False)


@pytest.mark.parametrize("flags", [["--overwrite"], ["--resume"], []])
def test_a_run_that_is_going_on_keeps_its_checkpoint(earlier, tmp_path, flags, capsys):
    with earlier.held():
        assert main(["demo", "replacement", "--out", str(tmp_path), *flags]) == 2
    assert "Another run is using" in capsys.readouterr().err
    assert earlier.load("chain0") and earlier.seed(None) == 1


def test_so_does_one_that_resumed_while_our_data_were_read(earlier, tmp_path):
    late = output(tmp_path)
    with earlier.held(), pytest.raises(dc.InputError, match="Another run"), late.sampling():
        pass
    assert earlier.load("chain0")


def test_the_folder_is_held_from_discarding_to_the_last_file(earlier, tmp_path):
    with output(tmp_path).sampling() as store:
        assert not store.load("chain0")
        with store.held():  # As the sampler does.
            store.begin({"seed": 2})
        with pytest.raises(dc.InputError, match="Another run"):
            output(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_failure_lets_go_and_leaves_the_run_to_resume(tmp_path):
    with pytest.raises(KeyboardInterrupt), output(tmp_path).sampling() as store:
        store.begin({"seed": 2})
        raise KeyboardInterrupt
    with pytest.raises(dc.InputError, match="interrupted run"):
        output(tmp_path, overwrite=False)
