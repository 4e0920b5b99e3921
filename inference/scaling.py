"""Time and memory at the papers' sizes and at ten times the people, each in a fresh process."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
from common import peak_gigabytes

import bayes_dcdp as dc

SIZES = {"work_marriage": 548, "giving": 3512, "welfare": 483, "replacement": 37}


def measure(name: str, path: str) -> None:
    from bayes_dcdp.inference.likelihood import Likelihood
    from bayes_dcdp.inference.space import Space, held_values
    from bayes_dcdp.parallel import single_blas_thread

    model, began = dc.models.by_name(name)(), time.process_time()
    problem = model.bind(dc.read(path))
    reading = time.process_time() - began
    likelihood = Likelihood(problem, Space(problem.parameters, held_values(problem, None, set())))
    x, times = likelihood.space.default_start()[0], []
    with single_blas_thread():
        for _ in range(15):
            began = time.process_time()
            likelihood(x)
            times.append(time.process_time() - began)
    print(reading, 1e3 * pd.Series(times).median(), peak_gigabytes())


def main() -> None:
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        for name, size in SIZES.items():
            model = dc.models.by_name(name)()
            for n in (size, 10 * size):
                model.simulate(model.published(), n=n, seed=0).to_csv(path, index=False)
                printed = subprocess.check_output([sys.executable, __file__, name, path], text=True)
                rows[name, n] = list(map(float, printed.split()))
    print(
        pd.DataFrame(
            rows, ["read and check (CPU s)", "gradient (CPU ms)", "peak memory (GB)"]
        ).T.round(2)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
