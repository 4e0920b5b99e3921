"""Where the model takes each person up: at her first row, or at the start of her life.

Her first row is enough if it shows every state and these say nothing of her type. Otherwise she is
*traced*: the model's own distribution, from where lives begin, says how she may have got there.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.numbering import unfold
from bayes_dcdp.engine.panels.people import UNSEEN


@dataclass(frozen=True)
class Origins:
    """The states in which people may begin, sorted by person. Most people have just one.

    Attributes:
        people: Each person's first row.
        seen: [people, states] the positions that it shows, or UNSEEN.
        traced: [people] whether the distribution of her first row's state must be worked out.
        person, time: [origins].
        positions: [origins, states].
        drawn: [origins, states] whether that state's start is random.
    """

    people: pd.DataFrame
    seen: np.ndarray
    traced: np.ndarray
    person: np.ndarray
    time: np.ndarray
    positions: np.ndarray
    drawn: np.ndarray

    @property
    def first(self) -> np.ndarray:
        """[people] the first of each one's origins."""
        return np.searchsorted(self.person, np.arange(len(self.people)))

    def type_covariates(self, model: Declaration) -> np.ndarray:
        """[people, covariates]. A state whose values are names counts by its position."""
        columns = np.zeros((len(self.people), len(model.type_covariates)))
        for i, name in enumerate(model.type_covariates):
            named = name in model.named_states
            columns[:, i] = self.seen[:, model.place_of(name)] if named else self.people[name]
        return columns


def find_origins(
    model: Declaration, table: Checker, seen: np.ndarray, began: np.ndarray | None = None
) -> Origins:
    """`seen` is [people, states]. `began` is when each life began, if the model does not say."""
    people = table.finish()[table.first].reset_index(drop=True)
    time = people[model.time].to_numpy()
    tells_type = _entry_tells_type(model) and not (model.start_at_entry and began is None)
    if began is None:
        afresh = model.start_at_entry or model.periods is None
        began = time if afresh else np.full(len(time), model.first_time)
    unseen = seen == UNSEEN
    goes_back = (time > began) & (tells_type | unseen.any(axis=1))
    if model.periods is None and tells_type and not model.steady_state:
        _refuse_unexplained_entry(model, table, time, seen)

    def report(faulty: np.ndarray, name: str, complaint: str) -> None:
        table.report(table.first & faulty[table.person], name, complaint)

    person, positions = np.arange(len(people)), seen.copy()
    drawn = np.zeros(seen.shape, dtype=bool)
    for i, (name, state) in enumerate(model.states.items()):
        lasting = name in model.lasting_states
        needed = unseen[:, i] | (goes_back & (not lasting))
        anywhere = model.steady_state and not lasting
        origins = list(range(len(state.values))) if anywhere else state.origins
        if name in model.entry_covariates:
            report(unseen[:, i], name, "is needed in each first row, as the types depend on it")
        elif model.saves:
            report(goes_back & unseen[:, i], name, f"is needed in the first row of {_LATE}")
        elif not origins:
            report(unseen[:, i], name, "is needed in each first row, as it has no start")
            report(needed & ~unseen[:, i], name, _NO_START.format(name))
        elif len(origins) == 1 and not model.start_at_entry:
            elsewhere = (time == began) & ~unseen[:, i] & (seen[:, i] != origins[0])
            if elsewhere.any():
                report(unseen[:, i], name, _OTHER_STARTS)
                report(needed & ~unseen[:, i], name, _NO_COMMON_START.format(name))
        if origins:
            parent, option = unfold(np.where(needed[person], len(origins), 1))
            person, positions = person[parent], positions[parent]
            positions[needed[person], i] = np.array(origins)[option[needed[person]]]
            drawn[:, i] = needed & (len(origins) > 1)
    if model.saves:
        report(goes_back & ~unseen.any(axis=1), model.time, _LATE_SAVER)
    table.finish()
    traced = goes_back | drawn.any(axis=1) | model.steady_state
    origin_time = np.where(goes_back, began, time)[person]
    return Origins(people, seen, traced, person, origin_time, positions, drawn[person])


_LATE = "anyone who enters after the first period; add it, or pass start_at_entry=True"
_SHARES_BY_STATE = (
    "let the types' shares depend on the states in a first row, as in dc.Types(2, covariates=[{!r}]), "
    "or pass start_at_entry=True if those states say nothing more of the type or of "
    "random coefficients, as when those vary with a column of the first state"
)
_NO_START = (
    "has no start, so the model cannot say how a first row after the first period was reached; "
    f"give it a start, {_SHARES_BY_STATE}"
)
_OTHER_STARTS = (
    "is empty in a first row, and its start cannot stand in, as others begin at other values; "
    "fill it in, drop the rows before it is first seen, or pass start_at_entry=True if empty means the start"
)
_NO_COMMON_START = (
    "is not at its start for everyone in the first period, so the model cannot say how a later "
    f"first row was reached; {_SHARES_BY_STATE}"
)
_LATE_SAVER = (
    "begins after the first period, and with saving the model cannot say which types got there; "
    + _SHARES_BY_STATE.format("period")
)


def _entry_tells_type(model: Declaration) -> bool:
    """Whether being met in some state, or at all, is evidence of her type that the shares omit."""
    selected = model.endogenous_states or model.terminal or callable(model.survival)
    in_shares = model.entry_covariates and not model.random_coefficients
    return model.type_count > 1 and bool(selected) and not in_shares


def _refuse_unexplained_entry(
    model: Declaration, table: Checker, time: np.ndarray, seen: np.ndarray
) -> None:
    """With no horizon, only period 0 or one common state shows that lives are seen from the start."""
    for name in model.endogenous_states:
        if len(np.unique(seen[:, model.place_of(name)])) > 1 and (time != model.first_time).any():
            table.problems.append(
                f"Column {name!r} differs between first rows, which is evidence of their types. "
                "Pass steady_state=True if the process has run for long before them, "
                f"{_SHARES_BY_STATE.format(name)}."
            )
            return
