"""What a policy does to a declared model and its people, and what that is worth to them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameters, Values
from bayes_dcdp.core.policy import LIFETIME_MONEY, LIFETIME_UTILITY, Policy
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.parts import State
from bayes_dcdp.engine.simulate import Simulator
from bayes_dcdp.errors import InputError


def changed_model(model: Declaration, policy: Policy) -> Declaration:
    if policy.options:
        before, model = model, model.with_options(**policy.options)
        if (before.normal_shocks is None) != (model.normal_shocks is None):
            raise InputError("A policy cannot change between Gumbel and normal shocks.")
    foreseen = {
        name: paths.changed(policy.covariates[name])
        for name, paths in model.paths.items()
        if name in policy.covariates
    }
    return model.with_options(foreseen=foreseen) if foreseen else model


def changed_people(model: Declaration, policy: Policy, people: pd.DataFrame) -> pd.DataFrame:
    """A state that never changes counts as a covariate."""
    people, lasting = people.copy(), []
    for name, state in model.states.items():
        if isinstance(state, State) and state.next is None:
            lasting.append(name)
            if name in policy.covariates and state.start is not None:
                people[name] = people[name].fillna(state.start) if name in people else state.start
    personal = {k: change for k, change in policy.covariates.items() if k not in model.paths}
    allowed = [*model.person_columns, *model.key_columns, *lasting, *model.paths, model.time]
    return replace(policy, covariates=personal).change_data(people, allowed)


def welfare(
    simulator: Simulator, policy: Policy, parameters: Parameters, before: Values, after: Values
) -> dict[str, Any]:
    """Lifetime utility from each person's first period, averaged over people and their types.

    `parameters` and `before` are the fit's, whose value of money serves both arms.
    """
    if not policy.welfare:
        return {}
    if not np.array_equal(before["discount"], after["discount"]):
        raise InputError("Lifetime utilities under two discount factors cannot be compared.")
    by_type = (simulator.type_shares(after) * simulator.lifetime_utility(after)).mean(axis=1)
    found = {LIFETIME_UTILITY: by_type.sum()}
    if policy.money is not None:
        found[LIFETIME_MONEY] = (by_type / policy.utility_of_money(parameters, before)).sum()
    return found
