"""What gaps and late entry cost, in precision and in time.

python inference/real_panels.py [thinned] [biennial] [gradients] [hidden_buses]
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from common import real, run, timed
from own_models import functions, milliseconds

import bayes_dcdp as dc

MODEL, HELD = dc.models.WorkMarriage(), {"discount": 0.95}


def against_the_whole_panel(label: str, part: pd.DataFrame) -> None:
    whole = dc.mle(MODEL, real("nlsy79_women.csv"), fixed=HELD, starts=1).summary()
    with timed(label):
        estimate = dc.mle(MODEL, part, fixed=HELD, starts=1)
    table = estimate.summary().reindex(whole.index)
    shift = (table["mle"] - whole["mle"]).abs() / table["mle_se"]
    growth = table["mle_se"] / whole["mle_se"]
    print(f"Largest shift {shift.max():.2f} s.e., in {shift.idxmax()}")
    print(f"Errors grow by {growth.median():.4f} at the median, and at most {growth.max():.4f}")
    print(*estimate.notes, sep="\n")


def with_first_ages() -> pd.DataFrame:
    women = real("nlsy79_women.csv")
    return women.assign(first_age=women.groupby("id")["age"].transform("min"))


def every_second_year() -> pd.DataFrame:
    return with_first_ages().query("(age - first_age) % 2 == 0")


def thinned() -> None:
    women = with_first_ages()
    kept = np.random.default_rng(0).random(len(women)) >= 0.1
    against_the_whole_panel("A tenth of the rows dropped", women[kept])


def biennial() -> None:
    against_the_whole_panel("Every second year", every_second_year())


def gradients() -> None:
    model = MODEL.with_options(births="joint")
    panels = [with_first_ages(), every_second_year()]
    calls = [functions(model, panel, model.demo(0).truth)[1] for panel in panels]
    whole, half = np.median([[milliseconds(call) for call in calls] for _ in range(20)], axis=0)
    print(f"A gradient takes {whole:.1f} ms, and {half / whole:.2f} times that every second year")


def hidden_buses() -> None:
    page = Path(__file__).parent.parent / "docs" / "gallery-hidden-buses.md"
    scope: dict = {}
    with timed("The whole page"):
        exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), scope)
    record = scope["fit"].record
    print(
        f"{record['gradients']:,} gradients, {record['refinements']} refinements",
        scope["fit"].findings[0],
    )


if __name__ == "__main__":
    run({study.__name__: study for study in (thinned, biennial, gradients, hidden_buses)})
