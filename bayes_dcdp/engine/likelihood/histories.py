"""The forward filter's graph: the states and true choices that agree with each person's rows.

A *slot* is a state in which a unit may stand in some row, a *decision* is a choice made there, and
an *arc* is a decision with the draws that lead on to a slot of the next row. Histories that meet
share their slot from then on, so the graph grows with the rows and not with the histories. With
everything seen it is one path. `solvers.paths` sums over it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.filtering.entry import Entry
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.laws.transitions import following, possible_draws
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.panels.panel import Panel
from bayes_dcdp.engine.panels.people import UNSEEN
from bayes_dcdp.engine.records import Records

MAX_ARCS = 20_000_000
ANY = -1  # As a draw or a report: it makes no difference, or nothing follows.
ENDED = -1  # As a state: her rows are over.


@dataclass(frozen=True)
class Histories:
    """The graph, without the arcs that lead nowhere.

    Attributes:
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


@dataclass(frozen=True)
class _Slots(Records):
    unit: np.ndarray
    row: np.ndarray
    state: np.ndarray
    number: np.ndarray
    candidate: np.ndarray
    # With saving, a choice made without known wealth has no probability. If it is unseen too, she is
    # adrift: nothing can be weighed, and her states share one slot, until a row pins her state down.
    adrift: np.ndarray


@dataclass(frozen=True)
class _Arcs(Records):
    source: _Slots
    choice: np.ndarray
    report: np.ndarray
    decision: np.ndarray
    drawn: Mapping[str, np.ndarray]
    target: np.ndarray  # A state.


@dataclass(frozen=True)
class _Step(Records):
    """The arcs out of one row of every unit."""

    arcs: _Arcs
    into: np.ndarray  # A slot.
    settled: np.ndarray


