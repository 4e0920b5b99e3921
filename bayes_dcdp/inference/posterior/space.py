"""The free parameters as one unconstrained vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import logit

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import (
    Parameter,
    Parameters,
    by_element,
    check_simplex,
    elements_of,
    units_of,
)
from bayes_dcdp.errors import InputError, unknown

Bounds = tuple[float, float]


def held_values(
    problem: Problem, fixed: Mapping[str, Any] | None, freed: set[str]
) -> dict[str, float]:
    """What the user fixed, and what the model holds unless it was given a prior."""
    fixed = {} if fixed is None else fixed
    numbers = by_element(problem.parameters, fixed, strict=False)
    # A Series may hold published labels that these data lack; in a dictionary that is a typo.
    by_element(problem.parameters, {k: v for k, v in fixed.items() if isinstance(v, dict)}, True)
    open_names = {
        name
        for name, parameter in problem.parameters.items()
        if any(element not in numbers for element in parameter.elements(name))
    }
    held = by_element(problem.parameters, problem.held(open_names), strict=False)
    for name in problem.parameters.keys() & set(problem.hints.freed_by_prior):
        for element in freed.intersection(problem.parameters[name].elements(name)):
            held.pop(element, None)
    if clash := sorted(freed & (numbers.keys() | held.keys())):
        raise InputError(
            f"{clash[0]!r} has a prior but is held fixed, by you or by the model's options. "
            "Remove the prior or free the parameter."
        )
    if check := problem.hints.check_free:
        check(held | numbers, freed)
    return held | numbers


def _direction(parameter: Parameter) -> int:
    """1 if an ordered vector is measured up from its first element, and −1 if down from its last."""
    return -1 if parameter.ordered and parameter.neutral else 1


class Space:
    """Bounded numbers go through logits and logs, simplexes through log ratios to their last
    element, and ordered vectors through log differences. An intercept with `centring` is measured
    at its covariates' means. Ordered time preferences are measured down from the most patient,
    about whom the data say most, so that their ridge lies along the axes.

    Attributes:
        elements: Every element's name, fixed or free, in the model's order.
        names: The element behind each coordinate.
        centring: By free intercept, its slopes' elements and their covariates' means.
        units: By free element, the unit in which its coordinate measures it.
    """

    def __init__(
        self,
        parameters: Parameters,
        fixed: Mapping[str, float],
        supports: Mapping[str, Bounds] | None = None,
    ) -> None:
        self.parameters, self.fixed = parameters, dict(fixed)
        self.elements = elements_of(parameters)
        self.free = [element for element in self.elements if element not in fixed]
        self.names: list[str] = []
        self._blocks: dict[str, slice] = {}
        self.bounds: dict[str, Bounds] = {}
        for name, parameter in parameters.items():
            for element, (lower, upper) in zip(parameter.elements(name), parameter.bounds):
                least, most = (supports or {}).get(element, (lower, upper))
                self.bounds[element] = (max(lower, least), min(upper, most))
                if self.bounds[element][0] >= self.bounds[element][1]:
                    raise InputError(
                        f"The prior of {element!r} has no mass from {lower:g} to {upper:g}, "
                        "where the parameter lies."
                    )
            free = [element for element in parameter.elements(name) if element not in fixed]
            if parameter.simplex and not free:
                check_simplex(name, [fixed[element] for element in parameter.elements(name)])
            if (parameter.simplex or parameter.ordered) and 0 < len(free) < parameter.size:
                raise InputError(f"The elements of {name!r} are tied: fix all of them or none.")
            if parameter.ordered and len({self.bounds[element] for element in free}) > 1:
                raise InputError(f"The elements of {name!r} are ordered and need equal bounds.")
            coordinates = free[:-1] if parameter.simplex else free
            self._blocks[name] = slice(len(self.names), len(self.names) + len(coordinates))
            self.names += coordinates
        self.size = len(self.names)
        if self.size == 0:
            raise InputError("Every parameter is fixed. Use model.loglik to evaluate the model.")
        self.lower, self.upper = np.array([self.bounds[name] for name in self.names], float).T
        self.owner = [name for name, block in self._blocks.items() for _ in self.names[block]]
        self.tied = np.array([parameters[o].simplex or parameters[o].ordered for o in self.owner])
        self.real = np.isinf(self.lower) & np.isinf(self.upper) & ~self.tied
        self.interval = np.isfinite(self.lower) & np.isfinite(self.upper)
        self.neutral = [
            i
            for name, block in self._blocks.items()
            for i in range(self.size)[block][:: _direction(parameters[name])]
            if parameters[name].neutral
        ]
        self.weak = self.neutral + [i for i in range(self.size) if self._only_weak(i)]
        unbounded = {name for name, real in zip(self.names, self.real) if real}
        self.centring = {
            element: parameter.centring[label]
            for name, parameter in parameters.items()
            for label, element in zip(parameter.labels or [""], parameter.elements(name))
            if parameter.centring and parameter.centring.get(label) and element in unbounded
        }
        self.units = {e: unit for e, unit in units_of(parameters).items() if e in unbounded}

    def _only_weak(self, i: int) -> bool:
        parameter = self.parameters[self.owner[i]]
        if parameter.neutral or isinstance(parameter.weak, bool):
            return parameter.weak is True and not parameter.neutral
        return any(self.names[i] == f"{self.owner[i]}[{label}]" for label in parameter.weak)

    def ridge_axes(self) -> np.ndarray:
        """A, with x = A ξ, such that ξ holds the weak directions. Its determinant is 1."""
        axes = np.eye(self.size)
        for i in self.weak:
            if trade := self.parameters[self.owner[i]].trades_with:
                if trade[0] not in self.elements:
                    raise unknown("element in trades_with", trade[0], self.elements)
                j = self.names.index(trade[0]) if trade[0] in self.names else i
                if j not in self.weak and self.real[i] and self.real[j]:
                    axes[i, j] = -trade[1]
        return axes

    def expand(self, x: Any) -> tuple[dict[str, Any], Any]:
        """Symbolic parameters, and each coordinate's share of the log Jacobian."""
        params, jacobians = {}, []
        for name, parameter in self.parameters.items():
            elements, block = parameter.elements(name), self._blocks[name]
            held = np.array([self.fixed.get(element, 0.0) for element in elements])
            if block.stop == block.start:
                params[name] = pt.constant(held if parameter.labels else held[0])
                continue
            part, jacobian = self._constrain(name, x[block])
            jacobians.append(jacobian)
            free = np.array([i for i, e in enumerate(elements) if e not in self.fixed])
            vector = part if len(free) == len(elements) else pt.constant(held)[free].set(part)
            vector = pt.specify_shape(vector, (parameter.size,))
            params[name] = vector if parameter.labels else vector[0]
        return self._in_own_units(self._uncentred(params), pt.concatenate(jacobians))

    def _in_own_units(self, params: dict[str, Any], jacobian: Any) -> tuple[dict[str, Any], Any]:
        for unit in dict.fromkeys(self.units.values()):
            in_unit = [element for element, own in self.units.items() if own == unit]
            size = unit.size(params[unit.of])
            jacobian = jacobian + np.isin(self.names, in_unit) * pt.log(pt.abs(size))
            for name, parameter in self.parameters.items():
                if (marked := np.isin(parameter.elements(name), in_unit)).any():
                    stretch = (size - 1) * (marked if parameter.labels else 1.0)
                    params[name] = params[name] + stretch * (params[name] - unit.origin)
        return params, jacobian

    def _uncentred(self, params: dict[str, Any]) -> dict[str, Any]:
        """Each intercept less Σ mean × slope. This shear's Jacobian is 1."""
        if not self.centring:
            return params
        flat = pt.concatenate([pt.atleast_1d(tensor) for tensor in params.values()])
        for name, parameter in self.parameters.items():
            rows = [self.centring.get(element, {}) for element in parameter.elements(name)]
            if any(rows):
                means = np.array([[row.get(slope, 0.0) for slope in self.elements] for row in rows])
                shift = (means if parameter.labels else means[0]) @ flat
                params[name] = params[name] - shift
        return params

    def _constrain(self, name: str, x: Any) -> tuple[Any, Any]:
        parameter, block = self.parameters[name], self._blocks[name]
        jacobian = pt.zeros((block.stop - block.start,))
        if parameter.simplex:
            logs = pt.concatenate([x, np.zeros(1)])
            logs = logs - pt.log(pt.exp(logs).sum())
            return pt.exp(logs), jacobian + logs.sum() / (parameter.size - 1)
        if parameter.ordered:
            way = _direction(parameter)
            first, log_gaps = x[::way][:1], x[::way][1:]
            jacobian = pt.concatenate([np.zeros(1), log_gaps])[::way]
            x = np.tri(parameter.size)[::way] @ pt.concatenate([first, way * pt.exp(log_gaps)])
        lower, upper, value = self.lower[block], self.upper[block], x
        cases = np.isfinite(lower) + 2 * np.isfinite(upper)  # Bounded below, above, or both.
        for case in set(cases.tolist()) - {0}:
            at = np.flatnonzero(cases == case)
            part = x if len(at) == len(cases) else x[at]
            if case == 3:
                width = upper[at] - lower[at]
                mapped = lower[at] + width * pt.sigmoid(part)
                part = np.log(width) - pt.softplus(part) - pt.softplus(-part)
            else:
                mapped = lower[at] + pt.exp(part) if case == 1 else upper[at] - pt.exp(part)
            if len(at) == len(cases):
                return mapped, jacobian + part
            value, jacobian = value[at].set(mapped), jacobian[at].inc(part)
        return value, jacobian

    def unconstrain(self, numbers: Mapping[str, Any]) -> np.ndarray:
        """[..., size] from values by element; not finite where they break a constraint."""
        natural = np.stack([np.asarray(numbers[name], float) for name in self.names], axis=-1)
        with np.errstate(all="ignore"):
            above, below = np.log(natural - self.lower), np.log(self.upper - natural)
            x = np.where(
                np.isfinite(self.lower), above, np.where(np.isinf(self.upper), natural, below)
            )
            x = np.where(
                self.interval, logit((natural - self.lower) / (self.upper - self.lower)), x
            )
            for element, unit in self.units.items():
                of = self.fixed[unit.of] if unit.of in self.fixed else numbers[unit.of]
                x[..., self.names.index(element)] = unit.measured(numbers[element], np.asarray(of))
            for intercept, means in self.centring.items():
                for slope, mean in means.items():
                    value = self.fixed[slope] if slope in self.fixed else numbers[slope]
                    x[..., self.names.index(intercept)] += mean * np.nan_to_num(value)
            for name, block in self._blocks.items():
                if self.parameters[name].simplex:
                    rest = 1 - natural[..., block].sum(axis=-1, keepdims=True)
                    x[..., block] = np.log(natural[..., block] / rest)
                elif self.parameters[name].ordered and block.stop > block.start:
                    way = _direction(self.parameters[name])
                    own = x[..., block][..., ::way]  # A view.
                    own[..., 1:] = np.log(way * np.diff(own, axis=-1))
        return x

    def default_start(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre and a scale for each coordinate, from the parameters' own descriptions."""
        centre, scale = np.zeros(self.size), np.full(self.size, 2.0)
        for name, parameter in self.parameters.items():
            normals = dict(zip(parameter.elements(name), (p.normal for p in parameter.priors)))
            for i in range(self.size)[self._blocks[name]]:
                normal = normals[self.names[i]]
                if normal and self.real[i]:
                    centre[i], scale[i] = normal
                elif normal and parameter.ordered and not self.interval[i]:
                    first = i == self._blocks[name].start and np.isinf(self.lower[i])
                    centre[i], scale[i] = normal if first else (np.log(normal[1] / 4), 1.5)
                elif i in self.weak and not (self.real[i] or self.interval[i]):
                    scale[i] = 0.6  # Searches spread it, in logs, by 1.5 times this either way.
        return self.with_starts(centre), scale

    def with_starts(
        self, centre: np.ndarray, given: Mapping[str, float] | None = None
    ) -> np.ndarray:
        """`centre`, overridden by whatever starting values the parameters declare, or are given."""
        starts = {n: p.start for n, p in self.parameters.items() if p.start is not None}
        numbers = dict.fromkeys(self.names, np.nan) | by_element(self.parameters, starts, False)
        declared = self.unconstrain({**numbers, **(given or {})})
        return np.where(np.isfinite(declared), declared, centre)
