"""Draws the pictures in docs/. `discount` needs the real data."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import fitted, real, run

import bayes_dcdp as dc

DOCS = Path(__file__).resolve().parent.parent / "docs"


def ridge() -> None:
    """From the example of docs/priors.md."""
    section = (DOCS / "priors.md").read_text(encoding="utf-8").partition("## Neutral defaults")[2]
    example: dict = {"dc": dc}
    exec(re.findall(r"```python\n(.*?)```", section, re.S)[0], example)
    fits = {"Neutral (default)": example["neutral"], "Fixed, Normal(0, 5)": example["plain"]}
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for name, fit in fits.items():
        discount = fit.idata["posterior"]["discount"].to_numpy().ravel()
        bonus = fit.idata["posterior"]["bonus"][..., -1].to_numpy().ravel()
        left.plot(discount, bonus, ".", markersize=2, alpha=0.4)
        right.hist(discount, np.linspace(0, 1, 61), density=True, alpha=0.6, label=name)
        print(name, fit.summary().loc["discount"].round(2).to_dict())
    mass = dc.profile(example["neutral"], "discount")["mass"]
    right.plot(mass.index, mass / np.gradient(mass.index), "k", label="Prior × profile likelihood")
    left.set(xlabel="Discount factor", ylabel="One job's bonus", yscale="symlog", title="The ridge")
    right.set(xlabel="Discount factor", yticks=[], title="Its posterior, by the bonuses' priors")
    right.legend(frameon=False)
    figure.savefig(DOCS / "ridge.png", dpi=110)


def discount() -> None:
    fit = fitted("one_type", dc.models.WorkMarriage(), real("nlsy79_women.csv"))
    dc.plots.profile(fit).savefig(DOCS / "discount.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({study.__name__: study for study in (ridge, discount)})
