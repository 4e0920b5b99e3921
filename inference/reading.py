"""Time and memory of `dc.read` on simulated CSV files, beside `pandas.read_csv`.

    python inference/reading.py [CELLS]

Time is the least CPU time of three runs. Memory is the growth of the peak resident size of a new
process, which counts Arrow's buffers too, and needs Linux.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_dcdp as dc

COLUMNS = {"long": 6, "wide": 3000}


def simulated(contents: str, rows: int, columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    makers = {
        "digits": lambda: rng.integers(0, 10, rows),
        "decimals": lambda: np.where(
            rng.random(rows) < 0.1, np.nan, rng.normal(size=rows).round(5)
        ),
        "text": lambda: rng.choice(["work", "home", "school", "part time, days"], rows),
    }
    cycle = [makers[contents]] if contents in makers else list(makers.values())
    table = {f"v{column}": cycle[column % len(cycle)]() for column in range(1, columns)}
    return pd.DataFrame({"id": np.arange(rows) // 10, **table})


def cpu_time(reader: Callable[[Path], pd.DataFrame], file: Path) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        reader(file)
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def print_growth(file: Path) -> None:
    dc.read(file.with_name("small.csv"))  # Loads the libraries.
    before = peak_bytes()
    dc.read(file)
    print(peak_bytes() - before)


def main(cells: int) -> None:
    print("| Cells | Shape | MB | Time over pandas' | Memory over the file's size |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "data.csv")
        simulated("mixed", 10, 6).to_csv(file.with_name("small.csv"), index=False)
        for contents in ("digits", "decimals", "text", "mixed"):
            for shape, columns in COLUMNS.items():
                simulated(contents, cells // columns, columns).to_csv(file, index=False)
                size = file.stat().st_size
                slower = cpu_time(dc.read, file) / cpu_time(pd.read_csv, file)
                growth = int(subprocess.check_output([sys.executable, __file__, "--memory", file]))
                print(
                    f"| {contents} | {shape} | {size / 1e6:.0f} | {slower:.1f} | {growth / size:.1f} |"
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--memory"]:
        print_growth(Path(sys.argv[2]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 6_000_000)
