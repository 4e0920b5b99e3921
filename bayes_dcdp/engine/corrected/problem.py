"""A model with normal shocks on a panel: the shared likelihood, corrected by a finer solver."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.abilities import Search, approximation_of, rebuild
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Derived, Tensors, Values, as_values
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.normal import NODE_COUNTS
from bayes_dcdp.engine.corrected.correction import Correction, find_correction, ranked_modes
from bayes_dcdp.engine.corrected.identification import check_scale
from bayes_dcdp.engine.limits import TooLarge
from bayes_dcdp.engine.normal.solver import NormalLikelihood, NormalSolver
from bayes_dcdp.engine.problems.declared import DeclaredProblem
from bayes_dcdp.engine.problems.refinement import refined_definition
from bayes_dcdp.engine.simulation.simulate import Simulator
from bayes_dcdp.engine.simulation.starts import Starts
from bayes_dcdp.errors import InputError

_FINER_NODES = 512  # The fewest that give choice probabilities more nodes too.
_HARMLESS, _HARMLESS_A_ROW = 2.0, 0.05  # Errors in a log-likelihood; those of rows mostly cancel.
_GRID_TOLERANCE, _MOST_REFINEMENTS = 0.2, 4  # The first is in posterior s.d.
_CHOICE_TOLERANCE = 1.0  # In the log-likelihood.
_CORRECTED = (
    "Continuation values are corrected by a finer solver's, to first order about the posterior "
    "mode. dc.check measures what error remains."
)


class NormalProblem(DeclaredProblem):
    solver: NormalSolver
    cell_likelihood: NormalLikelihood
    takes_weights = True
    approximation: Correction | None = None

    def __init__(self, model: Declaration, table: Checker) -> None:
        super().__init__(model, table)
        self.hints = replace(self.hints, needs_flow=model.type_count > 1)
        self._bellman, self.shocks = self.solver.bellman, self.solver.bellman.shocks
        wages = self.likelihood.cells.recorded.get(self.shocks.column, np.zeros(0))
        self._wages_set_scale = not (np.isnan(wages).all() or self._bellman.curved)
        is_default = "shock_sd" in self.parameters and "shock_sd" not in model.parameters
        if is_default and self._wages_set_scale:
            # Utility is in the wages' units, whatever those are.
            typical = float(f"{np.nanmedian(self.data[self.shocks.column]):.2g}")
            prior = f"LogNormal({np.log(typical):.4g}, 3)"
            shock_sd = replace(self.parameters["shock_sd"], prior=prior, start=typical)
            self.parameters = {**self.parameters, "shock_sd": shock_sd}
        if self.solver.space.interpolates:
            self.notes.append(
                "Emax is interpolated between knots, an approximation that dc.check measures "
                "against the full solution."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.data, approximation_of(self)
        return rebuild, arguments, super().__reduce__()[2]

    def loglik(self, params: Tensors) -> TensorVariable:
        by_person, correction = super().loglik(params), self.approximation
        if correction is None or correction.rivals is None:
            return by_person
        return by_person + correction.of_loglik(self.parameters, params) / len(self.ids)

    def terms(self, params: Tensors) -> dict[str, TensorVariable]:
        if self.approximation is None or self.approximation.rivals is None:
            return super().terms(params)
        return Problem.terms(self, params)

    def derived(self, params: Tensors) -> Derived:
        return super().derived(params) | self._bellman.covariance.derived(params)

    def _with_definition(self, model: Declaration) -> Self:
        """The same data, weights and default priors."""
        problem = cast(Self, model.bind(self.data))
        return problem.with_attributes(**self.sampling, parameters=self.parameters)

    @cached_property
    def _finer_solver(self) -> Self:
        """With more nodes and every state or, if they are too many, twice the knots."""
        model, nodes = self.definition, max(4 * self.shocks.emax_nodes, _FINER_NODES)
        full = replace(self.shocks, nodes=min(nodes, NODE_COUNTS[-1]), knots=None)
        if full.choice_nodes:
            full = replace(full, choice_nodes=min(2 * full.choice_nodes, NODE_COUNTS[-1]))
        try:
            return self._with_definition(model.with_options(normal_shocks=full))
        except TooLarge:
            denser = replace(full, knots=self.shocks.denser_knots(model))
            return self._with_definition(model.with_options(normal_shocks=denser))

    @property
    def _has_grids(self) -> bool:
        model = self.definition
        return bool(model.continuous or model.random_coefficients or self.units.interpolates)

    def _finer_grids(self) -> Self:
        """With finer AR(1)s, covariates and random coefficients, but the same nodes and knots."""
        finer = refined_definition(self.definition, self.data, self.units.interpolates)
        return self._with_definition(finer.with_options(normal_shocks=self.shocks))

    def refined(self) -> Self:
        finer = self._finer_solver.with_attributes(survey_weights=self.survey_weights)
        return finer._finer_grids() if self._has_grids else finer

    def simulator_for(self, starts: Starts, length: np.ndarray) -> Simulator:
        finer = self._finer_solver
        model = starts.model.with_options(normal_shocks=finer.shocks)
        return DeclaredProblem.simulator_for(finer, replace(starts, model=model), length)

    def _with_choice_nodes(self, nodes: int) -> Self:
        shocks = replace(self.shocks, choice_nodes=nodes)
        return self._with_definition(self.definition.with_options(normal_shocks=shocks))

    def approximate(self, search: Search) -> Correction:
        on_grids, refinements = self._on_adequate_grids(search)
        search.say("Finding the mode, where a finer solver will correct the quick one")
        ranked = search.kept(0, partial(ranked_modes, on_grids, on_grids._errors_at, search))
        mode, sd = (pd.Series(part, search.free) for part in (ranked["modes"][0], ranked["sd"]))
        if not self._wages_set_scale:
            check_scale(on_grids._finer_solver, self._bellman.covariance.matrix, search, mode, sd)
        at_mode = as_values(self.parameters, {**search.fixed, **mode})
        problem = on_grids._on_adequate_choice_nodes(at_mode)

        def error_in_values(params: Tensors) -> TensorVariable:
            quick = problem.cell_likelihood.values_ahead(params)
            return problem._finer_solver.cell_likelihood.values_ahead(params) - quick

        return replace(
            find_correction(self.parameters, ranked, error_in_values, problem.using, search),
            finer_grids=np.array(refinements) if refinements else None,
            choice_nodes=None if problem is on_grids else np.array(problem.shocks.choice_nodes),
        )

    def _on_adequate_choice_nodes(self, mode: Values) -> Self:
        """The correction leaves the error of the choices' probabilities, so that must be small."""
        problem = self
        while 4 * problem.shocks.ghk_nodes <= NODE_COUNTS[-1]:
            finer = problem._with_choice_nodes(4 * problem.shocks.ghk_nodes)
            error = finer.total_logliks([mode])[0] - problem.total_logliks([mode])[0]
            if not abs(error) > _CHOICE_TOLERANCE:
                break
            problem = finer
        return problem

    def _on_adequate_grids(self, search: Search) -> tuple[Self, int]:
        """Refine any grids until that no longer moves the mode, and count the refinements."""
        if not self._has_grids:
            return self, 0
        problem, (mode, covariance) = self, search.mode_from(self, None)
        for refinements in range(_MOST_REFINEMENTS + 1):
            if not problem._has_grids:
                return problem, refinements
            try:
                finer, before = problem._finer_grids(), mode
            except TooLarge as error:
                cause = "The grids' error cannot be shown to be small, as they cannot be refined."
                raise InputError(f"{cause} {error}") from None
            mode, covariance = search.mode_from(finer, before)
            moved = (mode - before).abs() / np.sqrt(np.diag(covariance))
            if moved.max() <= _GRID_TOLERANCE:
                return problem, refinements
            problem = finer
        raise InputError(
            f"The grids are too coarse for these data: after {_MOST_REFINEMENTS} refinements, another "
            f"moves {moved.idxmax()} by {moved.max():.2g} s.d. Give the model finer ones."
        )

    def using(self, stored: Mapping[str, np.ndarray]) -> Self:
        problem, correction = self, Correction.from_arrays(stored)
        for _ in range(0 if correction.finer_grids is None else int(correction.finer_grids)):
            problem = problem._finer_grids()
        if correction.choice_nodes is not None:
            problem = problem._with_choice_nodes(int(correction.choice_nodes))
        if len(correction.error) != len(problem.cell_likelihood.ahead.state):
            raise InputError(
                "This is not the model that was fitted: its choices lead to other states. Pass "
                "the original definition."
            )
        of_values = partial(correction.of_values, self.parameters)
        return problem.with_attributes(
            model=self.model,
            approximation=correction,
            cell_likelihood=problem.cell_likelihood.corrected_by(of_values),
            # A search from afar could stop at the trough where the correction fades.
            hints=replace(self.hints, start=correction.anchor_by_element(self.parameters)),
            notes=[*self.notes, _CORRECTED],
        )

    def _errors_at(self, points: Sequence[Values]) -> np.ndarray:
        """What the finer solver adds to the log-likelihood."""
        finer = self._finer_solver.with_attributes(survey_weights=self.survey_weights)
        return finer.total_logliks(points) - self.total_logliks(points)

    def doubts(self, values: Values) -> list[str]:
        """A maximum that is owed to the solver's error is refused."""
        excess = -self._errors_at([values])[0]
        if excess > max(_HARMLESS, _HARMLESS_A_ROW * np.sqrt(len(self.data))):
            raise InputError(
                f"The search has climbed numerical error: a finer solver gives a log-likelihood "
                f"{excess:.1f} lower where it ended. Fix any correlation that the data cannot keep "
                "from 1 or -1, or s.d. from 0; or raise `nodes`, and use more `knots` or none."
            )
        return []
