import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytensor
import pytest
from small_models import TRAINING_TRUTH, trainees, training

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
