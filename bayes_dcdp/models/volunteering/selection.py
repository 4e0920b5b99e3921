"""Who volunteers, and what it does to wages: the paper's Table 12."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.volunteering.published import TABLE_12


def _regressors(lives: pd.DataFrame) -> pd.DataFrame:
    """Last wave's work is that of two years earlier."""
    earlier = lives[["id", "age", "employment"]].assign(age=lives["age"] + 2)
    before = lives[["id", "age"]].merge(earlier, how="left")["employment"].set_axis(lives.index)
    states = {"volunteered": [2, 5, 6], "worked_part_time": [3, 5], "worked_full_time": [4, 6]}
    return lives.assign(
        constant=1.0,
        age_squared=lives["age"] ** 2,
        **{f"education{level}": lives["education"] == level for level in (1, 2)},
        **{f"type{kind}": lives["type"] == f"type{kind}" for kind in (1, 2, 3)},
        **{
            name: (1.0 * before.isin(codes)).where(before.notna()) for name, codes in states.items()
        },
    )


def selection(lives: pd.DataFrame) -> dict[str, float]:
    """Table 12's least squares coefficients, from true states and types.

    Volunteering and the log of the accepted wage are each regressed on education and type, and then
    on more. Pass it as `outcomes` to `fit.counterfactual` to have them with intervals.
    """
    table = _regressors(lives)
    outcomes = {
        "volunteers": lives["employment"].isin([2, 5, 6]),
        "log wage": np.log(lives["wage"]),
    }
    coefficients: dict[str, float] = {}
    for regression, names in TABLE_12.items():
        rows = (
            table[list(names)]
            .assign(outcome=outcomes[regression.split(",")[0]])
            .astype(float)
            .dropna()
        )
        design = rows.drop(columns="outcome")
        fitted = pd.Series(np.linalg.lstsq(design, rows["outcome"])[0], list(names))
        coefficients |= fitted.where(design.any()).add_prefix(f"{regression}: ").to_dict()
    return coefficients
