"""The forward filter's graph: the states and true choices that agree with each person's rows.

A *slot* is a state in which a unit may stand in some row, a *decision* is a choice made there, and
an *arc* is a decision with the draws that lead on to a slot of the next row. Histories that meet
share their slot from then on, so the graph grows with the rows and not with the histories. With
everything seen it is one path. `solvers.paths` sums over it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.entry import Entry
from bayes_dcdp.engine.panel import Panel
from bayes_dcdp.engine.people import UNSEEN
from bayes_dcdp.engine.state_space import combine, first_of_each
from bayes_dcdp.engine.transitions import following, possible_moves
from bayes_dcdp.engine.units import Units
from bayes_dcdp.errors import InputError

MAX_ARCS = 20_000_000
ANY = -1  # As a draw: it makes no difference, or nothing follows.
ENDED = -1  # As a state: her rows are over.


@dataclass(frozen=True)
class Histories:
    """Attributes:
    unit, row, state, choice: [decisions], sorted by unit and row.
    report: [decisions] the reported choice, where it must be one in particular; else ANY.
    candidate: [decisions] in a first row, which of the entry's candidates it is; else -1.
    weighed: [decisions] whether it has a probability. With saving, none has without wealth.
    settled: [decisions] whether the rows up to the next leave no doubt of it, or of its result.
    decision: [arcs], sorted by the slot that they lead to.
    drawn: For each shock and process, [arcs] the position drawn, or ANY.
    source, first_arc, ends: As `solvers.paths` takes them.
    possible: [units] whether any history agrees with her rows.
    """

    unit: np.ndarray
    row: np.ndarray
    state: np.ndarray
    choice: np.ndarray
    report: np.ndarray
    candidate: np.ndarray
    weighed: np.ndarray
    settled: np.ndarray
    decision: np.ndarray
    drawn: Mapping[str, np.ndarray]
    source: np.ndarray
    first_arc: np.ndarray
    ends: np.ndarray
    possible: np.ndarray

    @property
    def is_one_path(self) -> bool:
        """Whether each slot is reached in only one way, so that log-probabilities just add up."""
        return len(self.decision) == len(self.first_arc) - 2


Table = dict[str, np.ndarray]


def _take(table: Table, index: np.ndarray) -> Table:
    return {name: column[index] for name, column in table.items()}


class Tracer:
    """Follows all units forward a row at a time, and then drops the arcs that lead nowhere."""

    def __init__(self, units: Units, panel: Panel) -> None:
        self._units, self._panel = units, panel
        self._model, self._space = units.model, units.solver.space
        self._draws = {
            name: f"drawn {name}" for name in (*self._model.shocks, *self._model.processes)
        }
        self._has_wealth = ~np.isnan(panel.numbers("wealth")) | (not self._model.saves)
        self._slots, self._arc_count = 1, 0
        # By row, whether anyone got as far as a state, a choice and a way on.
        self._reached, self._chose, self._went_on = np.zeros((3, len(panel.person)), dtype=bool)

    def trace(self, entry: Entry, table: Checker) -> Histories:
        """Rows that no history explains are errors."""
        count = len(entry.unit)
        here = {
            "unit": entry.unit,
            "row": self._panel.first[self._units.person[entry.unit]],
            "state": entry.state,
            "slot": np.zeros(count, dtype=np.int64),
            "candidate": np.arange(count),
            "adrift": np.zeros(count, dtype=bool),
        }
        ends, steps, decisions = np.zeros(len(self._units.person), dtype=np.int64), [], 0
        while len(here["unit"]):
            made = self._choose(here)
            made["decision"] = decisions + np.arange(len(made["unit"]))
            decisions += len(made["unit"])
            arcs, ahead = self._merge(self._move(made))
            steps.append(arcs)
            over = ahead["state"] == ENDED
            ends[ahead["unit"][over]] = ahead["slot"][over]
            here = _take(ahead, ~over)
        self._report_conflicts(table)
        return self._pruned(steps, ends)

    def _choose(self, here: Table) -> Table:
        model, panel, row = self._model, self._panel, here["row"]
        possible = self._space.feasible_at(here["state"])
        if not model.misclassification:
            possible = possible & panel.reported[row]
        possible = possible & ~(model.stops & (row < panel.last[panel.person[row]])[:, None])
        unexplained = ~self._has_wealth[row]
        if unexplained.any() and not self._choices_move_states:
            possible[unexplained] &= np.cumsum(possible[unexplained], axis=1) == 1
        parent, choice = np.nonzero(possible)
        self._reached[row], self._chose[row[parent]] = True, True
        made = _take(here, parent) | {"choice": choice, "report": np.full(len(choice), ANY)}
        if model.misclassification and model.wage_columns:
            made = self._with_reports(made)
        # Without wealth a choice has no probability. If it is unseen too, nothing can be weighed
        # until the rows pin her state down again.
        in_doubt = unexplained & (possible.sum(axis=1) > 1)
        made["adrift"] = made["adrift"] | np.isin(made["unit"], here["unit"][in_doubt])
        return made

    @property
    def _choices_move_states(self) -> bool:
        return len(self._model.states) > len(self._model.processes)

    def _with_reports(self, made: Table) -> Table:
        """A wage belongs to the job that was reported, so each possible report is a decision."""
        has_wage = ~np.isnan(self._panel.numbers(self._model.wage_columns[0]))[made["row"]]
        reported = self._panel.reported[made["row"]] & has_wage[:, None]
        parent, report = np.nonzero(np.column_stack([~has_wage, reported]))
        return _take(made, parent) | {"report": report - 1}

    def _move(self, made: Table) -> Table:
        """The arcs from these decisions, with the `target` state of each."""
        panel = self._panel
        is_last = made["row"] == panel.last[panel.person[made["row"]]]
        ending = _take(made, is_last)
        ending |= dict.fromkeys([*self._draws.values(), "target"], np.full(is_last.sum(), ANY))
        arcs = _take(made, ~is_last)
        if len(arcs["unit"]):
            arcs = self._draw_processes(self._draw_shocks(arcs))
        arcs = {
            name: np.concatenate([arcs.get(name, ending[name][:0]), ending[name]])
            for name in ending
        }
        arcs = _take(arcs, np.argsort(arcs["decision"], kind="stable"))
        self._went_on[arcs["row"]] = True
        decisions = np.bincount(made["unit"])[arcs["unit"]]
        arcs["settled"] = decisions == 1
        return arcs

    def _draw_shocks(self, made: Table) -> Table:
        """`target` has every process at its first value, for now."""
        model, space, draws = self._model, self._space, self._space.draws
        count, ahead = len(made["unit"]), made["row"] + 1
        self._check_size(count * len(draws), kept=False)
        parent, draw = np.divmod(np.arange(count * len(draws)), len(draws))
        unmoved = np.zeros((len(parent), len(model.processes)), dtype=np.int64)
        target = space.following(made["state"][parent], made["choice"][parent], draw, unmoved)
        target = target.reshape(count, len(draws)).astype(np.int64)
        declared = [name not in model.processes for name in model.states]
        seen = self._panel.positions[ahead][:, None, declared]
        fits = ((space.positions(target)[..., declared] == seen) | (seen == UNSEEN)).all(axis=2)
        recorded = self._panel.draws[ahead][:, None, :]
        matches = ((draws == recorded) | (recorded == UNSEEN)).all(axis=2)
        # States and shocks may be rounded apart, as mileage is. If both are recorded and the state
        # can be reached, the state says where she is and the shock how likely that was.
        apart = ~(fits & matches).any(axis=1) & fits.any(axis=1) & (seen != UNSEEN).all(axis=(1, 2))
        apart &= np.bincount(made["unit"])[made["unit"]] == 1
        target[apart] = target[apart, fits[apart].argmax(axis=1)][:, None]
        fits = (fits | apart[:, None]) & matches
        immaterial = fits.all(axis=1) & (target == target[:, :1]).all(axis=1)
        fits[immaterial, 1:] = False
        parent, draw = np.nonzero(fits)
        drawn = np.where(immaterial[parent, None], ANY, draws[draw])
        return (
            _take(made, parent)
            | dict(zip(self._draws.values(), drawn.T))
            | {"target": target[parent, draw]}
        )

    def _draw_processes(self, arcs: Table) -> Table:
        model, space = self._model, self._space
        for name, process in model.processes.items():
            self._check_size(len(arcs["unit"]), kept=False)
            seen = self._panel.positions[arcs["row"] + 1, model.place_of(name)]
            now = space.positions(arcs["state"])[:, model.place_of(name)]
            agrees = (seen[:, None] == np.arange(len(process.values))) | (seen[:, None] == UNSEEN)
            parent, position = np.nonzero(agrees & possible_moves(model, name, now))
            arcs = _take(arcs, parent) | {self._draws[name]: position}
        if model.processes and len(arcs["unit"]):
            drawn = {name: np.maximum(arcs[column], 0) for name, column in self._draws.items()}
            arcs["target"] = following(model, space, arcs["state"], arcs["choice"], drawn)
        return arcs

    def _merge(self, arcs: Table) -> tuple[Table, Table]:
        """The arcs with the slot that each leads `into`, and where the units then stand."""
        unit, adrift = arcs["unit"], arcs["adrift"]
        standing = first_of_each(combine(unit, pd.factorize(arcs["target"])[0]))
        slot = combine(unit, pd.factorize(np.where(adrift, ENDED, arcs["target"]))[0])
        states = np.bincount(unit[standing], minlength=len(self._units.person))
        arcs |= {"into": self._slots + slot, "settled": arcs["settled"] & (states[unit] == 1)}
        self._slots += int(slot.max(initial=-1)) + 1
        ahead = {
            "unit": unit[standing],
            "row": arcs["row"][standing] + 1,
            "state": arcs["target"][standing],
            "slot": arcs["into"][standing],
            "candidate": np.full(len(standing), -1),
            "adrift": (adrift & (states[unit] > 1))[standing],
        }
        arcs = _take(arcs, ~adrift | np.isin(np.arange(len(unit)), first_of_each(slot)))
        self._check_size(len(arcs["unit"]), kept=True)
        return arcs, ahead

    def _check_size(self, arcs: int, kept: bool) -> None:
        if self._arc_count + arcs > MAX_ARCS:
            raise InputError(
                f"More than {MAX_ARCS:,} steps of unseen histories agree with the data. Give the "
                "states' columns where they are known, or use fewer people, periods or states."
            )
        self._arc_count += arcs * kept

    def _report_conflicts(self, table: Checker) -> None:
        model, panel = self._model, self._panel
        infeasible = np.flatnonzero(self._reached & ~self._chose)
        complaint = "holds a choice that is not feasible in any state that her rows allow"
        table.report(panel.in_table(infeasible), model.choice, complaint)
        unreachable = np.flatnonzero(self._chose & ~self._went_on) + 1
        shown = np.compress(
            (panel.positions[unreachable] != UNSEEN).any(axis=0), list(model.states)
        )
        table.report(
            panel.in_table(unreachable),
            " or ".join(shown) or model.time,
            "cannot follow from the previous rows' states and choices by the model's laws of motion",
        )
        table.finish()

    def _pruned(self, steps: list[Table], ends: np.ndarray) -> Histories:
        useful = np.zeros(self._slots, dtype=bool)
        useful[[0, *ends]] = True
        for i in reversed(range(len(steps))):
            steps[i] = _take(steps[i], useful[steps[i]["into"]])
            useful[steps[i]["slot"]] = True
        arcs = {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}
        arcs = _take(arcs, np.argsort(arcs["into"], kind="stable"))
        number = (np.cumsum(useful) - 1).astype(np.int32)

        _, example, decision = np.unique(arcs["decision"], return_index=True, return_inverse=True)
        order = np.lexsort([arcs["row"][example], arcs["unit"][example]])
        made = _take(arcs, example[order])
        return Histories(
            unit=made["unit"],
            row=made["row"],
            state=made["state"],
            choice=made["choice"],
            report=made["report"],
            candidate=made["candidate"],
            weighed=self._has_wealth[made["row"]] & ~made["adrift"],
            settled=made["settled"],
            decision=np.argsort(order)[decision],
            drawn={
                name: np.where(arcs["adrift"], ANY, arcs[column])
                for name, column in self._draws.items()
            },
            source=number[arcs["slot"]],
            first_arc=np.searchsorted(number[arcs["into"]], np.arange(useful.sum() + 1)).astype(
                np.int32
            ),
            ends=number[ends],
            possible=ends > 0,
        )
