"""Joining the parameters that a user declares to those that the model's parts need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayes_dcdp.core import mixture
from bayes_dcdp.core.parameters import Parameter, check_names
from bayes_dcdp.declare.parts import Types
from bayes_dcdp.errors import InputError, unknown


@dataclass(frozen=True)
class Added:
    """A parameter that the library adds. Whatever the user states about it is kept.

    Attributes:
        default: Used where the user is silent.
        usual: The bounds that stand in where neither she nor her prior gives any.
        possible: The bounds outside which the model makes no sense; by default the usual ones.
        by_type: Whether it may vary by type.
        strict: Whether a prior with impossible ends is refused, rather than cut short.
    """

    default: Parameter
    usual: tuple[float, float] = (-math.inf, math.inf)
    possible: tuple[float, float] | None = None
    by_type: bool = False
    strict: bool = False

    def declared_as(self, name: str, given: Any) -> Parameter:
        default = self.default
        if not isinstance(given, Parameter):
            given = replace(default, prior=given, lower=None, upper=None, start=None)
        if given.by_type and not self.by_type:
            raise InputError(f"{name!r} cannot vary by type.")
        if given.labels and len(given.labels) != len(default.labels):
            shape = (
                f"has the labels {', '.join(default.labels)}" if default.labels else "is a scalar"
            )
            raise InputError(f"{name!r} {shape}. Leave out `labels`.")
        if given.simplex != default.simplex:
            raise InputError(
                f"{name!r} {'needs' if default.simplex else 'cannot have'} a Dirichlet prior."
            )
        unstated = given.neutral is None
        given = replace(
            given,
            labels=given.labels or default.labels,
            neutral=default.neutral if unstated else given.neutral,
            widen=given.widen and default.widen,
            description=given.description or default.description,
        )
        if default.labels:
            return given
        lower, upper = self._bounds(name, given)
        inside = default.start is not None and lower < default.start < upper
        start = default.start if given.start is None and inside else given.start
        return replace(given, lower=lower, upper=upper, start=start)

    def _bounds(self, name: str, given: Parameter) -> tuple[float, float]:
        least, most = self.possible or self.usual
        stated = given.bounds[0] if self.strict else (given.lower, given.upper)
        ends = [bound for bound in stated if bound is not None and math.isfinite(bound)]
        if any(not least <= bound <= most for bound in ends):
            raise InputError(f"The bounds of {name!r} must lie from {least:g} to {most:g} here.")
        lower, upper = given.bounds[0]
        if given.lower is None or lower < least:
            lower = max(lower, least) if math.isfinite(lower) else self.usual[0]
        if given.upper is None or upper > most:
            upper = min(upper, most) if math.isfinite(upper) else self.usual[1]
        if lower >= upper:
            raise InputError(f"The prior of {name!r} has no mass from {least:g} to {most:g}.")
        return lower, upper


def joined(
    declared: Mapping[str, Any], added: Mapping[str, Added], types: Types | None
) -> dict[str, Parameter]:
    """The declared parameters in their order, and then the rest of the added ones."""
    parameters = {}
    for name, given in declared.items():
        if name in added:
            parameters[name] = added[name].declared_as(name, given)
        else:
            parameters[name] = given if isinstance(given, Parameter) else Parameter(given)
    parameters |= {name: item.default for name, item in added.items() if name not in declared}
    parameters = _spread_over_types(parameters, types)
    check_names(parameters)
    return parameters


def _spread_over_types(
    parameters: dict[str, Parameter], types: Types | None
) -> dict[str, Parameter]:
    varying = [name for name, parameter in parameters.items() if parameter.by_type]
    if types is None:
        if varying:
            raise InputError(f"{varying[0]!r} varies by type, so pass types=dc.Types(2) or more.")
        return parameters
    if {"type_shares", "type_logit"} <= set(parameters):
        raise InputError(
            "Types have the parameter type_logit if their shares depend on covariates, and "
            "type_shares otherwise. Drop or rename the other."
        )
    if types.ordered_by and types.ordered_by not in varying:
        raise unknown("by_type parameter", types.ordered_by, varying)
    stated = [name for name in varying if parameters[name].ordered or name == types.ordered_by]
    ordered = stated or varying[:1]
    for name in varying:
        if parameters[name].labels:
            raise InputError(f"{name!r} varies by type and so cannot have labels of its own.")
        labels = mixture.type_labels(types.count)
        parameters[name] = replace(parameters[name], labels=labels, ordered=name in ordered)
    return parameters
