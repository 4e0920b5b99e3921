"""The model as a `DynamicModel`. Money is in 1987 dollars a year."""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.parts import Shock, State, Types
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.parameters import TYPE_TERMS, parameters_of
from bayes_dcdp.models.welfare.solver import NODES, ClosedFormShocks
from bayes_dcdp.models.welfare.women import AGES, MOST_EXPERIENCE, TRAITS, YEARS_USED

WAGE_UNIT = 2500
_PRODUCTION_ON_WELFARE = {0: 1.0, 1: 0.5, 2: 0.5, 3: 0.75}  # By the version of workfare.
# Twins are a surprise, as the paper has none. So small a share of births changes nobody's plans,
# and a history is taken to have them only where nothing else fits.
_TWINS = 1e-10


def _index(coefficients: TensorVariable, *regressors: Any) -> TensorVariable:
    return pt.dot(np.stack(np.broadcast_arrays(*regressors), axis=-1), coefficients)


def _production(x: Namespace, p: Namespace) -> TensorVariable:
    return p.home_production + _index(p.home_by_children, x.children, x.children**2)


def _welfare(production_kept: float, x: Namespace, p: Namespace) -> TensorVariable:
    benefit = x.benefit_base + x.benefit_per_child * x.children
    return production_kept * _production(x, p) + benefit - p.stigma * (1 - x.on_welfare)


def _home(x: Namespace, p: Namespace) -> TensorVariable:
    return _production(x, p) + p.home_persistence * (1 - x.on_welfare - x.worked)


def _log_wage(x: Namespace, p: Namespace) -> TensorVariable:
    career = x.experience, x.experience**2, x.experience > 0, 1 - x.worked
    return np.log(WAGE_UNIT) + p.skill + _index(p.wage, x.schooling, *career)


def _terminal_value(x: Namespace, p: Namespace) -> TensorVariable:
    stocks = x.children, x.children**2, x.experience, x.experience**2
    return _index(p.terminal_value, *stocks, x.on_welfare, x.worked)


def _births(twins: bool, x: Namespace, p: Namespace) -> list[TensorVariable]:
    index = _index(p.fertility, 1.0, x.age, x.children, x.chose("welfare"), x.chose("work"))
    none, some = pt.sigmoid(-index), pt.sigmoid(index)
    return [none, (1 - _TWINS) * some, _TWINS * some] if twins else [none, some]


def _covariance(p: Tensors) -> list[list[Any]]:
    welfare, home = p["welfare_sd"], p["home_sd"]
    between = p["shock_correlation"] * welfare * home
    return [[welfare**2, 0.0, between], [0.0, p["wage_sd"] ** 2, 0.0], [between, 0.0, home**2]]


def declare(
    options: WelfareOptions,
    *,
    twins: bool = False,
    joint_fertility: bool = False,
    limit_from: int | None = None,
) -> DynamicModel:
    """Years count towards a time limit from the age `limit_from`, or else from her first."""
    cap, limit = options.max_children, options.time_limit
    earning = ["work", "welfare"] if options.workfare >= 2 else ["work"]
    states = {
        "children": State(range(1, cap + 1), next=lambda x: np.minimum(x.children + x.birth, cap)),
        "experience": State(
            range(MOST_EXPERIENCE + len(AGES) + 1), next=lambda x: x.experience + x.chose(*earning)
        ),
        "on_welfare": State([0, 1], next=lambda x: x.chose("welfare")),
        "worked": State([0, 1], next=lambda x: x.chose("work")),
    }
    feasible = {}
    if limit is not None:

        def years_used(x: Namespace) -> np.ndarray:
            counts = x.chose("welfare") * (x.age >= (limit_from or AGES[0]))
            return np.minimum(x[YEARS_USED] + counts, limit)

        states[YEARS_USED] = State(range(limit + 1), start=0, next=years_used)
        feasible["welfare"] = lambda x: x[YEARS_USED] < limit
    return DynamicModel(
        name=options.name,
        periods=AGES,
        time="age",
        period_years=options.period_years,
        states=states,
        covariates=TRAITS,
        utility={
            "welfare": partial(_welfare, _PRODUCTION_ON_WELFARE[options.workfare]),
            "work": 0.0,
            "home": _home,
        },
        feasible=feasible,
        terminal_value=_terminal_value,
        normal_shocks=ClosedFormShocks(
            wages={"work": _log_wage},
            covariance=_covariance,
            quadrature=NODES[options.accuracy or "fast"],
        ),
        shocks={"birth": Shock(range(2 + twins), partial(_births, twins))},
        parameters=parameters_of(options.agent),
        agent=options.agent,
        types=Types(3, covariates=TYPE_TERMS[1:], ordered_by="skill"),
        fit_transitions=joint_fertility,
        start_at_entry=True,
        gaps=options.gaps,
    )
