"""Choice probabilities and values at given states, under normal shocks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors, as_values, shapes_of
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.decisions import check_states, choice_rows
from bayes_dcdp.engine.normal.cells import Cells
from bayes_dcdp.engine.normal.engine import NormalEngine
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.normal.space import Laws
from bayes_dcdp.ops.evaluate import interpret_named

_CHOICE_NODES = 128


def decision_rule(model: Declaration, states: Any) -> Callable[[Mapping[str, Any]], pd.DataFrame]:
    """A choice's value leaves out an additive shock, and counts a wage at its mean."""
    shown, people, digits = check_states(model, states)
    laws = Laws(model, people)
    seen = laws.situations(people[model.time].to_numpy(), digits @ laws.packing.strides)
    engine = NormalEngine(model, people, digits, seen.time.max())
    row, kind, choice = np.nonzero(np.repeat(seen.feasible[:, None], model.type_count, axis=1))
    rows, group = choice_rows(model, shown, row, kind, choice), engine.group[kind, row]
    prospects = Prospects(engine, seen, row, group)
    cells = Cells(prospects, choice, np.full(len(row), np.nan), _CHOICE_NODES)

    def build(params: Tensors) -> list[Any]:
        made = choice, prospects.point
        later = prospects.later(params)
        level, log_wage = prospects.values(params, later)
        pays, variance = (
            engine.covariance.pays[choice],
            engine.covariance.matrix(params)[choice, choice],
        )
        mean_wage = pays * pt.exp(log_wage[made] + 0.5 * pays * variance)
        probability = pt.exp(cells.log_probabilities(params, later))[cells.of_row]
        return [probability, level[made] + mean_wage]

    function = interpret_named(shapes_of(model.all_parameters), build)
    situation = row * model.type_count + kind

    def rule(params: Mapping[str, Any]) -> pd.DataFrame:
        values = as_values(model.all_parameters, params)
        engine.checked(values)
        probability, value = function(values)
        # Each is an integral of its own, so their sum misses 1 by the quadrature's error.
        probability /= np.bincount(situation, probability)[situation]
        return rows.assign(probability=probability, value=value)

    return rule
