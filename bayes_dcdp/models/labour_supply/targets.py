"""Step 3's data: nine moments, their standard errors and, optionally, their correlations."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.read import read
from bayes_dcdp.errors import InputError

# Table 5's data column; our standard error, since the paper prints none; the possible range.
_TABLE_5 = {
    "hours": (37.2, 0.1, 1, 99),
    "participation": (0.684, 0.004, 0.001, 0.999),
    "participation_child_0_2": (0.538, 0.01, 0.001, 0.999),
    "wage_gap": (0.720, 0.005, 0.05, 5),
    "wage_growth_variance": (0.004, 0.0003, 1e-5, 0.1),
    "initial_wage_variance": (0.14, 0.01, 0.001, 2),
    "wage_growth_under_40": (0.012, 0.001, -0.15, 0.15),
    "wage_growth_over_40": (0.001, 0.001, -0.15, 0.15),
    "wealth_to_income": (1.84, 0.05, -5, 20),
}
MOMENTS = list(_TABLE_5)
PAPER_NOTE = (
    "Step 3 matches the paper's moments for US women born in the 1950s, not your data's. The paper "
    "prints no standard errors for them, so ours are assumed."
)


def paper_moments() -> pd.DataFrame:
    return pd.DataFrame(
        [(name, *row[:2]) for name, row in _TABLE_5.items()], columns=["moment", "value", "se"]
    )


def checked_moments(given: Any, complete: bool = True) -> pd.DataFrame:
    """From a table, its columns or a file. A column for each moment holds the correlations."""
    if isinstance(given, str | os.PathLike):
        given = read(given)
    table = Checker(
        pd.DataFrame(given) if isinstance(given, Mapping) else given, "moment", key=None
    )
    which, value = table.label("moment", MOMENTS), table.number("value")
    table.number("se", 0, positive=True)
    table.report(
        pd.Series(which).duplicated().to_numpy() & (which >= 0),
        "moment",
        "repeats; keep one row for each",
    )
    for i, (name, (_, _, lower, upper)) in enumerate(_TABLE_5.items()):
        table.report(
            (which == i) & ((value < lower) | (value > upper)),
            "value",
            f"must be from {lower} to {upper} for {name}",
        )
    absent = [name for i, name in enumerate(MOMENTS) if i not in which]
    if complete and "moment" in table and absent:
        table.problems.append(
            f"There is no row for {', '.join(absent)}. All nine moments are needed, unless the "
            "option survey_moments computes the rest."
        )
    present = [name for name in MOMENTS if name not in absent]
    correlated = any(name in table for name in MOMENTS)
    if correlated:
        for name in present:
            table.number(name, -1, 1, remedy="it holds correlations")
    found = table.finish().iloc[np.argsort(which)].reset_index(drop=True)
    if correlated:
        matrix = found[present].to_numpy()
        if (
            not np.allclose(matrix, matrix.T, atol=1e-6)
            or np.abs(np.diag(matrix) - 1).max() > 1e-6
            or np.linalg.eigvalsh(matrix)[0] < 1e-8
        ):
            raise InputError(
                "The moments' correlations must be symmetric and positive definite, with ones on the diagonal."
            )
    return found


def covariance_of(table: pd.DataFrame) -> np.ndarray:
    names = list(table["moment"])
    correlation = table[names].to_numpy() if names[0] in table else np.eye(len(names))
    return correlation * np.outer(table["se"], table["se"])


def as_table(values: pd.Series, covariance: pd.DataFrame) -> pd.DataFrame:
    """The form that `checked_moments` takes, from values and their covariance by moment."""
    se = np.sqrt(np.diag(covariance))
    correlations = (covariance / np.outer(se, se)).clip(-1, 1)  # Rounding can pass 1.
    table = pd.DataFrame({"value": values, "se": se}).join(correlations)
    return table.rename_axis("moment").reset_index()
