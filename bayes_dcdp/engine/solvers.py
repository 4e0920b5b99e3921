"""Choosing the solver for a declared model."""

from typing import Protocol, runtime_checkable

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.engine.solver import Entrants, Solver


@runtime_checkable
class HasOwnSolver(Protocol):
    """A game, or normal shocks that a built-in model has a quicker way to integrate."""

    def solver(self, model: Declaration, entrants: Entrants) -> Solver: ...


def solver_for(model: Declaration, entrants: Entrants) -> Solver:
    """Each solver is imported when it is first needed, as its kernels are slow to load."""
    for part in (model, model.normal_shocks):
        if isinstance(part, HasOwnSolver):
            return part.solver(model, entrants)
    if model.saves:
        from bayes_dcdp.engine.saving.solver import SavingSolver

        return SavingSolver(model, entrants)
    if model.normal_shocks:
        from bayes_dcdp.engine.normal.solver import NormalSolver

        return NormalSolver(model, entrants)
    from bayes_dcdp.engine.logit.solver import LogitSolver

    return LogitSolver(model, entrants)
