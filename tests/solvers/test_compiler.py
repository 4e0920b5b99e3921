import os
import shutil
import subprocess
import sys

import numba
from small_models import ROOT

from bayes_dcdp.solvers.kernel import inlined

KERNEL = """
from bayes_dcdp.solvers.kernel import Floats1, Kernel, helper
from bayes_dcdp.solvers.toy_helper import scaled

def made(shift):
    @helper
    def shifted(x):
        y = scaled(x)
        y[0] += shift
        return y

    def toy(x: Floats1) -> tuple[Floats1]:
        return (shifted(x),)

    return Kernel(toy)

toy, sibling = made(0), made(10)
"""
HELPER = """
from bayes_dcdp.solvers.kernel import helper

@helper
def scaled(x):
    y = x.copy()
    y[0] *= {}
    return y
"""
RUN = """
from bayes_dcdp.solvers.toy import sibling, toy
print(toy([1.0])[0][0], sibling([1.0])[0][0], "compiled" if toy.compiled.stats.cache_misses else "loaded")
"""


def test_a_kernel_is_compiled_once_and_again_when_its_helper_is_edited(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(installation, factor):
        package = tmp_path / installation / "bayes_dcdp"
        shutil.copytree(
            ROOT / "bayes_dcdp", package, ignore=shutil.ignore_patterns("models", "*.pyc")
        )
        (package / "solvers" / "toy.py").write_text(KERNEL)
        (package / "solvers" / "toy_helper.py").write_text(HELPER.format(factor))
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(
            command, cwd=package.parent, env=environment, text=True
        ).split()

    assert run("first", 2) == ["2.0", "12.0", "compiled"]
    assert run("second", 2) == ["2.0", "12.0", "loaded"]
    assert run("edited", 3) == ["3.0", "13.0", "compiled"]


def test_an_inlined_helper_is_compiled_once_unless_it_needs_its_literal():
    twice, item = inlined(lambda k: 2 * k), inlined(lambda pair, k: pair[k])
    caller = numba.njit(lambda: (twice(1) + twice(2), item((1, 2.5), 0), item((1, 2.5), 1)))
    assert caller() == (6, 1, 2.5)
    assert len(twice.overloads) == 1 and len(item.overloads) == 2
