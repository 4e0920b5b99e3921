"""Simulating a declared model, whatever its solver.

Every person draws the same random numbers in every period whatever she does, so two runs with one
seed differ only through the parameters and the environment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.engine.laws.reports import Reports, check_matrices
from bayes_dcdp.engine.laws.sites import state_columns
from bayes_dcdp.engine.laws.transitions import following
from bayes_dcdp.engine.numbering import combine
from bayes_dcdp.engine.records import Records
from bayes_dcdp.engine.simulation.dated import HEARS
from bayes_dcdp.engine.simulation.lives import Living, Recorder, Rows
from bayes_dcdp.engine.simulation.starts import Starts
from bayes_dcdp.engine.solver import Decisions, Entrants, Situations, Solution, Solver
from bayes_dcdp.engine.solvers import solver_for
from bayes_dcdp.ops.evaluate import evaluate


class Simulator:
    """Follows each person for `length` periods, or to the horizon.

    With `announced`, everyone hears of a dated policy in that period; see `simulation.dated`.
    """

    def __init__(
        self,
        starts: Starts,
        length: np.ndarray | int,
        announced: int | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.model, self.starts, self.announced = starts.model, starts, announced
        model, people = starts.model, starts.people
        self.time = people[model.time].to_numpy()
        left = model.periods[-1] + 1 - self.time if model.periods else np.inf
        self.length = np.broadcast_to(np.minimum(length, left), self.time.shape).astype(int)
        self.traits = model.traits(people)
        last_rows = people.assign(**{model.time: self.time + self.length - 1})
        by_start = people.iloc[starts.person].reset_index(drop=True)
        entrants = Entrants.of(model, by_start, starts.positions, last_rows)
        self.solver = solver or solver_for(model, entrants)

    def run(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Data as the analyst would see them."""
        world = World(self, values, self.starts.probabilities(values))
        return world.lives(rng, true=False).reset_index(drop=True)


class _Law:
    """How people choose, and processes move, at one set of values."""

    def __init__(self, solver: Solver, values: Values) -> None:
        model, self.values = solver.model, values
        self.solution: Solution = solver.solve(values)
        self.params = as_tensors(model.all_parameters, values)
        chains = {n: p for n, p in model.processes.items() if n not in model.continuous}
        matrices = [process.moves(name, self.params) for name, process in chains.items()]
        self.matrices = dict(zip(chains, evaluate(*matrices) if chains else ()))


@dataclass(frozen=True)
class _Noise(Records):
    """One period's random numbers, for each life."""

    choice: np.ndarray
    shocks: np.ndarray
    report: np.ndarray
    attrition: np.ndarray
    processes: Mapping[str, np.ndarray]  # A uniform, or a normal if it is continuous.
    solver: np.ndarray  # [lives, normals that the solution needs]


