"""The model solved at given values: what women choose, and the lives that they can expect."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Decisions, Situations, Solution
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import kernels
from bayes_dcdp.models.welfare.recursion import Recursion
from bayes_dcdp.models.welfare.tables import Primitives
from bayes_dcdp.models.welfare.women import AGES
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal import hermite, legendre


class Expected(NamedTuple):
    """Utility runs to the horizon, and is discounted without present bias."""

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
        self._draws = self._primitives.draws.reshape(recursion.targets.shape)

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
        """X(s) = x(s) + rate Σ P(choice | s) P(draw | s, choice) X(s′), back from the horizon.

        P holds the choices that she really makes, and the rate is `discount` for utility and 1 for
        years. She hears of a dated policy at the age `announced`, and till then acts on `earlier`.
        """
        space = self._recursion.space
        # Women of one group and last age share a column of X, which is [4, states, columns].
        column = combine(at.group, last_age)
        example = first_of_each(column)
        groups, group = np.unique(at.group[example], return_inverse=True)
        rate = np.array([discount, discount, 1, 1])[:, None, None]
        totals, ahead = np.zeros((4, len(column))), np.zeros(0)
        for period, age in reversed(list(enumerate(space.times))):
            start, stop = space.start[period : period + 2]
            law = earlier if earlier and announced and age < announced else self
            utility, probability = (part[..., group] for part in law._year(start, stop, groups))
            here = np.zeros((4, *utility.shape))
            if age > AGES[-1]:
                here[1] = utility
            else:
                here[0], here[2:] = utility, probability[:2] * (age <= last_age[example])
                targets, draws = self._recursion.targets[start:stop] - stop, law._draws[start:stop]
                if age + 1 == announced:  # The news is the last shock: each draw becomes the next.
                    targets = np.roll(targets, -1, axis=2)
                for choice, draw in np.argwhere(draws.any(axis=0)):
                    weight = probability[choice] * draws[:, choice, draw, None]
                    here += weight * ahead[:, targets[:, choice, draw]]
            enters = space.period[at.state] == period
            totals[:, enters] = here[:, at.state[enters] - start, column[enters]]
            ahead = rate * here
        return Expected(*totals)

    def _year(self, start: int, stop: int, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In one age's states: the mean payoff as [states, groups], and each choice's probability."""
        state, group = np.meshgrid(np.arange(start, stop), groups, indexing="ij")
        payoff, future = self._levels(Situations(state.ravel(), group.ravel()))
        if self._recursion.space.ended[start]:
            return payoff[0].reshape(state.shape), np.zeros((3, *state.shape))
        best, probability = self._moments(payoff + future)
        utility = best - (probability * future).sum(axis=0)
        return utility.reshape(state.shape), probability.reshape(3, *state.shape)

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
        for anchor, weight in zip(recursion.anchors.T, recursion.weights.T):
            future[::2] += weight[at.group] * self._gaps[at.state, :, anchor[at.group]].T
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
