"""The user's functions, as the solver calls them, and the variables that each of them reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors, shapes_of
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.normal import NormalShocks
from bayes_dcdp.engine.functions import (
    offer_probability,
    shock_distribution,
    survival,
    tensor,
)
from bayes_dcdp.engine.solver import Columns
from bayes_dcdp.errors import InputError
from bayes_dcdp.solvers.normal_shocks.curves import REACH


@dataclass(frozen=True)
class Function:
    """A function of the user's, whose result has a last axis of `outputs` numbers."""

    what: str
    call: Callable[[Namespace, Namespace], TensorVariable]
    outputs: int
    reads: frozenset[str]


def _number(what: str, function: object, x: Namespace, p: Namespace) -> TensorVariable:
    return tensor(what, namespace.call(what, function, x, p))


def _joint(distributions: list[TensorVariable]) -> TensorVariable:
    """The product of independent distributions on a last axis, the last of them moving fastest."""
    joint, *others = (pt.atleast_3d(distribution, left=True) for distribution in distributions)
    for other in others:
        product = joint[..., :, None] * other[..., None, :]
        joint = product.reshape((product.shape[0], product.shape[1], -1))
    return joint


class Functions:
    """Attributes:
    reward_reads: For each choice, the variables that its utility and mean log wage read.
    reads_wage: [choices] whether the utility is a function of the wage, and so includes it.
    shock_grid: The standardised shocks at which every choice's curve is then tabulated.
    draws: The probability of staying alive and of each draw of the shocks, if either is in doubt.
    offers: The probability of each pattern of offers that arrive, beginning with all of them.
    terminal: The terminal value.
    """

    def __init__(self, model: Declaration, shocks: NormalShocks, sample: Columns) -> None:
        """`sample` has one value of every variable."""
        self.model, self._shocks = model, shocks
        self._sample = {name: np.reshape(value, (1, 1)) for name, value in sample.items()}
        shapes = shapes_of(model.all_parameters)
        self._params = {n: pt.tensor(dtype="float64", shape=shape) for n, shape in shapes.items()}
        # Whatever its column is called, the wage may be read as `x.wage` if that name is free.
        self._wage_names = {shocks.column, "wage"} - {*sample, *model.paths}
        self.reward_reads = [self._reward_reads(choice) for choice in model.choices]
        self.reads_wage = np.array([bool(reads & self._wage_names) for reads in self.reward_reads])
        self.pays = model.among(shocks.wages)
        points = shocks.control_points if self.reads_wage.any() else 0
        self.shock_grid = np.linspace(-REACH, REACH, points)

        self.draws = self.offers = self.terminal = None
        if model.shocks or model.survival is not None:
            count = int(np.prod([len(shock.values) for shock in model.shocks.values()]))
            self.draws = self._function(
                "the probabilities of shocks and survival", self._draws, count, choice=0
            )
        if model.offers:
            self.offers = self._function(
                "the probabilities of offers", self._offers, 2 ** len(model.offers)
            )
        if model.terminal_value is not None:
            self.terminal = self._function("the terminal value", self._terminal, 1)
        others = [
            function.reads for function in (self.draws, self.offers, self.terminal) if function
        ]
        self.reads = frozenset(model.varying_columns).union(*self.reward_reads, *others)

    def arguments(self, params: Tensors, columns: Columns) -> tuple[Namespace, Namespace]:
        x = namespace.variables(self.model, columns, params)
        return x, namespace.parameters(self.model, params, columns)

    def log_wage(self, choice: str, x: Namespace, p: Namespace) -> TensorVariable:
        return _number(f"the mean log wage of {choice!r}", self._shocks.wages.get(choice, 0), x, p)

    def utility(self, choice: str, x: Namespace, p: Namespace) -> TensorVariable:
        return _number(f"the utility of {choice!r}", self.model.utility[choice], x, p)

    def with_wage(self, columns: Columns, wage: TensorVariable) -> Columns:
        return {**columns, **dict.fromkeys(self._wage_names, wage)}  # type: ignore[dict-item]

    def _draws(self, x: Namespace, p: Namespace) -> TensorVariable:
        model = self.model
        shocks = [shock_distribution(model, name, x, p) for name in model.shocks]
        if len(shocks) + (model.survival is not None) > 1:
            # The product could hide a shock whose own probabilities do not sum to 1.
            sound = [abs(shock.sum(axis=-1, keepdims=True) - 1) < 1e-6 for shock in shocks]
            shocks = [pt.switch(is_sound, shock, np.nan) for is_sound, shock in zip(sound, shocks)]
        return _joint([survival(model, x, p)[..., None], *shocks])

    def _offers(self, x: Namespace, p: Namespace) -> TensorVariable:
        count = len(self.model.offers)
        arrivals = [offer_probability(self.model, i, x, p) for i in range(count)]
        return _joint([pt.stack([arrives, 1 - arrives], axis=-1) for arrives in arrivals])

    def _terminal(self, x: Namespace, p: Namespace) -> TensorVariable:
        return _number("the terminal value", self.model.terminal_value, x, p)[..., None]

    def _reads(
        self,
        what: str,
        call: Callable[[Namespace, Namespace], TensorVariable],
        columns: Columns,
        axes: int = 2,
    ) -> frozenset[str]:
        x, p = self.arguments(self._params, columns)
        shape = call(x, p).type.shape
        by_state = shape if axes == 2 else shape[:-1]
        if len(shape) > axes or any(size not in (1, None) for size in by_state):
            raise InputError(
                f"Expected one number for each state from {what}. Take single elements of a "
                "vector parameter, as in p.cost[0]."
            )
        reads = namespace.names_read(x)
        if reads.intersection(self.model.paths):
            reads.add(self.model.time)
        return frozenset(reads)

    def _function(
        self,
        what: str,
        call: Callable[[Namespace, Namespace], TensorVariable],
        outputs: int,
        **more: int,
    ) -> Function:
        columns = self._sample | {name: np.full((1, 1), value) for name, value in more.items()}
        return Function(what, call, outputs, self._reads(what, call, columns, axes=3))

    def _reward_reads(self, choice: str) -> frozenset[str]:
        what, columns = f"the rewards of {choice!r}", self._sample
        reads = self._reads(what, partial(self.log_wage, choice), columns)
        if choice in self._shocks.wages:
            columns = dict(self.with_wage(columns, pt.tensor(dtype="float64", shape=(1, 1))))
        return reads | self._reads(what, partial(self.utility, choice), columns)
