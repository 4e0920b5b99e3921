"""Choice probabilities and values over draws of the parameters."""

from collections.abc import Callable

import pandas as pd

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.results.draws import Draws
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread


def decision_intervals(rule: Callable[[Values], pd.DataFrame], draws: Draws) -> pd.DataFrame:
    """The rule's columns before `probability` say which row it is, and the rest are quantities."""
    first, *others = draws.points
    with single_blas_thread():
        tables = [rule(first), *run_all(rule, others)]
    labels, quantities = (
        tables[0].loc[:, :"probability"].iloc[:, :-1],
        tables[0].loc[:, "probability":],
    )
    figures = {name: pd.DataFrame([t[name].to_numpy() for t in tables]) for name in quantities}
    spread = draws.spread(pd.concat(figures, axis=1)).warn_if_undetermined()
    intervals = [spread[name].named(name).set_axis(labels.index) for name in figures]
    return pd.concat([labels, *intervals], axis=1)
