"""`NormalShocks`: jointly normal shocks to choices, in place of independent Gumbel ones."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np

from bayes_dcdp.core.frozen import Portable
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.data.arguments import check_option, make_plain
from bayes_dcdp.declare.added import Added
from bayes_dcdp.declare.ordering import labelled_rows
from bayes_dcdp.declare.parts import State, as_entries
from bayes_dcdp.declare.process import Process
from bayes_dcdp.errors import InputError, unknown

NODES, EXACT_NODES = 32, 1024
NODE_COUNTS = [2**power for power in range(4, 13)]
_WAGE_SD = Parameter("LogNormal(-1, 1)", start=0.4, description="S.d. of the shock to the log wage")
_SHOCK_SD = Parameter("LogNormal(0, 3)", start=1.0, description="S.d. of the shock to utility")
_ERROR_SD = Parameter("LogNormal(-1.5, 1)", start=0.2, description="S.d. of a log wage's error")
# Nearer to ±1 the integrands turn into steps, and a search climbs the quadrature's noise.
_CORRELATION = Parameter(
    "Uniform(-0.9, 0.9)", lower=-1, upper=1, start=0.0, description="Correlations of shocks"
)


class _Model(Protocol):
    """What knots need to know of the model."""

    @property
    def states(self) -> Mapping[str, State | Process]: ...
    @property
    def periods(self) -> Sequence[int] | None: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class NormalShocks(Portable):
    """A shock for each choice, seen before choosing, and independent over time.

    A choice is worth its utility plus its shock or, if it pays, its utility plus the wage
    exp(mean log wage + shock). A paying choice's utility may instead read `x.wage`: it is then all
    that the choice is worth, and must increase with the wage. The model gains the parameters
    `wage_sd`, `shock_sd` (for the other choices), `shock_correlation` and `wage_error_sd`, as far as
    it needs them.

    Attributes:
        wages: For each choice that pays, `mean_log_wage(x, p)`.
        column: The data column of wages, empty where none is paid or seen.
        measurement_error: Whether wages are seen with a normal error in their logarithm.
        correlated: `True`, `False`, or groups of choices whose shocks are correlated.
        covariance: A matrix, or `covariance(p)`, in the order of the choices or labelled by them.
            It replaces the added s.d. and correlations.
        nodes: Nodes of each Emax, a power of two. By default 32, and 1,024 in `loglik`.
        choice_nodes: Nodes of a choice's probability, a power of two. By default 32, or an eighth
            of `nodes` if that is more; estimation raises it if need be.
        knots: Values of some states, by name, between which Emax is interpolated. Or
            `knots(time)`, which may give `None` for early periods that are to be solved in full.
            List a value twice where a reward has a corner, so that nothing is smoothed across it.
    """

    wages: Mapping[str, Any] = field(default_factory=dict)
    column: str = "wage"
    measurement_error: bool = False
    correlated: bool | Sequence[Sequence[str]] = True
    covariance: Any = None
    nodes: int | None = None
    choice_nodes: int | None = None
    knots: Mapping[str, Sequence[float]] | Callable[[int], Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariance", labelled_rows("The covariance", self.covariance))
        make_plain(self, "column", "measurement_error", "correlated", "covariance")
        make_plain(self, "nodes", "choice_nodes")
        object.__setattr__(self, "wages", as_entries("wages", self.wages))
        if self.knots is not None and not callable(self.knots):
            object.__setattr__(self, "knots", as_entries("knots", self.knots))
        check_option("measurement_error", self.measurement_error, [False, True])
        check_option("nodes", self.nodes, [None, *NODE_COUNTS])
        check_option("choice_nodes", self.choice_nodes, [None, *NODE_COUNTS])
        groups = self.correlated
        nested = isinstance(groups, tuple) and all(isinstance(group, tuple) for group in groups)
        if not (isinstance(groups, bool) or nested):
            raise InputError("correlated must be True, False or groups, as in [('a', 'b')].")
        if self.covariance is not None and groups is not True:
            raise InputError("Give `covariance` or `correlated`, not both.")
        if self.measurement_error and not self.wages:
            raise InputError("measurement_error needs `wages`.")

    @property
    def emax_nodes(self) -> int:
        return self.nodes or NODES

    @property
    def ghk_nodes(self) -> int:
        """GHK's integrand is smoother than Emax's, so it needs fewer."""
        return self.choice_nodes or min(self.emax_nodes, max(NODES, self.emax_nodes // 8))

    @property
    def control_points(self) -> int:
        """How many describe a utility that is a function of the wage."""
        return 65 if self.emax_nodes < 256 else 129

    def knots_at(self, model: _Model, time: int) -> dict[str, list[float]]:
        given = self.knots(time) if callable(self.knots) else self.knots
        knots = {}
        for name, values in ({} if given is None else as_entries("knots", given)).items():
            if name not in model.states:
                raise unknown("state in knots", name, model.states)
            state = model.states[name]
            if isinstance(state, Process) and (state.is_named or state.has_nodes):
                raise InputError(
                    f"{name!r} cannot have knots, as its values are not fixed numbers."
                )
            try:
                knots[name] = [float(value) for value in values]
            except (TypeError, ValueError):
                raise InputError(f"The knots of {name!r} must be a list of numbers.") from None
        return knots

    def denser_knots(self, model: _Model) -> Callable[[int], Any] | None:
        """With a state's middle value between each two, or None if that leaves no value out."""
        by_time, complete = {}, True
        for time in model.periods or ():
            by_time[time] = self.knots_at(model, time)
            for name, knots in by_time[time].items():
                values = np.sort(model.states[name].values)
                at = np.searchsorted(values, [*knots, values[0], values[-1]])
                at = np.unique(np.minimum(at, len(values) - 1))
                knots += values[np.setdiff1d((at[1:] + at[:-1]) // 2, at)].tolist()
                complete &= bool((np.diff(at) <= 2).all())
        return None if complete else by_time.get

    def finer(self, model: _Model) -> Self | None:
        """With more nodes and knots, or None if these are as good as exact."""
        if self.emax_nodes >= EXACT_NODES and self.knots is None:
            return None
        nodes = max(self.emax_nodes, 256 if self.emax_nodes < 256 else EXACT_NODES)
        return replace(self, nodes=nodes, knots=self.denser_knots(model))

    def groups(self, choices: Sequence[str]) -> list[list[str]]:
        """Shocks in different groups are independent. Each group is in the choices' order."""
        if isinstance(self.correlated, bool):
            return [list(choices)] if self.correlated else []
        return [[choice for choice in choices if choice in group] for group in self.correlated]

    def correlations(self, choices: Sequence[str]) -> dict[str, tuple[str, str]]:
        """Pairs by label. Each is partial on the group's earlier shocks, so that any values in
        (−1, 1) make a positive definite matrix."""
        pairs: dict[str, tuple[str, str]] = {}
        for group in self.groups(choices) if self.covariance is None else ():
            for i, first in enumerate(group):
                given = f" given {' '.join(map(str, group[:i]))}" if i else ""
                pairs |= {f"{first}:{second}{given}": (first, second) for second in group[i + 1 :]}
        return pairs

    def parameters(self, choices: Sequence[str]) -> dict[str, Added]:
        paid = [choice for choice in choices if choice in self.wages]
        unpaid = [choice for choice in choices if choice not in self.wages]
        pairs, wanted = list(self.correlations(choices)), {}
        if self.covariance is None:
            wanted["wage_sd"] = paid, _WAGE_SD
            wanted["shock_sd"] = unpaid, _SHOCK_SD
            wanted["shock_correlation"] = pairs, _CORRELATION
        if self.measurement_error:
            wanted["wage_error_sd"] = paid, _ERROR_SD
        return {
            name: Added(replace(parameter, labels=labels))
            for name, (labels, parameter) in wanted.items()
            if labels
        }
