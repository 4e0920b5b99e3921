"""Estimation with Emax, at the states that the data need, as a polynomial in the parameters.

Rewards, choice probabilities and simulations do not use the polynomial.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.special import softmax

from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.abilities import Search, rebuild
from bayes_dcdp.models.base import Problem
from bayes_dcdp.models.dynamic.declared.normal import NODES
from bayes_dcdp.models.dynamic.normal import emulator
from bayes_dcdp.models.dynamic.normal.problem import NormalProblem
from bayes_dcdp.models.parameters import Arrays, Tensors, Values, as_tensors, as_values, shapes_of
from bayes_dcdp.ops.evaluate import evaluate, interpret_named
from bayes_dcdp.parallel import run_all

_MOST_ANCHORS, _NEAR = 3, 1.5  # The mode must be this near the centre, in the points' s.d.
_UNLIKELY = 1e-5  # A type's likelihood for a person, as a share of all types'.
_MOST_BEYOND = 0.02  # The share of draws past the edge.


class EmulatedProblem(NormalProblem):
    approximation: Mapping[str, np.ndarray] = MappingProxyType({})
    keeps_people = True

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.model, self.data, dict(self.approximation)
        return rebuild, arguments, {"survey_weights": self.survey_weights}

    def _point(self, params: Mapping[str, Any], xp: Any = pt) -> Any:
        every = xp.concatenate([xp.atleast_1d(params[name]) for name in self.parameters])
        return every[self.approximation["elements"]]

    def later(self, params: Tensors) -> Any:
        if not self.approximation:
            return super().later(params)
        return emulator.predict(self.approximation, self._point(params))

    def _by_row(self, params: Tensors) -> Any:
        found = super()._by_row(params)
        if not self.approximation:
            return found
        fence = emulator.fence(self.approximation, self._point(params))
        return found - fence / self.panel.counted.sum()

    def _elements(self, free: Sequence[str]) -> pd.DataFrame:
        """Those that are free and that Emax depends on, with their positions and bounds."""
        shapes = shapes_of(self.parameters)
        params = {name: pt.tensor(dtype="float64", shape=shape) for name, shape in shapes.items()}
        used = set(ancestors([self.later(params)]))
        rows = {
            element: (params[name] in used and element in free, *bounds)
            for name, parameter in self.parameters.items()
            for element, bounds in zip(parameter.elements(name), parameter.bounds)
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["moves", "lower", "upper"])
        return table.assign(position=np.arange(len(table)))[table["moves"]]

    def _rough(self) -> Problem:
        shocks = replace(self.shocks, emulate=False, nodes=min(NODES, self.engine.nodes))
        rough = self.model.with_options(normal_shocks=shocks).bind(self.data)
        rough.survey_weights = self.survey_weights
        return rough

    def approximate(self, search: Search) -> Arrays:
        elements = self._elements(search.free)
        names, bounds = list(elements.index), elements[["lower", "upper"]].to_numpy().T
        if not names:
            raise InputError("No free parameter moves Emax. Use emulate=False.")
        search.say("Searching for the mode with the solver itself")
        mode, covariance = search.mode(self._rough())
        function = interpret_named(shapes_of(self.parameters), lambda params: [self.later(params)])
        held = {**search.fixed, **mode}

        def solve(points: np.ndarray) -> np.ndarray:
            search.say(f"Solving the model at {len(points)} points around the mode")
            every = [as_values(self.parameters, held | dict(zip(names, x))) for x in points]
            found = np.array(run_all(lambda values: function(values)[0], every))
            if not np.isfinite(found).all():
                raise InputError(
                    "Near its mode the model has no solution at some values. Narrow a prior, or "
                    "use emulate=False."
                )
            return found

        for _ in range(_MOST_ANCHORS):
            spread = covariance.loc[names, names].to_numpy()
            arrays = emulator.fit(solve, mode[names].to_numpy(), spread, bounds)
            arrays["elements"] = elements["position"].to_numpy()
            mode, covariance = search.mode(self.using(arrays))
            if np.abs(emulator.position(arrays, mode[names].to_numpy())).max() < _NEAR:
                break
        return arrays | {"unlikely": self._unlikely_types(arrays, {**search.fixed, **mode})}

    def _unlikely_types(self, arrays: Arrays, mode: Mapping[str, float]) -> np.ndarray:
        """Positions in [types, people]. Long histories rule out most types, which saves their rows."""
        (logliks,) = evaluate(self.using(arrays)._by_type(as_tensors(self.parameters, mode)))
        return np.flatnonzero(softmax(logliks, axis=0) < _UNLIKELY)

    def using(self, approximation: Mapping[str, np.ndarray]) -> "EmulatedProblem":
        found = object.__new__(EmulatedProblem)  # A copy would bind the data again.
        vars(found).update(vars(self), approximation=approximation)
        possible = np.ones(self.engine.group.shape, dtype=bool)
        possible.flat[approximation.get("unlikely", [])] = False
        found.follow(possible)
        found.notes = [
            *self.notes,
            "Emax is emulated by a polynomial around one mode, an approximation that dc.check "
            "measures against the full solution. Any other mode is left out.",
        ]
        return found

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        if not (self.approximation and draws):
            return []
        points = np.array([self._point(values, np) for values in draws])
        reach = np.abs(emulator.position(self.approximation, points)).max(axis=1)
        beyond = (reach > emulator.EDGE).mean()
        verdict = (
            f"{beyond:.0%} of {len(draws)} draws lie beyond the region where Emax is emulated."
        )
        if beyond <= _MOST_BEYOND:
            return [Finding("Emulator", True, verdict)]
        remedy = (
            "The posterior is far from normal, and its tails are cut. Refit with emulate=False."
        )
        return [Finding("Emulator", False, verdict, remedy)]
