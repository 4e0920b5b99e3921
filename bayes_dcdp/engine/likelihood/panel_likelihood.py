"""The likelihood of a panel, whatever the solver.

A history is a person's type, states and choices from her origin to her last row. With *seen* every
filled cell of her rows, and *entry* the states that her first row shows,

    L = P(seen) / P(entry)

Each is a sum over the types and the histories that agree with it, so an unseen cell weighs 1.
"""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core import mixture
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.engine.filtering.entry import Entry
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.functions import gather
from bayes_dcdp.engine.laws.cells import LogProbs, Requests
from bayes_dcdp.engine.laws.transitions import SURVIVAL, DeclaredLottery
from bayes_dcdp.engine.likelihood.histories import Tracer
from bayes_dcdp.engine.likelihood.terms import (
    ChoiceTerms,
    Circumstances,
    FirstDraws,
    MoveTerms,
    OutcomeTerm,
    ReportTerm,
    Term,
)
from bayes_dcdp.engine.numbering import determines
from bayes_dcdp.engine.panels.panel import Panel
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.filter import SUM_PATHS


class PanelLikelihood:
    """`cells` are all that it asks of the solver, whose answers its methods take as `log_probs`."""

    def __init__(self, units: Units, panel: Panel, table: Checker) -> None:
        self.model, self.units, self.panel = units.model, units, panel
        model, requests = units.model, Requests(units.solver)
        self.entry = Entry(units, requests, table)
        self.histories = Tracer(units, panel).trace(self.entry, table)
        self.decisions = decisions = Circumstances(units, panel, self.histories)
        self.choices = ChoiceTerms(decisions, requests)
        self.reports = ReportTerm(decisions) if model.misclassification else None
        weighed_rows = self.histories.row[self.histories.weighed]
        self.outcomes = {
            name: OutcomeTerm(decisions, requests, name)
            for name in model.outcomes
            if not np.isnan(panel.numbers(name)[weighed_rows]).all()
        }
        self.moves, self.first_draws = MoveTerms(decisions), FirstDraws(decisions)
        self.cells = requests.joined()
        self._unfitted = [] if model.fit_transitions else [*model.shocks, *model.processes]
        if callable(model.survival):
            self._refuse_selective_survival()

    @property
    def splits_by_row(self) -> bool:
        one_copy_each = self.units.group.shape == (1, len(self.panel.first))
        return self.entry.is_given and self.histories.is_one_path and one_copy_each

    def _terms(
        self, params: Tensors, log_probs: LogProbs, left_out: Collection[str]
    ) -> tuple[dict[str, list[Term]], TensorVariable | None]:
        """The terms of the decisions, by what they explain, and that of the arcs."""
        terms = {name: [term] for name, term in self.choices(log_probs).items()}
        if self.reports:
            terms["choices"].append(self.reports(params))
        terms |= {name: [outcome(params, log_probs)] for name, outcome in self.outcomes.items()}
        terms = {name: own for name, own in terms.items() if name not in left_out}
        left_out = [*left_out, *self._unfitted]
        if first_draws := self.first_draws(params, left_out):
            terms["transitions"] = [first_draws]
        return terms, self.moves(params, left_out)

    def by_row(self, params: Tensors, log_probs: LogProbs) -> dict[str, TensorVariable]:
        """If it `splits_by_row`: by part, over the panel's rows. A move is in the row it leads to."""
        terms, moves = self._terms(params, log_probs, ())
        parts = {name: self.decisions.total(own)[0] for name, own in terms.items()}
        if moves is not None:
            by_decision = moves.ravel()[np.argsort(self.histories.decision)]
            parts["transitions"] = pt.roll(by_decision, 1) + parts.get("transitions", 0.0)
        return parts

    def by_type(
        self,
        params: Tensors,
        log_probs: LogProbs,
        left_out: Collection[str] = (),
        nudge: TensorVariable | None = None,
    ) -> TensorVariable:
        """[types, people]: log P(type, seen | entry), without the columns that are `left_out`.

        `nudge` is added to the log-probabilities of the decisions, to differentiate in them.
        """
        units, histories, entry = self.units, self.histories, self.entry
        terms, moves = self._terms(params, log_probs, left_out)
        by_decision = [term for own in terms.values() for term in own]
        if nudge is not None:
            by_decision.append(Term(np.arange(len(histories.row)), nudge))
        if not entry.is_given:
            mass = entry.mass(params, log_probs)
            first = np.flatnonzero(histories.candidate >= 0)
            by_decision.append(Term(first, pt.log(mass)[:, histories.candidate[first]]))
        seen = units.by_type(self._sum_histories(by_decision, moves))
        if not histories.possible.all():
            seen += np.where(histories.possible, 0.0, -np.inf).reshape(self.model.type_count, -1)
        shares = self._log_shares(params)
        if entry.is_given:
            return seen if shares is None else seen + shares
        entered = pt.zeros(units.group.shape)[:, entry.unit].inc(mass)
        entered = units.by_type(pt.log(entered + 1e-300))
        if shares is None:
            return seen - entered
        return seen + shares - mixture.log_sum_first(entered + shares)

    def over_types(self, by_type: TensorVariable) -> TensorVariable:
        """[people]: log L."""
        return mixture.log_sum_first(by_type) if self.model.type_count > 1 else by_type[0]

    def weights_of(
        self, at: np.ndarray, params: Tensors, log_probs: LogProbs, types_given_data: bool
    ) -> TensorVariable:
        """[copies, these decisions]: P(decision | type, her rows) times the type's probability.

        A decision's posterior probability is the derivative of log L in its log-probability.
        """
        nudge = pt.zeros(self.decisions.shape)
        by_type = self.by_type(params, log_probs, nudge=nudge)
        total = self.over_types(by_type) if types_given_data else by_type
        weight = pt.maximum(pt.grad(total.sum(), nudge)[:, at], 0)
        log_shares, unit = self._log_shares(params), self.histories.unit[at]
        if types_given_data or log_shares is None:
            return weight
        shares = pt.exp(log_shares) + np.zeros(by_type.type.shape)
        return weight * shares[self.units.type_of(unit), self.units.person[unit]]

    def _sum_histories(self, terms: list[Term], by_arc: TensorVariable | None) -> TensorVariable:
        """[copies, units]."""
        histories, shape = self.histories, self.units.group.shape
        if histories.is_one_path:  # A plain sum, whose gradient is known before any call.
            total = pt.zeros(shape)
            for term in terms:
                total = total[:, histories.unit[term.at]].inc(term.value)
            if by_arc is not None:
                total = total[:, histories.unit[histories.decision]].inc(by_arc)
            return pt.specify_shape(total, shape)
        weight = gather(self.decisions.total(terms), slice(None), histories.decision)
        if by_arc is not None:
            weight += by_arc
        weight = pt.specify_shape(weight, (shape[0], len(histories.decision)))
        total = SUM_PATHS.result(weight, histories.source, histories.first_arc, histories.ends)
        return pt.specify_shape(total, shape)

    def _log_shares(self, params: Tensors) -> TensorVariable | None:
        if self.model.type_count == 1:
            return None
        covariates = self.units.origins.type_covariates(self.model)
        return self.model.heterogeneity.log_shares(params, covariates)

    def _refuse_selective_survival(self) -> None:
        """Each row is taken given that she is alive, which must not be evidence of what is unseen."""
        histories, panel = self.histories, self.panel
        at = np.flatnonzero(~np.isin(histories.row, panel.last))
        if not len(at):
            return
        site = DeclaredLottery(self.model, SURVIVAL, self.decisions.columns(at, on_grid=True)).site
        site, row = (part.ravel() for part in np.broadcast_arrays(site, histories.row[at]))
        if not determines(row, site):
            raise InputError(
                "survival depends on a type, state or choice that some rows do not show, so being "
                "alive is evidence of it, and the data do not tell deaths from people who left. Fill "
                "in those cells, or make death a recorded state that a Shock moves."
            )
