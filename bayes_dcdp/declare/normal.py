"""`NormalShocks`: jointly normal shocks to choices, in place of independent Gumbel ones."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bayes_dcdp.core.frozen import FrozenDict, Portable, by_name
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.data.arguments import check_option, make_plain, plain
from bayes_dcdp.declare.added import Added
from bayes_dcdp.errors import InputError

NODES, EXACT_NODES = 32, 1024
NODE_COUNTS = [2**power for power in range(4, 13)]
MAX_CHOICES = 12
_NOT_COMBINED = (
    "shocks", "offers", "outcomes", "nests", "foreseen", "misclassification", "interpolate",
)  # fmt: skip
_WAGE_SD = Parameter("LogNormal(-1, 1)", start=0.4, description="S.d. of the shock to the log wage")
_SHOCK_SD = Parameter("LogNormal(0, 3)", start=1.0, description="S.d. of the shock to utility")
_ERROR_SD = Parameter("LogNormal(-1.5, 1)", start=0.2, description="S.d. of a log wage's error")
# Nearer to ±1 the integrands turn into steps, and a search climbs the quadrature's noise.
_CORRELATION = Parameter(
    "Uniform(-0.9, 0.9)", lower=-1, upper=1, start=0.0, description="Correlations of shocks"
)


@dataclass(frozen=True, kw_only=True, eq=False)
class NormalShocks(Portable):
    """A shock for each choice, seen before choosing, and independent over time.

    A choice is worth its utility plus its shock or, if it pays, its utility plus the wage
    exp(mean log wage + shock). The model gains the parameters `wage_sd`, `shock_sd` (for the other
    choices), `shock_correlation` and `wage_error_sd`, as far as it needs them.

    Attributes:
        wages: For each choice that pays, `mean_log_wage(x, p)`.
        column: The data column of wages, empty where none is paid or seen.
        measurement_error: Whether wages are seen with a normal error in their logarithm.
        correlated: `True`, `False`, or groups of choices whose shocks are correlated.
        covariance: A matrix, or `covariance(p)`, in the order of the choices. It replaces the
            added s.d. and correlations.
        nodes: Nodes of each Emax, a power of two. By default 32, and 1,024 in `loglik`.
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
    knots: Mapping[str, Sequence[float]] | Callable[[int], Any] | None = None

    def __post_init__(self) -> None:
        make_plain(self, "column", "measurement_error", "correlated", "covariance", "nodes")
        object.__setattr__(self, "wages", _frozen("wages", self.wages))
        if self.knots is not None and not callable(self.knots):
            object.__setattr__(self, "knots", _frozen("knots", self.knots))
        check_option("measurement_error", self.measurement_error, [False, True])
        check_option("nodes", self.nodes, [None, *NODE_COUNTS])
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
    def choice_nodes(self) -> int:
        """GHK's integrand is smoother than Emax's, so it needs fewer."""
        return min(self.emax_nodes, max(NODES, self.emax_nodes // 8))

    def knots_at(self, time: int) -> Mapping[str, Any]:
        found = self.knots(time) if callable(self.knots) else self.knots
        return {} if found is None else _frozen("knots", found)

    def groups(self, choices: Sequence[str]) -> list[list[str]]:
        """Shocks in different groups are independent. Each group is in the choices' order."""
        if isinstance(self.correlated, bool):
            return [list(choices)] if self.correlated else []
        return [[choice for choice in choices if choice in group] for group in self.correlated]

    def correlations(self, choices: Sequence[str]) -> dict[str, tuple[str, str]]:
        """Pairs by label. Each is partial on the group's earlier shocks, so that any values in
        (−1, 1) make a positive definite matrix."""
        found: dict[str, tuple[str, str]] = {}
        for group in self.groups(choices) if self.covariance is None else ():
            for i, first in enumerate(group):
                given = f" given {' '.join(map(str, group[:i]))}" if i else ""
                found |= {f"{first}:{second}{given}": (first, second) for second in group[i + 1 :]}
        return found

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

    def check(self, model: Any) -> None:
        """That the rest of the declared model can go with these shocks."""
        groups = () if isinstance(self.correlated, bool) else self.correlated
        grouped = [choice for group in groups for choice in group]
        for choice in [*self.wages, *grouped]:
            model.index_of(choice)
            if grouped.count(choice) > 1:
                raise InputError(f"The choice {choice!r} is correlated twice. Join its groups.")
        if len(model.choices) > MAX_CHOICES:
            raise InputError(f"Normal shocks allow at most {MAX_CHOICES} choices.")
        refused = [f"`{part}`" for part in _NOT_COMBINED if getattr(model, part)]
        others = {
            "an infinite horizon": model.periods is None,
            "`terminal_value`": model.terminal_value is not None,
            "Markov or AR1 states": bool(model.processes),
            "hidden states": any(state.hidden for state in model.states.values()),
        }
        refused += [part for part, used in others.items() if used]
        if refused:
            raise InputError(
                f"Normal shocks cannot be combined with {' or '.join(refused)}. They need a last "
                "period and states that follow from the choices; otherwise use Gumbel shocks."
            )
        for name, added in self.parameters(model.choices).items():
            _check_redeclared(name, added.default, model.all_parameters[name])


def _frozen(what: str, given: Any) -> FrozenDict:
    return FrozenDict((plain(name), plain(item)) for name, item in by_name(what, given).items())


def _check_redeclared(name: str, default: Parameter, declared: Parameter) -> None:
    if declared.labels != default.labels:
        raise InputError(f"{name!r} has the labels {', '.join(default.labels)}, in that order.")
    least, most = default.bounds[0]
    if any(lower < least or upper > most for lower, upper in declared.bounds):
        limits = f"lower={least:g}" + (f", upper={most:g}" if math.isfinite(most) else "")
        raise InputError(f"The prior of {name!r} allows impossible values. Pass {limits} with it.")
