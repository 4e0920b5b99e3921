"""The paper's experiments, and the eight women on whom it runs them."""

import pandas as pd

from bayes_dcdp.core.policy import Policy


def cells() -> pd.DataFrame:
    """The eight initial conditions of Table 6."""
    rows = [
        ("cell 1", 17, 1, 9, 0, "home", 2869.93, 1256.60),
        ("cell 2", 18, 1, 9, 0, "home", 5425.44, 1678.07),
        ("cell 3", 19, 1, 11, 0, "home", 2866.40, 1237.13),
        ("cell 4", 19, 1, 11, 0, "home", 5587.99, 1690.75),
        ("cell 5", 21, 1, 12, 1, "work", 2830.80, 1242.45),
        ("cell 6", 20, 1, 12, 0, "home", 5423.54, 1692.85),
        ("cell 7", 22, 1, 14, 1, "home", 3027.55, 1250.84),
        ("cell 8", 22, 1, 14, 1, "work", 5301.40, 1722.58),
    ]
    columns = ["id", "age", "children", "schooling", "experience", "previous_choice"]
    return pd.DataFrame(rows, columns=[*columns, "benefit_base", "benefit_per_child"])


def policies(biased: bool) -> dict[str, Policy]:
    options = {f"time_limit_{years}": {"time_limit": years} for years in (7, 5, 3, 1, 0)}
    options |= {f"workfare_{version}": {"workfare": version} for version in (1, 2, 3)}
    named = {name: Policy(options=change, people=cells()) for name, change in options.items()}
    if biased:
        named["commitment"] = Policy(parameters={"present_bias": 1.0}, people=cells())
    return named | {"myopia": Policy(parameters={"discount": 0.0})}
