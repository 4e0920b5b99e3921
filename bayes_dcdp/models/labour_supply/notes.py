"""What a fit's reader is told: which steps ran, where their moments came from, and what was held."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.errors import listing
from bayes_dcdp.models.labour_supply import parameters, targets
from bayes_dcdp.models.labour_supply.life_cycle.environment import FAMILY_SHIFTERS
from bayes_dcdp.models.labour_supply.life_cycle.matching import Matching
from bayes_dcdp.models.labour_supply.options import FREEABLE, LabourSupplyOptions

_TITLES = {
    1: "step 1 (the MRS equation)",
    2: "step 2 (the Euler equation)",
    3: "step 3 (the life cycle)",
}
_FEEDBACK = {
    "cut": "and later steps do not inform earlier ones",
    "joint": "and the posterior multiplies them as if they were independent",
}


def on_steps(model: LabourSupplyOptions, skipped: Mapping[int, str]) -> list[str]:
    """`skipped` has the reason for each step that the data did not allow."""
    estimator = "Fuller" if model.estimator == "fuller" else model.estimator.upper()
    *earlier, last = (_TITLES[step] for step in model.run)
    notes = [
        f"This fit runs {' and '.join(filter(None, [', '.join(earlier), last]))}. Each step has a "
        f"quasi-likelihood for the whole sample, {_FEEDBACK[model.posterior]}. Classical estimates "
        f"are by {estimator} for the equations, and by matching moments for the life cycle.",
        *(f"It cannot run {_TITLES[step]}. {why}" for step, why in skipped.items()),
    ]
    if model.estimator in ("2sls", "gmm", "ols"):
        notes.append(
            f"{estimator} is for comparison. Unless the instruments are strong it is biased, it "
            "depends on the option dependent, and its standard errors show neither."
        )
    return notes


def on_life_cycle(
    model: LabourSupplyOptions, matching: Matching, shifters: Sequence[str]
) -> list[str]:
    notes, table = [], matching.table.iloc[matching.used]
    papers = targets.paper_moments().set_index("moment")["value"]
    if "source" in table:
        origin = "your table"
        if not isinstance(model.moments, pd.DataFrame) and model.run != (3,):
            origin = "the paper's Table 5, for US women born in the 1950s, with assumed errors"
        parts = [
            f"{listing(list(table['moment'][table['source'] == source]), 9)} from {name}"
            for source, name in [("survey", "your survey"), ("table", origin)]
            if (table["source"] == source).any()
        ]
        notes.append(
            f"Step 3 takes {', and '.join(parts)}. Their errors are taken as independent of the "
            "earlier steps'."
        )
    elif np.allclose(table["value"], papers[table["moment"]]):
        notes.append(targets.PAPER_NOTE)
    if unused := [name for name in shifters if name not in FAMILY_SHIFTERS]:
        notes.append(
            f"The life cycle's families do not differ in {listing(unused)}, so there "
            "leisure_taste stands for the average effect."
        )
    if model.experience:
        notes.append(
            "With returns to experience, the paper's estimates do not reproduce its Table 22."
        )
    return notes


def for_lack_of(curvature: str, model: LabourSupplyOptions) -> str:
    """Why step 3 is skipped."""
    return (
        f"These data do not identify {curvature}, and over so wide a range of it the life cycle "
        f"cannot reach their moments. Fix it (--fix {curvature}="
        f"{parameters.published(model)[curvature]} is the paper's), and step 3 runs."
    )


def on_held_values(
    model: LabourSupplyOptions, inputs: Sequence[str], held: Mapping[str, float]
) -> list[str]:
    """`inputs` are the parameters that no step estimates, and `held` the fit's values by element."""
    published = parameters.published(model)
    papers: list[str] = []
    others: list[str] = []
    for name in inputs:
        values = [value for element, value in held.items() if element.partition("[")[0] == name]
        if values:
            is_papers = np.array_equal(sorted(values), np.sort(np.ravel(published[name])))
            text = f"{name} = {', '.join(f'{value:.3g}' for value in values)}"
            (papers if is_papers else others).append(text)
    notes = []
    if others:
        notes.append(f"Held at your values or your survey's: {'; '.join(others)}.")
    if papers:
        calibrate = " The option free adds one to step 3." if set(inputs) & set(FREEABLE) else ""
        notes.append(
            f"Held at the paper's US values, or at ours where it prints none: {'; '.join(papers)}. "
            "A value that you fix replaces one, and a prior frees it and carries its doubt "
            f"forward.{calibrate}"
        )
    return notes
