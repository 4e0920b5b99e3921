"""The model solved at given values: what women choose, and the lives that they can expect."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.engine.solver import Decisions, Situations, Solution
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import kernels
from bayes_dcdp.models.welfare.recursion import Recursion
from bayes_dcdp.models.welfare.tables import Primitives
from bayes_dcdp.models.welfare.women import AGES
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal import hermite, legendre


class Expected(NamedTuple):
    """By situation. Utility runs to the horizon, and is discounted without present bias."""

    flow: np.ndarray  # The yearly payoffs, shocks included.
    terminal: np.ndarray  # The value at 35.
    welfare: np.ndarray  # Years, through her last age.
    work: np.ndarray


class WelfareSolution(Solution):
    normals_needed = 3

    def __init__(self, recursion: Recursion, values: Values) -> None:
        for name in ("welfare_sd", "home_sd", "wage_sd"):
            if values[name] <= 0:
                raise InputError(f"Parameter {name!r} must be positive.")
        self._recursion, self._values = recursion, values
        self._primitives = Primitives(*recursion.evaluate(values))
        self._draws = self._primitives.draws.reshape(len(recursion.space), 3, -1)

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        """A value is this year's mean payoff, plus what the choice adds to the future over working."""
        payoff, future = self._levels(at)
        value = payoff + future
        probability = np.maximum(self._moments(value)[1], 0).T
        value[1] = np.exp(value[1] + self._values["wage_sd"] ** 2 / 2)
        feasible = self._recursion.space.feasible[at.state]
        return {"probability": probability * feasible, "value": np.where(feasible, value.T, np.nan)}

    def draw(self, at: Situations, uniforms: np.ndarray, normals: np.ndarray) -> Decisions:
        values, rho = self._values, self._values["shock_correlation"]
        welfare, log_wage, home = np.add(*self._levels(at))
        welfare += values["welfare_sd"] * normals[0]
        wage = np.exp(log_wage + values["wage_sd"] * normals[1])
        home += values["home_sd"] * (rho * normals[0] + np.sqrt(1 - rho**2) * normals[2])
        choice = np.argmax([welfare, wage, home], axis=0)
        paid = {"wage": np.where(choice == 1, wage, np.nan)}
        return Decisions(choice, paid, paid)

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        return self._draws[at.state, choice]

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        last_age = np.full(len(at.state), AGES[-1])
        expected = self.expected(at, last_age, float(self._values["discount"]))
        return expected.flow + expected.terminal

    def expected(
        self,
        at: Situations,
        last_age: np.ndarray,
        discount: float,
        announced: int | None = None,
        earlier: Self | None = None,
    ) -> Expected:
        """Exactly, by working back from the horizon with the choices that she really makes.

        A dated policy is heard of at the age `announced`. Before it, she acts on any `earlier` solution.
        """
        recursion, space = self._recursion, self._recursion.space
        groups, group = np.unique(at.group, return_inverse=True)
        ends, end = np.unique(last_age, return_inverse=True)
        # The quantities are flow, terminal, and for each last age the years on welfare and at work.
        rate = np.array([discount] * 2 + [1] * 2 * len(ends))[:, None, None]
        totals, ahead = np.zeros((len(rate), len(group))), np.zeros(0)
        for period, age in reversed(list(enumerate(space.times))):
            start, stop = space.start[period : period + 2]
            here = np.zeros((len(rate), stop - start, len(groups)))
            state, place = np.indices(here.shape[1:]).reshape(2, -1)
            block = Situations(start + state, groups[place])
            law = earlier if earlier and announced and age < announced else self
            if age > AGES[-1]:
                here[1].flat = law._primitives.payoffs[recursion.entries(block)[0]]
            else:
                payoff, future = law._levels(block)
                best, probability = law._moments(payoff + future)
                here[0].flat = best - (probability * future).sum(axis=0)
                probability = probability.reshape(3, *here.shape[1:])
                for i in np.flatnonzero(age <= ends):
                    here[2 + 2 * i : 4 + 2 * i] = probability[:2]
                targets = recursion.targets.reshape(self._draws.shape)[start:stop] - stop
                if (
                    age + 1 == announced
                ):  # She hears by the last shock, so each draw becomes the next.
                    targets = np.roll(targets, -1, axis=2)
                draws, ahead = law._draws[start:stop], rate * ahead
                for choice, draw in np.argwhere(draws.any(axis=0)):
                    weight = probability[choice] * draws[:, choice, draw, None]
                    here += weight * ahead[:, targets[:, choice, draw]]
            enters = space.period[at.state] == period
            totals[:, enters] = here[:, at.state[enters] - start, group[enters]]
            ahead = here
        years = totals[2:].reshape(len(ends), 2, -1)[end, :, np.arange(len(end))]
        return Expected(totals[0], totals[1], *years.T)

    @cached_property
    def _gaps(self) -> np.ndarray:
        nowhere = Situations(*np.zeros((2, 0), dtype=int))
        gaps = kernels.solve_welfare(*self._recursion.arguments(self._primitives, nowhere))[1]
        if not np.isfinite(gaps).all():
            raise InputError("The model's values overflow at these parameters. Use smaller ones.")
        return gaps

    def _levels(self, at: Situations) -> tuple[np.ndarray, np.ndarray]:
        """Each [3, situations]: payoffs, with work's log wage, and what she sees ahead over working."""
        recursion, future = self._recursion, np.zeros((3, len(at.state)))
        offset, alike = recursion.locate(at.group)
        for anchor, weight in zip(recursion.anchors.T, recursion.weights.T):
            future[::2] += weight[alike] * self._gaps[at.state, :, offset + anchor[alike]].T
        payoff = self._primitives.payoffs[recursion.entries(at)]
        return payoff, self._primitives.present_bias * future

    def _moments(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected best of the three, and the probability of each as [3, situations]."""
        count, quadrature = levels.shape[1], self._recursion.quadrature
        padded = np.pad(levels, ((0, 0), (0, -count % WIDTH)))
        rules = hermite(quadrature.choice), legendre(quadrature.arc)
        (moments,) = kernels.choice_moments(*padded, self._primitives.shocks, *rules)
        best, welfare, home = moments[:, :count]
        return best, np.stack([welfare, 1 - welfare - home, home])
