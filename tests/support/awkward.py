"""A fit whose names are markup, mathematics and formulas, shared by the tests of what is printed."""

import copy
import functools
import warnings

import numpy as np
import pandas as pd

import bayes_dcdp as dc

LABELS = [
    "<script>document.title='x'</script>",
    "$x_{$ 50% & #1 \\ ~^",
    "a|b *c* `d` [e](f)",
    "β ≥ é",
    "a_very_long_label_without_a_space_" * 3,
]
FORMULA, UNDERSCORED = "=SUM(A1)", "cost_$^$"
CHOICES = ["_stay $_$", "<b>go</b>"]
TRUTH = {"taste": [0.5, -0.5, 0.2, 0.0, 1.0], FORMULA: 0.3, UNDERSCORED: 0.4, "discount": 0.9999}


def awkward_model():
    def go(x, p):
        taste = sum(p.taste[i] * (x.group == i) for i in range(len(LABELS)))
        return taste + p[FORMULA] * x.skill - p[UNDERSCORED] * x.fee

    return dc.DynamicModel(
        name="<i>mine</i> & co",
        periods=range(3),
        covariates=["fee", "group"],
        states={"skill": dc.State(range(4), start=0, next=lambda x: x.skill + x.chose(CHOICES[1]))},
        utility={CHOICES[0]: 0, CHOICES[1]: go},
        parameters={
            "taste": dc.Parameter("Normal(0, 2)", labels=LABELS),
            FORMULA: "Normal(0, 2)",
            UNDERSCORED: "Normal(0, 2)",
        },
    )


@functools.cache
def _fitted():
    model, person = awkward_model(), np.arange(150)
    people = pd.DataFrame({"fee": person % 3, "group": person % len(LABELS)})
    data, fixed = model.simulate(TRUTH, people=people, seed=0), {"discount": TRUTH["discount"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.FitWarning)
        fit = dc.sample(
            model, data, fixed=fixed, draws=30, tune=30, chains=2, seed=1, progress=False
        )
        return fit, dc.mle(model, data, fixed=fixed, starts=1)


def awkward_fit():
    """A fit too short to converge, whose record may be changed, and its MLE."""
    fit, estimate = _fitted()
    return dc.Fit(fit.model, fit.idata, copy.deepcopy(fit.record), fit._problem), estimate
