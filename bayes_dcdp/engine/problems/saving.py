"""A model with saving bound to a panel: what wealth and consumption add to any declared problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Derived, Tensors, Values
from bayes_dcdp.core.tilt import Tilt
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.saving import ADDED, BELOW_LIMIT, SavingDeclaration
from bayes_dcdp.engine.normal.covariance import Covariance
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.saving.solver import SavingSolver
from bayes_dcdp.errors import Finding, InputError

_ERROR_SD = "consumption_error_sd"
_AUDITED_DRAWS = 10
_LARGE_WEALTH, _FLAT = 2000, 100  # Utility is flat if large units shrink its changes so many times.
_FOR_JUMPS = (
    "Consumption jumps in wealth when little smooths it. Allow larger taste shocks or risk to "
    "income, lower the floor, or empty the consumption column, as choices' probabilities do not jump."
)
_FOR_BIAS = (
    "It leaves out what the growth of wealth says about a person's type and unseen states, and in "
    "these data the rest of her rows do not make up for that. Give the states' columns, tell people "
    "apart by covariates in place of types, add outcomes that separate the types, or fix that parameter."
)


class SavingProblem(DeclaredProblem):
    definition: SavingDeclaration
    solver: SavingSolver
    tilt: Tilt | None = None  # Set by the estimators, where the likelihood is approximate.

    def __init__(self, model: SavingDeclaration, table: Checker) -> None:
        super().__init__(model, table)
        self.hints = replace(
            self.hints,
            remedy_for_jumps=_FOR_JUMPS,
            remedy_for_bias=_FOR_BIAS if model.type_count > 1 or self._sums_over_states() else "",
            check_free=self._check_free,
        )
        consumption = self.likelihood.cells.recorded["consumption"]
        self._consumption = consumption[~np.isnan(consumption)]
        if len(self._consumption):
            self._scale_error_to_data()

    def _sums_over_states(self) -> bool:
        """Whether some row that counts may be in any of several states."""
        histories, at = self.likelihood.histories, self.likelihood.choices.at
        place = combine(histories.row[at], histories.unit[at])
        return bool(combine(place, histories.state[at]).max() > place.max())

    @property
    def fully_seen(self) -> np.ndarray:
        """[people]: whether each of her rows gives its wealth, its state and its choice."""
        histories = self.likelihood.histories
        in_doubt = self.panel.person[histories.row[~(histories.settled & histories.weighed)]]
        return ~np.isin(np.arange(len(self.ids)), in_doubt)

    def _scale_error_to_data(self) -> None:
        """A search that starts with too small an error sees little but the misfit."""
        model, error = self.definition, self.parameters[_ERROR_SD]
        in_logs = model.consumption_error == "logs"
        spread = np.std(np.log(self._consumption) if in_logs else self._consumption)
        lower, upper = error.bounds[0]
        if error.by_type or not lower < spread < upper:
            return
        if error.start is None:
            error = replace(error, start=spread)
        if not in_logs and _ERROR_SD not in model.parameters:
            error = replace(error, prior=f"LogNormal({np.log(spread):.3g}, 3)")
        self.parameters = {**self.parameters, _ERROR_SD: error}

    def _check_free(self, fixed: Mapping[str, float], freed: set[str]) -> None:
        self.definition.check_first_rows(self.people)
        self._check_covariance(fixed)
        self._check_units(fixed, freed)

    def _check_covariance(self, fixed: Mapping[str, float]) -> None:
        """Consumption sets the scale of utility, but only differences between shocks matter."""
        shocks, choices = self.definition.normal_shocks, self.definition.choices
        names = shocks.parameters(choices) if shocks else {}
        free = [e for name in names for e in self.parameters[name].elements(name) if e not in fixed]
        count = len(choices)
        if len(free) > (most := count * (count - 1) // 2):
            raise InputError(
                f"The data cannot tell {', '.join(free)} apart. Only differences between shocks "
                f"matter, and they show at most {most} of these. Hold the rest with `fixed`, or give "
                f"NormalShocks(covariance=lambda p: p.sd**2 * np.eye({count})) and a parameter sd."
            )

    def _check_units(self, fixed: Mapping[str, float], freed: set[str]) -> None:
        """In units k times smaller, utility varies k^(ρ − 1) times less, and so must the tastes."""
        scale = self.parameters.get("taste_scale")
        if scale is None or scale.prior != ADDED["taste_scale"].prior:
            return
        if {*fixed, *freed}.intersection(scale.elements("taste_scale")):
            return
        wealth = np.nanmedian(self.data["wealth"])
        if wealth > _LARGE_WEALTH and wealth ** abs(1 - fixed.get("risk_aversion", 2.0)) > _FLAT:
            raise InputError(
                f"Median wealth is {wealth:,.0f}. In such units utility hardly varies with "
                "consumption, and the tastes lie far outside their default priors and starts. Measure "
                "money so that a period's consumption is between about 1 and 10, or give taste_scale "
                "and the tastes priors that suit your units."
            )

    def weighted_loglik(self, params: Tensors) -> TensorVariable:
        by_person = super().weighted_loglik(params)
        if self.tilt is None:
            return by_person
        return by_person + self.tilt(self.parameters, params) / len(self.ids)

    def derived(self, params: Tensors) -> Derived:
        model, derived = self.definition, super().derived(params)
        if model.normal_shocks is None:
            return derived
        return derived | Covariance(model, model.normal_shocks).derived(params)

    def __reduce__(self) -> tuple[Any, ...]:
        bind, arguments, state = super().__reduce__()
        return bind, arguments, state | {"tilt": self.tilt}

    def held(self, names: set[str]) -> Values:
        unseen = _ERROR_SD in names and not len(self._consumption)
        return super().held(names) | ({_ERROR_SD: np.array(0.0)} if unseen else {})

    def validate(self, values: Values) -> None:
        """Also that each row's wealth is above the borrowing limit, for some type and state."""
        self.definition.check_first_rows(self.people)
        super().validate(values)
        if not callable(self.definition.borrowing_limit):
            return
        at = self.likelihood.cells.at
        row = np.resize(self.likelihood.histories.row[self.likelihood.choices.at], len(at.state))
        lowest = np.full(len(self.panel.person), np.inf)
        np.minimum.at(lowest, row, self.solver.solve(values).lowest(at))
        below = np.isfinite(lowest) & (self.panel.numbers("wealth") <= lowest)
        if below.any():
            table = Checker(self.data)
            limit = f"which is {lowest[below][0] + 0:g} in the first row shown"
            table.report(below[self.panel.in_data], "wealth", BELOW_LIMIT.format(limit))
            table.finish()

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        try:
            for values in draws[:: max(len(draws) // _AUDITED_DRAWS, 1)]:
                self.validate(values)
        except InputError as error:
            verdict = "The model cannot be solved reliably at some posterior draws."
            return [Finding("Solution", False, verdict, str(error).splitlines()[0])]
        return []
