import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Moves the home folder by HOME")


@pytest.fixture
def homeless(tmp_path):
    """Runs Python with a file in the home folder's place, which stops even an administrator."""
    (tmp_path / "blocked").touch()
    (tmp_path / "some temporary").mkdir()
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS", "PYTENSORRC")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= {"HOME": f"{tmp_path}/blocked/home", "TMPDIR": f"{tmp_path}/some temporary"}

    def run(code, **variables):
        command = [sys.executable, "-c", f"import os, sys, bayes_dcdp\n{code}"]
        return subprocess.check_output(command, env=environment | variables, text=True).strip()

    return run


def test_compiled_code_is_kept_in_the_temporary_folder(homeless, tmp_path):
    code = """
from bayes_dcdp.ops.triangular import SOLVE_UPPER
import pytensor
print(pytensor.config.floatX, SOLVE_UPPER.forward([1.0], [3.0, 1.0])[0])
print(os.environ["PYTENSOR_FLAGS"], os.getenv("NUMBA_CACHE_DIR"))
"""
    shown = homeless(code, PYTENSOR_FLAGS="floatX=float32")
    assert shown.splitlines() == ["float32 [2. 1.]", "floatX=float32 None"]
    kept = tmp_path / "some temporary" / f"bayes_dcdp-{os.getuid()}"
    assert list(kept.glob("kernels/*.nbc")) and (kept / "pytensor" / "numba").is_dir()


def test_a_folder_that_the_user_chose_is_left_alone(homeless, tmp_path):
    code = "print('pytensor' in sys.modules)"  # It is imported early only to be redirected.
    assert homeless(code, PYTENSOR_FLAGS="base_compiledir=mine") == "False"
    (tmp_path / "rc").write_text("[global]\nbase_compiledir = mine")
    assert homeless(code, PYTENSORRC=str(tmp_path / "rc")) == "False"


def test_a_folder_that_others_can_write_is_not_trusted(homeless, tmp_path):
    shared = tmp_path / "some temporary" / f"bayes_dcdp-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    folder = homeless("import pytensor; print(pytensor.config.base_compiledir)")
    assert "some temporary" in folder and f"{shared}/" not in folder
