import os
import runpy
import warnings
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytensor
import pytest
from small_models import ROOT, TRAINING_TRUTH, trainees, training

import bayes_dcdp as dc
from bayes_dcdp.runtime.settings import OURS


@pytest.fixture(autouse=True)
def quiet_notes():
    """Tests that care about a warning ask for it with `pytest.warns`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.FitWarning)
        yield


@pytest.fixture(autouse=True)
def our_settings():
    """For tests that build graphs without passing through a public function."""
    with pytensor.config.change_flags(**OURS):
        yield


@pytest.fixture
def full_disk():
    """Within `full_disk(size)`, no file can grow beyond that many bytes."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.fixture
def script(monkeypatch):
    """`script(name)` gives the globals of one in `inference/`, and undoes its options for pandas."""
    monkeypatch.syspath_prepend(ROOT / "inference")
    options = [f"display.{name}" for name in ("width", "max_rows", "max_columns", "max_colwidth")]
    with pd.option_context({name: pd.get_option(name) for name in options}):
        yield lambda name: runpy.run_path(str(ROOT / "inference" / name))


@pytest.fixture(scope="session")
def real():
    def read(name):
        if "BAYES_DCDP_DATA" not in os.environ:
            pytest.skip("BAYES_DCDP_DATA is not set")
        return dc.read(Path(os.environ["BAYES_DCDP_DATA"]) / name)

    return read


@pytest.fixture(scope="session")
def data():
    return training().simulate(TRAINING_TRUTH, people=trainees(600), seed=0)


@pytest.fixture(scope="session")
def fit(data):
    return dc.sample(training(), data, seed=1, progress=False)
