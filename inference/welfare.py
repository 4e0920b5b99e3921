"""The runs behind the figures in the card of `welfare`."""

from typing import Any

import numpy as np
import pandas as pd
from common import RESULTS, fitted, report_coverage, run

import bayes_dcdp as dc

MODEL = dc.models.Welfare()
TRUTH = MODEL.published()


def _fit(name: str, **settings: Any) -> Any:
    return fitted(name, MODEL, MODEL.simulate(TRUTH, n=483, seed=1), **settings)


def recovery() -> None:
    fit = _fit("welfare")
    report_coverage(fit, TRUTH)
    print(dc.check(fit)["verdict"])
    dc.plots.joint(fit).savefig(RESULTS / "welfare_joint.png", dpi=90)


def present_bias() -> None:
    """What the sample adds to the prior, and how that compares with the profile likelihood."""
    fit, levels = _fit("welfare"), [0.05, 0.5, 0.95]
    for name in ("present_bias", "discount"):
        prior, posterior = (
            fit.idata[group][name].to_numpy().ravel() for group in ("prior", "posterior")
        )
        curve = dc.profile(fit, name)
        rows = {
            "prior": np.quantile(prior, levels),
            "posterior": np.quantile(posterior, levels),
            "prior × profile": np.interp(levels, curve["mass"].cumsum(), curve.index),
        }
        print(name, pd.DataFrame(rows, levels).T.round(3), sep="\n")
        print(f"contraction {1 - posterior.var() / prior.var():.2f}")


if __name__ == "__main__":
    run({study.__name__: study for study in (recovery, present_bias)})