class Tracer:
    """Follows all units forward a row at a time, and then drops the arcs that lead nowhere."""

    def __init__(self, units: Units, panel: Panel) -> None:
        self._units, self._panel = units, panel
        self._model, self._space = units.model, units.solver.space
        self._has_wealth = ~np.isnan(panel.numbers("wealth")) | (not self._model.saves)
        self._is_last = np.isin(np.arange(len(panel.person)), panel.last)
        self._slot_count, self._decision_count, self._arc_count = 1, 0, 0
        # By row, whether anyone got as far as a state, a choice and a way on.
        self._reached, self._chose, self._went_on = np.zeros((3, len(panel.person)), dtype=bool)

    def trace(self, entry: Entry, table: Checker) -> Histories:
        """Rows that no history explains are errors."""
        here = _Slots(
            unit=entry.unit,
            row=self._panel.first[self._units.person[entry.unit]],
            state=entry.state,
            number=np.zeros(len(entry.unit), dtype=np.int64),
            candidate=np.arange(len(entry.unit)),
            adrift=np.zeros(len(entry.unit), dtype=bool),
        )
        steps, ends = [], np.zeros(len(self._units.person), dtype=np.int64)
        while len(here.unit):
            made = self._choose(here)
            in_doubt = np.bincount(made.source.unit, minlength=len(ends)) > 1
            step, ahead = self._merge(self._move(made, in_doubt), in_doubt)
            steps.append(step)
            over = ahead.state == ENDED
            ends[ahead.unit[over]] = ahead.number[over]
            here = ahead[~over]
        self._report_conflicts(table)
        return self._pruned(steps, ends)

    def _choose(self, here: _Slots) -> _Arcs:
        """An arc for each decision, as yet with no draws."""
        model, row = self._model, here.row
        possible = self._space.feasible_at(here.state) & (self._is_last[row, None] | ~model.stops)
        if not model.misclassification:
            possible &= self._panel.reported[row]
        no_wealth = ~self._has_wealth[row]
        if len(model.states) == len(model.processes):  # Then any one choice can stand for all.
            possible[no_wealth] &= np.cumsum(possible[no_wealth], axis=1) == 1
        drifting = here.unit[no_wealth & (possible.sum(axis=1) > 1)]
        here = replace(here, adrift=here.adrift | np.isin(here.unit, drifting))
        slot, choice = np.nonzero(possible)
        self._reached[row], self._chose[row[slot]] = True, True
        report = np.full(len(choice), ANY)
        if model.misclassification and model.wage_columns:
            # A wage belongs to the job that was reported, so each possible report is a decision.
            has_wage = ~np.isnan(self._panel.numbers(model.wage_columns[0]))[row[slot]]
            reports = self._panel.reported[row[slot]] & has_wage[:, None]
            parent, column = np.nonzero(np.column_stack([~has_wage, reports]))
            slot, choice, report = slot[parent], choice[parent], column - 1
        decision = self._decision_count + np.arange(len(choice))
        self._decision_count += len(choice)
        drawn = dict.fromkeys([*model.shocks, *model.processes], np.full(len(choice), ANY))
        return _Arcs(here[slot], choice, report, decision, drawn, np.full(len(choice), ENDED))

    def _move(self, made: _Arcs, in_doubt: np.ndarray) -> _Arcs:
        """The arcs from these decisions that agree with the next rows."""
        is_last = self._is_last[made.source.row]
        going_on = made[~is_last]
        if not is_last.all():
            going_on = self._draw_processes(self._draw_shocks(going_on, in_doubt))
        arcs = _Arcs.joined([going_on, made[is_last]])
        self._went_on[arcs.source.row] = True
        return arcs[np.argsort(arcs.decision, kind="stable")]

    def _draw_shocks(self, made: _Arcs, in_doubt: np.ndarray) -> _Arcs:
        """The targets have every process at its first value, for now."""
        model, space, draws = self._model, self._space, self._space.draws
        count, next_row = len(made.choice), made.source.row + 1
        self._check_size(count * len(draws))
        parent, draw = np.divmod(np.arange(count * len(draws)), len(draws))
        unmoved = np.zeros((len(parent), len(model.processes)), dtype=np.int64)
        target = space.following(made.source.state[parent], made.choice[parent], draw, unmoved)
        target = target.reshape(count, len(draws)).astype(np.int64)

        declared = ~space.is_process
        seen = self._panel.positions[next_row][:, None, declared]
        fits = ((space.positions(target)[..., declared] == seen) | (seen == UNSEEN)).all(axis=2)
        recorded = self._panel.draws[next_row][:, None, :]
        matches = ((draws == recorded) | (recorded == UNSEEN)).all(axis=2)
        # States and shocks may be rounded apart, as mileage is. If both are recorded and the state
        # can be reached, the state says where she is and the shock how likely that was.
        apart = fits.any(axis=1) & ~(fits & matches).any(axis=1)
        apart &= (seen != UNSEEN).all(axis=(1, 2)) & ~in_doubt[made.source.unit]
        target[apart] = target[apart, fits[apart].argmax(axis=1)][:, None]
        fits = (fits | apart[:, None]) & matches

        immaterial = fits.all(axis=1) & (target == target[:, :1]).all(axis=1)
        fits[immaterial, 1:] = False
        parent, draw = np.nonzero(fits)
        positions = np.where(immaterial[parent, None], ANY, draws[draw])
        arcs = made[parent]
        drawn = {**arcs.drawn, **dict(zip(model.shocks, positions.T))}
        return replace(arcs, drawn=drawn, target=target[parent, draw])

    def _draw_processes(self, arcs: _Arcs) -> _Arcs:
        model, space = self._model, self._space
        for name, process in model.processes.items():
            seen = self._panel.positions[arcs.source.row + 1, model.place_of(name), None]

            agrees = (seen == np.arange(len(process.values))) | (seen == UNSEEN)
            possible = agrees & possible_draws(model, space, name, arcs.source.state)
            self._check_size(int(possible.sum()))
            parent, position = np.nonzero(possible)
            arcs = arcs[parent]
            arcs = replace(arcs, drawn={**arcs.drawn, name: position})
        if not (model.processes and len(arcs.choice)):
            return arcs
        drawn = {name: np.maximum(position, 0) for name, position in arcs.drawn.items()}
        return replace(arcs, target=following(model, space, arcs.source.state, arcs.choice, drawn))

    def _merge(self, arcs: _Arcs, in_doubt: np.ndarray) -> tuple[_Step, _Slots]:
        """Arcs that lead a unit to the same state lead into one slot."""
        unit, adrift = arcs.source.unit, arcs.source.adrift
        arrivals = first_of_each(combine(unit, arcs.target))
        branches = (np.bincount(unit[arrivals], minlength=len(in_doubt)) > 1)[unit]
        slot = combine(unit, np.where(adrift, ENDED, arcs.target))
        into = self._slot_count + slot
        self._slot_count += int(slot.max(initial=-1)) + 1
        ahead = _Slots(
            unit=unit,
            row=arcs.source.row + 1,
            state=arcs.target,
            number=into,
            candidate=np.full(len(unit), -1),
            adrift=adrift & branches,
        )
        kept = ~adrift
        kept[first_of_each(slot)] = True
        self._arc_count += int(kept.sum())
        return _Step(arcs, into, ~in_doubt[unit] & ~branches)[kept], ahead[arrivals]

    def _check_size(self, more_arcs: int) -> None:
        check_size(
            self._arc_count + more_arcs,
            MAX_ARCS,
            "steps of unseen histories that agree with the data",
            "Give the states' columns where they are known, or use fewer "
            f"{self._model.noun.many}, periods or states.",
        )

    def _report_conflicts(self, table: Checker) -> None:
        model, panel = self._model, self._panel
        infeasible = np.flatnonzero(self._reached & ~self._chose)
        complaint = "holds a choice that is not feasible in any state that the other rows allow"
        table.report(panel.in_table(infeasible), model.choice, complaint)
        unreachable = np.flatnonzero(self._chose & ~self._went_on) + 1
        shown = (panel.positions[unreachable] != UNSEEN).any(axis=0)
        table.report(
            panel.in_table(unreachable),
            " or ".join(np.compress(shown, list(model.states))) or model.time,
            "cannot follow from the previous rows' states and choices by the model's laws of motion",
        )
        table.finish()

    def _pruned(self, steps: list[_Step], ends: np.ndarray) -> Histories:
        useful = np.zeros(self._slot_count, dtype=bool)
        useful[0], useful[ends] = True, True
        for i in reversed(range(len(steps))):
            steps[i] = steps[i][useful[steps[i].into]]
            useful[steps[i].arcs.source.number] = True
        every = _Step.joined(steps)
        every = every[np.argsort(every.into, kind="stable")]
        arcs, number = every.arcs, (np.cumsum(useful) - 1).astype(np.int32)

        _, example, decision = np.unique(arcs.decision, return_index=True, return_inverse=True)
        order = np.lexsort([arcs.source.row[example], arcs.source.unit[example]])
        made = arcs[example[order]]
        first_arc = np.searchsorted(number[every.into], np.arange(useful.sum() + 1))
        return Histories(
            unit=made.source.unit,
            row=made.source.row,
            state=made.source.state,
            choice=made.choice,
            report=made.report,
            candidate=made.source.candidate,
            weighed=self._has_wealth[made.source.row] & ~made.source.adrift,
            settled=every.settled[example[order]],
            decision=np.argsort(order)[decision],
            drawn={n: np.where(arcs.source.adrift, ANY, drawn) for n, drawn in arcs.drawn.items()},
            source=number[arcs.source.number],
            first_arc=first_arc.astype(np.int32),
            ends=number[ends],
            possible=ends > 0,
        )
