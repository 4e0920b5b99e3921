"""The user's functions, as the solver calls them, and the variables that each of them reads."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.functions import Reads, number, probe
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.tabulation.draws import after_choices, offers
from bayes_dcdp.solvers.normal_shocks.curves import REACH

TERMINAL = "the terminal value"


class Functions:
    """A choice's *reward* is its utility and its mean log wage.

    Attributes:
        reward_reads: For each choice, the variables that its reward reads.
        reads_wage: [choices] whether the utility is a function of the wage, and so includes it.
        shock_grid: The standardised shocks at which every choice's curve is then tabulated.
        reads: The variables that any function reads, or with which a parameter varies.
    """

    def __init__(self, model: Declaration, shocks: NormalShocks, sample: Columns) -> None:
        """`sample` has every variable at one place."""
        self.model, self._shocks, self.pays = model, shocks, model.among(shocks.wages)
        # Whatever its column is called, the wage may be read as `x.wage` if that name is free.
        self._wage_names = {shocks.column, "wage"} - {*sample, *model.paths}
        self.reward_reads = [self._reward_reads(choice, sample) for choice in model.choices]
        self.reads_wage = np.array([bool(reads & self._wage_names) for reads in self.reward_reads])
        points = shocks.control_points if self.reads_wage.any() else 0
        self.shock_grid = np.linspace(-REACH, REACH, points)
        self.draws, self.offers = after_choices(model, sample), offers(model, sample)
        self.terminal_reads: Reads = frozenset()
        if model.terminal_value is not None:
            self.terminal_reads = probe(model, TERMINAL, self.terminal_value, sample)
        others = self.draws.reads | self.offers.reads | self.terminal_reads
        self.reads = others.union(model.varying_columns, *self.reward_reads)

    def log_wage(self, choice: str, x: Namespace, p: Namespace) -> TensorVariable:
        return number(f"the mean log wage of {choice!r}", self._shocks.wages.get(choice, 0), x, p)

    def utility(self, choice: str, x: Namespace, p: Namespace) -> TensorVariable:
        return number(f"the utility of {choice!r}", self.model.utility[choice], x, p)

    def terminal_value(self, x: Namespace, p: Namespace) -> TensorVariable:
        return number(TERMINAL, self.model.terminal_value, x, p)

    def with_wage(self, columns: Columns, wage: TensorVariable) -> Columns:
        return {**columns, **dict.fromkeys(self._wage_names, wage)}

    def _reward_reads(self, choice: str, sample: Columns) -> Reads:
        what = f"the rewards of {choice!r}"
        reads = probe(self.model, what, partial(self.log_wage, choice), sample)
        if choice in self._shocks.wages:
            sample = self.with_wage(sample, pt.tensor(dtype="float64", shape=(1, 1)))
        return reads | probe(self.model, what, partial(self.utility, choice), sample)
