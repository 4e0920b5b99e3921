"""Which prior applies to which free parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.printing import percent
from bayes_dcdp.core.priors import Prior, as_prior
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.priors.carried import JointPrior

PRIOR_DRAWS = 4000
MOST_TRUNCATED = 0.05  # The share of a given prior that may be cut off without a word.


@dataclass(frozen=True)
class Block:
    elements: tuple[str, ...]
    prior: Prior
    given: bool  # By the user, rather than the model.


def _given_blocks(problem: Problem, priors: Any, notes: list[str]) -> list[Block]:
    if priors is None:
        return []
    if isinstance(priors, list | tuple):
        return [block for item in priors for block in _given_blocks(problem, item, notes)]
    if isinstance(priors, JointPrior):
        priors = {priors.names: priors}
    if not isinstance(priors, Mapping | pd.Series):
        raise InputError(
            "priors must be a dictionary by parameter, a carried prior, or a list of them."
        )
    known = {name: tuple(p.elements(name)) for name, p in problem.parameters.items()}
    known |= {element: (element,) for elements in list(known.values()) for element in elements}
    blocks = []
    for key, prior in priors.items():
        names = key if isinstance(key, tuple) else (key,)
        for name in names:
            if name not in known:
                raise unknown("parameter in priors", name, known)
        elements = tuple(element for name in names for element in known[name])
        if isinstance(prior, Mapping | pd.Series):
            by_element = {f"{key}[{label}]": own for label, own in prior.items()}
            blocks += _given_blocks(problem, by_element, notes)
            continue
        if isinstance(prior, list | tuple):
            if len(prior) != len(elements):
                raise InputError(f"{key!r} needs one prior or {len(elements)}, not {len(prior)}.")
            blocks += _given_blocks(problem, dict(zip(elements, prior)), notes)
            continue
        if isinstance(prior, JointPrior):
            if len(prior.names) == 1 < len(elements):  # Such as one discount factor for each type.
                blocks += _given_blocks(problem, dict.fromkeys(elements, prior), notes)
                continue
            if len(elements) != len(prior.names):
                raise InputError(
                    f"The carried prior has {len(prior.names)} numbers; {key!r} has {len(elements)}."
                )
            prior = prior.adapted(problem.model.period_years, notes)
        blocks.append(Block(elements, as_prior(prior), given=True))
    return blocks


class PriorSet:
    """The user's priors, then the model's defaults for whatever is left.

    Attributes:
        scalable: Coordinates with normal default priors that neutrality may widen.
        kept: Coordinates whose priors count as information: the user's, and time preferences'.
    """

    def __init__(self, problem: Problem, priors: Any, fixed: Mapping[str, Any] | None) -> None:
        self.notes: list[str] = []
        blocks = _given_blocks(problem, priors, self.notes)
        given = [element for block in blocks for element in block.elements]
        if twice := [element for element in given if given.count(element) > 1]:
            raise InputError(f"{twice[0]!r} was given two priors. Remove one.")
        held = held_values(problem, fixed, set(given))
        for name, parameter in problem.parameters.items():
            pairs = [
                (e, p) for e, p in zip(parameter.elements(name), parameter.priors) if e not in held
            ]
            left = [(element, prior) for element, prior in pairs if element not in given]
            if left and left[0][1].joint and len(left) < parameter.size:
                raise InputError(f"The elements of {name!r} share one prior: replace it whole.")
            for text in dict.fromkeys(prior.text for _, prior in left):
                same = [(element, prior) for element, prior in left if prior.text == text]
                blocks.append(Block(tuple(e for e, _ in same), same[0][1], given=False))
        self.blocks, self.notes = blocks, list(dict.fromkeys(self.notes))
        if notes_on_held := problem.hints.notes_on_held:
            self.notes += notes_on_held(held)
        supports = {
            element: support
            for block in blocks
            for element, support in zip(block.elements, block.prior.supports(len(block.elements)))
        }
        self.space = space = Space(problem.parameters, held, supports)
        self._block_of = {element: block for block in blocks for element in block.elements}
        self._check_simplexes()
        self._check_steps(problem)
        self._note_truncation()
        owners = [self._block_of[name] for name in space.names]
        self.given = np.array([block.given for block in owners])
        self.kept = self.given | np.isin(np.arange(space.size), space.neutral)
        # Normal defaults are handled as one vector, which keeps the graph small.
        self.normal = np.flatnonzero(
            space.real & ~self.kept & [bool(b.prior.normal) for b in owners]
        )
        moments = np.array([owners[i].prior.normal for i in self.normal], float).reshape(-1, 2)
        self.mean, self.sd = moments.T
        self.scalable = np.array(
            [problem.parameters[space.owner[i]].widen and i not in space.weak for i in self.normal],
            bool,
        )

    def _check_simplexes(self) -> None:
        for name, parameter in self.space.parameters.items():
            block = self._block_of.get(parameter.elements(name)[0])
            if (
                block
                and parameter.simplex
                and not (block.prior.joint and set(parameter.elements(name)) <= set(block.elements))
            ):
                raise InputError(
                    f"{name!r} sums to one, so it needs a Dirichlet or a carried prior."
                )

    def _check_steps(self, problem: Problem) -> None:
        for block in (block for block in self.blocks if block.prior.joint):
            owners = {element.partition("[")[0] for element in block.elements}
            steps = problem.steps() if isinstance(problem, EstimatedInSteps) else ()
            if sum(not owners.isdisjoint(step.parameters) for step in steps) > 1:
                raise InputError(
                    f"One prior ties {block.elements[0]} to {block.elements[-1]}, which are "
                    "estimated in different steps. Carry each step's parameters separately: "
                    "priors=[fit.to_prior([...]), fit.to_prior([...])]."
                )

    def _note_truncation(self) -> None:
        for block in (block for block in self.blocks if block.given):
            bounds, size = [self.space.bounds[e] for e in block.elements], len(block.elements)
            if bounds == block.prior.supports(size):
                continue
            draws = block.prior.draw(1000, size, np.random.default_rng(0))
            for element, (lower, upper), own in zip(block.elements, bounds, draws.T):
                outside = np.mean((own < lower) | (own > upper))
                if outside > MOST_TRUNCATED:
                    self.notes.append(
                        f"The model allows {element!r} only from {lower:g} to {upper:g}, so about "
                        f"{percent(outside)} of its prior was cut off. In a model of your own, set the "
                        "range with dc.Parameter(lower=..., upper=...)."
                    )

    def describe(self) -> dict[str, str]:
        texts = {element: self._block_of[element].prior.text for element in self.space.free}
        for element in self.space.centring.keys() & {self.space.names[i] for i in self.normal}:
            texts[element] += " at the covariates' means"
        for element in self.space.units.keys() & {self.space.names[i] for i in self.normal}:
            texts[element] += f" in units that keep pace with {self.space.units[element].of}"
        return texts

    def log_density(
        self, x: Any, params: Mapping[str, Any], jacobian: Any, log_scale: Any
    ) -> tuple[Any, Any]:
        """The log prior of `x`, as the kept part and the rest, with scalable priors widened."""
        space = self.space
        flat = pt.concatenate([pt.atleast_1d(params[name]) for name in space.parameters])
        # A normal default is already the density of its coordinate.
        transformed = ~self.kept & ~np.isin(np.arange(space.size), self.normal)
        parts = [(jacobian * self.kept).sum(), (jacobian * transformed).sum()]
        vectorised = {space.names[i] for i in self.normal}
        for block in self.blocks:
            if elements := [element for element in block.elements if element not in vectorised]:
                values = flat[np.array([space.elements.index(element) for element in elements])]
                density = block.prior.logp(pt.specify_shape(values, (len(elements),)))
                parts[0 if self.kept[space.names.index(elements[0])] else 1] += density
        if len(self.normal):
            widening = log_scale * self.scalable
            distance = (x[self.normal] - self.mean) / self.sd * pt.exp(-widening)
            parts[1] += (-0.5 * distance**2 - widening).sum()
        return parts[0], parts[1]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Unconstrained draws before any widening; those that break a constraint are redrawn."""
        space, accepted = self.space, np.empty((0, self.space.size))
        for _ in range(300):
            numbers: dict[str, np.ndarray] = {}
            for block in self.blocks:
                size = len(block.elements)
                if block.prior.normal:
                    found = rng.normal(*block.prior.normal, size=(count, size))
                else:
                    found = block.prior.draw(count, size, rng)
                elements = set(block.elements)
                if not block.prior.joint and any(
                    p.ordered and elements == set(p.elements(n))
                    for n, p in space.parameters.items()
                ):
                    found = np.sort(found, axis=1)
                numbers.update(zip(block.elements, found.T))
            x = space.unconstrain(numbers)
            for i in self.normal:  # A normal default is the prior of its coordinate.
                x[:, i] = numbers[space.names[i]]
            accepted = np.concatenate([accepted, x[np.isfinite(x).all(axis=1)]])
            if len(accepted) >= count:
                return accepted[:count]
        worst = space.names[int(np.isfinite(x).sum(axis=0).argmin())]
        raise InputError(f"The prior of {worst!r} puts almost no mass where the parameter can lie.")
