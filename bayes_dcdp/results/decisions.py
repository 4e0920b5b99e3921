"""Choice probabilities and values over posterior draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.runtime.parallel import run_all, single_blas_thread


def decision_intervals(
    rule: Callable[[Mapping[str, Any]], pd.DataFrame], draws: Sequence[Mapping[str, Any]]
) -> pd.DataFrame:
    """The rule's columns before `probability` say which row it is, and the rest are quantities."""
    with single_blas_thread():
        tables = [rule(draws[0]), *run_all(rule, draws[1:])]
    first = list(tables[0].columns).index("probability")
    found = tables[0].iloc[:, :first].copy()
    for name in tables[0].columns[first:]:
        values = np.array([table[name] for table in tables])
        found[name] = values.mean(axis=0)
        found[f"{name}_q05"], found[f"{name}_q95"] = np.quantile(values, [0.05, 0.95], axis=0)
    return found
