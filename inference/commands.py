"""What whole commands cost, against an earlier checkout.

    python inference/commands.py CHECKOUT [own_model] [demo] [real_panel]

Times are CPU times, with those of the chains' processes. Each version has kernel caches of its own,
which start empty. `real_panel` needs the real data, and reuses the cache of `demo`.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from common import cpu_seconds, real_path

OWN_MODEL = """
import numpy as np, pandas as pd, bayes_dcdp as dc
skill = dc.State(range(11), start=0, next=lambda x: np.minimum(x.skill + x.chose("train"), 10))
model = dc.DynamicModel(
    periods=range(20),
    covariates=["fee"],
    states={"skill": skill},
    utility={
        "rest": 0,
        "work": lambda x, p: p.pay * 0.3 * x.skill,
        "train": lambda x, p: -p.cost * x.fee,
    },
    parameters={"pay": "Normal(0, 3)", "cost": "Normal(0, 3)"},
)
people = pd.DataFrame({"fee": np.arange(500) % 4})
dc.mle(model, model.simulate({"pay": 0.5, "cost": 1, "discount": 0.9}, people=people, seed=0))
"""
CASES = ["own_model", "demo", "real_panel"]


def arguments(case: str) -> list[str]:
    if case == "own_model":
        return ["-c", OWN_MODEL]
    if case == "demo":
        return ["-m", "bayes_dcdp", "demo", "--out", case]
    data = real_path("nlsy79_women.csv").resolve()
    return ["-m", "bayes_dcdp", "fit", "work_marriage", f"--data={data}", "--seed=1", "--out", case]


def measure(root: Path, case: str, folder: Path) -> dict[str, float]:
    cache = folder / ("own_kernels" if case == "own_model" else "kernels")
    environment = os.environ | {"PYTHONPATH": str(root), "NUMBA_CACHE_DIR": str(cache)}
    wall, cpu = time.perf_counter(), cpu_seconds()
    subprocess.run([sys.executable, *arguments(case)], cwd=folder, env=environment, check=True)
    row = {"CPU s": cpu_seconds() - cpu, "wall s": time.perf_counter() - wall}
    if case != "own_model":
        record = pd.read_json(folder / case / "run.json", typ="series")
        ess = pd.read_csv(folder / case / "summary.csv").filter(like="ess_").min()
        row |= {**record[["gradients", "loglik"]], **ess}
    print(root, case, row, flush=True)
    return row


if __name__ == "__main__":
    roots = {"earlier": Path(sys.argv[1]), "this": Path(__file__).parent.parent}
    rows = {}
    for version, root in roots.items():
        with TemporaryDirectory() as folder:
            for case in sys.argv[2:] or CASES:
                rows[version, case] = measure(root.resolve(), case, Path(folder))
    table = pd.DataFrame(rows).T
    print(table.round(2), (table.loc["this"] / table.loc["earlier"])["CPU s"].round(2), sep="\n")
