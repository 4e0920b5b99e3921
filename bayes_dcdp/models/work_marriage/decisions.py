"""Choice probabilities and values at given states."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.models.work_marriage.options import WorkMarriageOptions

Rule = Callable[[Mapping[str, Any]], pd.DataFrame]


def decision_rule(model: WorkMarriageOptions, states: pd.DataFrame) -> Rule:
    """Only the parameters tell whether the fit had a manufacturing wage or husbands' earnings."""
    states, building = as_frame(states, "states"), threading.Lock()
    rules: dict[tuple[bool, bool], Rule] = {}

    def rule(params: Mapping[str, Any]) -> pd.DataFrame:
        key = model.has_regional_wage(params), "husband_earnings" in params
        with building:
            if key not in rules:
                rules[key] = model.specification(*key).build().decision_rule(states)
        return rules[key](params)

    return rule
