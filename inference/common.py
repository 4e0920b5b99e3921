"""What the scripts in this folder share."""

import os
import resource
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcdp as dc

RESULTS = Path(os.environ.get("BAYES_DCDP_RESULTS", "results"))
CASES = Path(__file__).resolve().parent.parent / "tests" / "cases"
pd.options.display.width = 200
pd.options.display.max_rows = pd.options.display.max_columns = 200
pd.options.display.max_colwidth = 400


def real_path(name: str) -> Path:
    path = Path(os.environ.get("BAYES_DCDP_DATA", "."), name)
    if not path.exists():
        sys.exit(f"Set BAYES_DCDP_DATA to the folder that holds {name}.")
    return path


def real(name: str) -> pd.DataFrame:
    return dc.read(real_path(name))


def peak_gigabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # On Linux ru_maxrss starts at the parent's.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def cpu_seconds() -> float:
    """With those of the chains' processes, once they have ended."""
    return sum(os.times()[:4])


@contextmanager
def timed(label: str) -> Iterator[None]:
    wall, cpu = time.perf_counter(), cpu_seconds()
    yield
    print(
        f"{label}: {time.perf_counter() - wall:.1f} s, {cpu_seconds() - cpu:.1f} CPU s, "
        f"peak {peak_gigabytes():.2f} GB"
    )


def fitted(name: str, model: Any, data: pd.DataFrame, **settings: Any) -> Any:
    """Sample and save. An earlier run's draws are reused only if nothing has changed since."""
    settings = {"seed": 1, **settings}
    with timed(name):
        fit = dc.sample(model, data, checkpoint=RESULTS / name, restart=True, **settings)
    fit.save(RESULTS / f"{name}.nc", overwrite=True)
    print(f"{fit.record['gradients']:,} gradients", *(f.verdict for f in fit.findings), sep="\n")
    return fit


def flat(params: Mapping[str, Any]) -> pd.Series:
    """Parameter values by element."""
    found = {}
    for name, value in params.items():
        vector = isinstance(value, pd.Series)
        found |= (
            dict(value.rename(lambda label, n=name: f"{n}[{label}]")) if vector else {name: value}
        )
    return pd.Series(found)


def report_recovery(
    label: str, estimate: pd.Series, sd: pd.Series, truth: Mapping[str, Any]
) -> None:
    z = ((estimate - flat(truth)) / sd).dropna()
    print(
        f"{label}: {(z.abs() < 1.645).sum()} of {len(z)} within 1.645 s.d. of the truth; "
        f"the worst is {z.abs().idxmax()} at {z.abs().max():.2f}"
    )


def report_coverage(fit: Any, truth: Mapping[str, Any]) -> None:
    table = fit.summary().join(flat(truth).rename("truth"), how="inner")
    covered = table["truth"].between(table["q05"], table["q95"])
    print(
        table.round(4), f"{covered.sum()} of {len(table)} 90% intervals cover the truth", sep="\n"
    )
    report_recovery("Posterior mean", table["mean"], table["sd"], truth)


def simulated_women(n: int, seed: int = 0) -> pd.DataFrame:
    """First rows for `WorkMarriage`, in 16 covariate groups so that fits are quick."""
    rng = np.random.default_rng(seed)
    education = rng.choice([10, 12, 14, 16], n, p=[0.12, 0.45, 0.2, 0.23])
    return pd.DataFrame(
        {
            "age": education + 6,
            "last_age": rng.integers(29, 37, n),
            "education": education,
            "nonwhite": rng.random(n) < 0.2,
            "south": rng.random(n) < 0.35,
        }
    )


def run(studies: Mapping[str, Any]) -> None:
    """Run the studies named on the command line, or all of them."""
    for name in sys.argv[1:] or studies:
        if name not in studies:
            sys.exit(f"Choose from: {', '.join(studies)}")
        print(f"== {name}")
        studies[name]()
