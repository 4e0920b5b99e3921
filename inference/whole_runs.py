"""The parts of the benchmark that need both cores: the demos and threads."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from common import cpu_seconds
from own_models import functions

import bayes_dcdp as dc


def demos() -> None:
    """The first, which `make demo` runs, compiles everything. The rest use the usual cache."""
    for number, name in enumerate(dc.models.BUILT_IN):
        with tempfile.TemporaryDirectory() as folder:
            out, cache = Path(folder, "out"), {} if number else {"NUMBA_CACHE_DIR": folder}
            command = [sys.executable, "-m", "bayes_dcdp", "demo", name, "--out", str(out)]
            wall, cpu = time.perf_counter(), cpu_seconds()
            printed = subprocess.run(
                command, env=os.environ | cache, capture_output=True, text=True
            ).stdout
            converged = json.loads((out / "run.json").read_text())["converged"]
        print(
            f"{name}: {time.perf_counter() - wall:.0f} s, {cpu_seconds() - cpu:.0f} CPU s, "
            f"converged={converged}. {printed.splitlines()[-3]}",
            flush=True,
        )


def threads() -> None:
    """One large gradient on two cores against one. Wall time needs a machine that is otherwise idle.

    What the calling thread does is serial, so processor time gives the least that is possible.
    """
    model = dc.models.WorkMarriage(types=4, wage_nodes=0)
    women = model.simulate(model.published(), n=548, seed=0)
    gradient = functions(model, women, model.published())[1]

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time(), time.thread_time()])

    def seconds(cores: int) -> np.ndarray:
        with mock.patch.dict(os.environ, BAYES_DCDP_CORES=str(cores)):
            began = clocks()
            gradient()
            return clocks() - began

    one, two = np.median([[seconds(1), seconds(2)] for _ in range(15)], axis=0)
    wall, cpu, serial = two / one
    print(
        f"{1e3 * one[1]:.0f} ms on one core. Two take {wall:.2f} of its wall time and {cpu:.2f} of "
        f"its CPU time, of which {serial:.2f} is serial: at best {(cpu + serial) / 2:.2f}."
    )
