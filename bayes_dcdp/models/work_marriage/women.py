"""The first rows of simulated women."""

import numpy as np
import pandas as pd

from bayes_dcdp.models.work_marriage.published import MEAN_MANUFACTURING_WAGE


def representative(lives: int) -> pd.DataFrame:
    """White, outside the South, with 12 years of schooling, starting at 18."""
    woman = {"age": 18, "education": 12, "nonwhite": 0, "south": 0}
    return pd.DataFrame(woman | {"manufacturing_wage": MEAN_MANUFACTURING_WAGE}, index=range(lives))


def draw_women(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Like Table 1's, and last seen at the ages that they had in 1985."""
    education = np.clip(np.round(rng.normal(12.97, 2.18, n)), 8, 18).astype(int)
    return pd.DataFrame(
        {
            "age": np.maximum(education + 5 + (rng.random(n) < 0.4), 16),
            "last_age": rng.integers(29, 37, n),
            "education": education,
            "nonwhite": (rng.random(n) < 0.177).astype(int),
            "south": (rng.random(n) < 0.290).astype(int),
            # Three regions with Table 1's mean and standard deviation.
            "manufacturing_wage": rng.choice([27.68, MEAN_MANUFACTURING_WAGE, 39.58], n),
        }
    )


def with_attrition(women: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Of the paper's 548 women 437 were left in 1984. The rest leave here in a year drawn evenly."""
    leaves = rng.random(len(women)) > 437 / 548
    early = rng.integers(women["age"], women["last_age"] - 1)
    return women.assign(last_age=women["last_age"].mask(leaves, early))