class World:
    """A simulator solved at some values, which can be run many times.

    `starting` is the probability of each start as [types, starts]. `earlier` holds the values in
    force before a policy is announced, if they are others.
    """

    def __init__(
        self,
        simulator: Simulator,
        values: Values,
        starting: np.ndarray,
        earlier: Values | None = None,
    ) -> None:
        self._simulator, self._model, self._starting = simulator, simulator.model, starting
        self._space, self._people = simulator.solver.space, simulator.starts.people
        self._law = _Law(simulator.solver, values)
        self._earlier = None if earlier is None else _Law(simulator.solver, earlier)

    def lifetime_utility(self) -> np.ndarray:
        """[types, people]: from her first period, times the probability of that type."""
        type_index, start = np.indices(self._starting.shape).reshape(2, -1)
        value = self._law.solution.lifetime_utility(self._situations(type_index, start))
        total = np.zeros((len(self._starting), len(self._people)))
        person = self._simulator.starts.person[start]
        np.add.at(total, (type_index, person), value * self._starting.ravel())
        return total

    def lives(
        self, rng: np.random.Generator, true: bool, copies: int = 1, outcomes: bool = True
    ) -> pd.DataFrame:
        """Copies of everyone, indexed by the copy. If `true`, nothing is hidden or misreported.

        The model's `outcomes` are drawn last, so leaving them out changes nothing else.
        """
        person = np.tile(np.arange(len(self._people)), copies)
        living, periods = self._begin(person, rng), []
        markets = self._market_draws(person, rng)
        for step in range(self._simulator.length.max()):
            noise, ahead = self._noise(len(person), rng, markets, step), []
            for law, some in self._by_law(living):
                rows, going_on = self._live(law, some, noise[some.life], true)
                periods.append(rows)
                ahead.append(going_on)
            living = Living.joined(ahead) if len(ahead) > 1 else ahead[0]
            if not len(living.life):
                break
        rows = Rows.joined(periods)
        rows = rows[np.argsort(rows.who.life, kind="stable")]
        solver, law = self._simulator.solver, self._law
        return Recorder(solver, self._people, law.solution, law.params).table(
            rows, rng, true, outcomes
        )

    def _situations(self, type_index: np.ndarray, start: np.ndarray) -> Situations:
        solver, person = self._simulator.solver, self._simulator.starts.person[start]
        wealth = self._people["wealth"].to_numpy(float)[person] if self._model.saves else None
        entrant = type_index, start
        return Situations(self._space.entries[entrant], solver.group[entrant], wealth)

    def _begin(self, person: np.ndarray, rng: np.random.Generator) -> Living:
        """Draw each life's type and start together."""
        starts, model, time = self._simulator.starts, self._model, self._simulator.time[person]
        first = np.searchsorted(starts.person, np.arange(len(self._people)))
        rank = np.arange(len(starts.person)) - first[starts.person]
        table = np.zeros((len(first), model.type_count, rank.max() + 1))
        table[starts.person, :, rank] = self._starting.T
        drawn = draw_categories(table.reshape(len(first), -1)[person], rng.random(len(person)))
        type_index, rank = np.divmod(drawn, table.shape[2])
        at = self._situations(type_index, first[person] + rank)
        points, levels = state_columns(model, self._space, at.state), {}
        for name, process in model.continuous.items():
            level = points[name].astype(float)
            if len(process.origins) == 1:
                level[time == model.first_time] = process.start
            given = self._people.reindex(columns=[name])[name].to_numpy(float)[person]
            levels[name] = np.where(np.isnan(given), level, given)
        life = np.arange(len(person))
        traits = {name: trait[person] for name, trait in self._simulator.traits.items()}
        return Living(life, type_index, time, at, levels, traits, np.full(len(person), -1))

    def _market_draws(
        self, person: np.ndarray, rng: np.random.Generator
    ) -> dict[str, Callable[[int], np.ndarray]]:
        """For each shared process, from the step to the uniform of each life's market and period."""
        since = self._simulator.time[person] - self._simulator.time.min()
        copy = np.arange(len(person)) // len(self._people)

        def shared(market: np.ndarray) -> Callable[[int], np.ndarray]:
            table = rng.random((market.max() + 1, since.max() + self._simulator.length.max()))
            return lambda step: table[market, since + step]

        return {
            name: shared(combine(copy, self._people[process.market].to_numpy()[person]))
            for name, process in self._model.processes.items()
            if process.market
        }

    def _noise(
        self,
        count: int,
        rng: np.random.Generator,
        markets: Mapping[str, Callable[[int], np.ndarray]],
        step: int,
    ) -> _Noise:
        model, chains = self._model, self._law.matrices
        has_shocks = bool(model.shocks or model.survival)
        uniforms = rng.random((1 + max(has_shocks + len(chains), 1), count))
        report, attrition = rng.random((2, count)) if model.misclassification else uniforms[:2]
        solver = rng.standard_normal((self._law.solution.normals_needed, count)).T
        processes = dict(zip(chains, uniforms[1 + has_shocks :]))
        processes |= {name: rng.standard_normal(count) for name in model.continuous}
        for name, shared in markets.items():
            processes[name] = ndtri(shared(step)) if name in model.continuous else shared(step)
        return _Noise(uniforms[0], uniforms[1], report, attrition, processes, solver)

    def _by_law(self, living: Living) -> list[tuple[_Law, Living]]:
        if self._earlier is None:
            return [(self._law, living)]
        heard = living.time >= self._simulator.announced
        parts = [(self._earlier, living[~heard]), (self._law, living[heard])]
        return [(law, some) for law, some in parts if len(some.life)]

    def _live(self, law: _Law, living: Living, noise: _Noise, true: bool) -> tuple[Rows, Living]:
        """One period's rows, and where those who go on stand in the next."""
        simulator, model = self._simulator, self._model
        made = law.solution.draw(living.at, noise.choice, noise.solver.T)
        reported, recorded = made.choice, made.true if true else made.recorded
        last_time = (simulator.time + simulator.length - 1)[living.life % len(self._people)]
        goes_on = (living.time < last_time) & ~model.stops[made.choice]
        if model.misclassification and not true:
            reports = Reports(model, living.columns(simulator.solver) | {"choice": made.choice})
            (matrices,) = evaluate(reports.matrices(law.params))
            check_matrices(matrices)
            reported = draw_categories(matrices[reports.site, made.choice], noise.report)
            recorded = law.solution.recorded_with(living.at, made, reported, noise.solver.T)
            goes_on &= noise.attrition >= (law.values["attrition"] if model.terminal else 0)
        rows = Rows(living, made.choice, reported, recorded)
        if not goes_on.all():
            living, made, noise = living[goes_on], made[goes_on], noise[goes_on]
        return rows, self._move(law, living, made, noise) if goes_on.any() else living

    def _move(self, law: _Law, living: Living, made: Decisions, noise: _Noise) -> Living:
        model, space, at = self._model, self._space, living.at
        draw = np.zeros(len(living.life), dtype=np.int64)
        if model.shocks or model.survival:
            alive = law.solution.draw_probabilities(at, made.choice)
            dead = np.maximum(1 - alive.sum(axis=1, keepdims=True), 0) * bool(model.survival)
            draw = draw_categories(np.hstack([alive, dead]), noise.shocks)
        survives = draw < len(space.draws)
        draw = draw * survives
        if HEARS in model.shocks:  # It is the last of the shocks.
            draw += living.time + 1 == self._simulator.announced
        drawn, levels = dict(zip(model.shocks, space.draws[draw].T)), {}
        for name, matrix in law.matrices.items():
            now = space.position(at.state, name)
            drawn[name] = draw_categories(matrix[now], noise.processes[name])
        for name, process in model.continuous.items():
            mean, sd = process.forecast(name, law.values, living.levels[name])
            levels[name] = mean + sd * noise.processes[name]
            drawn[name] = process.nearest(levels[name])
        state = following(model, space, at.state, made.choice, drawn)
        wealth = law.solution.next_wealth(at, made, draw, state, noise.solver.T)
        at = Situations(state, at.group, wealth)
        moved = replace(living, time=living.time + 1, at=at, levels=levels, draw=draw)
        return moved if survives.all() else moved[survives]
