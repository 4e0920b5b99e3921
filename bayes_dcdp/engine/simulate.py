"""Simulating a declared model, whatever its solver.

Every person draws the same random numbers in every period whatever she does, so two runs with one
seed differ only through the parameters and the environment.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy.special import ndtri

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.engine.dated import HEARS
from bayes_dcdp.engine.outcomes import OutcomeLaw
from bayes_dcdp.engine.reports import Reports, check_matrices
from bayes_dcdp.engine.sites import state_columns
from bayes_dcdp.engine.solver import Decisions, Entrants, Situations, Solution, Solver
from bayes_dcdp.engine.solvers import solver_for
from bayes_dcdp.engine.starts import Starts
from bayes_dcdp.engine.transitions import following
from bayes_dcdp.ops.evaluate import evaluate

Table = dict[str, np.ndarray]


class Simulator:
    """Follows each person for `length` periods, or to the horizon.

    With `announced`, everyone hears of a dated policy in that period; see `engine.dated`.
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
        entrants = Entrants(
            people=people.iloc[starts.person].reset_index(drop=True),
            positions=starts.positions,
            last_time=int((self.time + self.length).max()) - 1 if model.periods else 0,
            richest=float(people["wealth"].abs().max()) if model.saves else 0.0,
        )
        self.solver = solver or solver_for(model, entrants)

    def run(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        """Data as the analyst would see them."""
        return (
            World(self, values, self.starts.probabilities(values))
            .lives(rng, true=False)
            .reset_index(drop=True)
        )


@dataclass(frozen=True)
class _Living:
    """Those who are still followed. A *life* is one copy of one person."""

    life: np.ndarray
    type: np.ndarray
    at: Situations
    levels: np.ndarray  # [living, continuous states]
    draw: np.ndarray  # That led here, or -1.

    def __getitem__(self, index: np.ndarray) -> "_Living":
        return _Living(*(part[index] for part in vars(self).values()))


class _Law:
    """How people choose, and processes move, at one set of values."""

    def __init__(self, solver: Solver, values: Values) -> None:
        model, self.values = solver.model, values
        self.solution: Solution = solver.solve(values)
        self.params = as_tensors(model.all_parameters, values)
        chains = {n: p for n, p in model.processes.items() if n not in model.continuous}
        matrices = [process.moves(name, self.params) for name, process in chains.items()]
        self.matrices = dict(zip(chains, evaluate(*matrices) if chains else ()))


class World:
    """A simulator solved at some values, which can be run many times.

    `earlier` holds the values in force before a policy is announced, if they are others.
    """

    def __init__(
        self,
        simulator: Simulator,
        values: Values,
        starting: np.ndarray,
        earlier: Values | None = None,
    ) -> None:
        self._simulator, self._model, self._starting = simulator, simulator.model, starting
        self._space = simulator.solver.space
        self._law = _Law(simulator.solver, values)
        self._earlier = None if earlier is None else _Law(simulator.solver, earlier)

    def lifetime_utility(self) -> np.ndarray:
        """[types, people]: from her first period, times the probability of that type."""
        simulator, person = self._simulator, self._simulator.starts.person
        type_index, start = np.indices(self._starting.shape).reshape(2, -1)
        value = self._law.solution.lifetime_utility(self._situations(type_index, start))
        total = np.zeros((len(self._starting), len(simulator.length)))
        np.add.at(total, (type_index, person[start]), value * self._starting.ravel())
        return total

    def lives(self, rng: np.random.Generator, true: bool, copies: int = 1) -> pd.DataFrame:
        """Copies of everyone, indexed by the copy. If `true`, nothing is hidden or misreported."""
        simulator, model = self._simulator, self._model
        count = copies * len(simulator.length)
        person = np.arange(count) % len(simulator.length)
        living, steps = self._begin(person, rng), []
        sources = max(bool(model.shocks or model.survival) + len(self._law.matrices), 1)
        shared = self._market_draws(rng, person)
        for step in range(simulator.length.max()):
            time = simulator.time[person] + step
            uniforms = rng.random((1 + sources + bool(model.misclassification) * 2, count))
            normals = rng.standard_normal(
                (self._law.solution.normals_needed + len(model.continuous), count)
            )
            noise = _Noise(
                uniforms,
                normals,
                {
                    name: table[market, time - simulator.time.min()]
                    for name, (table, market) in shared.items()
                },
            )
            ahead = []
            for law, part in self._by_law(living, time):
                rows, moved = self._live(
                    law,
                    part,
                    noise[part.life],
                    true,
                    time[part.life],
                    step + 1 < simulator.length[person[part.life]],
                )
                steps.append(rows | {"step": np.full(len(part.life), step)})
                ahead.append(moved)
            living = _joined(ahead)
            if not len(living.life):
                break
        rows = {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}
        order = np.argsort(rows["life"], kind="stable")
        return self._as_data({name: column[order] for name, column in rows.items()}, rng, true)

    def _situations(self, type_index: np.ndarray, start: np.ndarray) -> Situations:
        solver, starts = self._simulator.solver, self._simulator.starts
        wealth = (
            starts.people["wealth"].to_numpy(float)[starts.person[start]]
            if self._model.saves
            else None
        )
        return Situations(
            solver.space.entries[type_index, start], solver.group[type_index, start], wealth
        )

    def _begin(self, person: np.ndarray, rng: np.random.Generator) -> _Living:
        """Draw each life's type and start together."""
        starts, model = self._simulator.starts, self._model
        first = np.searchsorted(starts.person, np.arange(len(starts.people)))
        own = np.arange(len(starts.person)) - first[starts.person]
        table = np.zeros((len(first), model.type_count, own.max() + 1))
        table[starts.person, :, own] = self._starting.T
        drawn = draw_categories(table.reshape(len(first), -1)[person], rng.random(len(person)))
        type_index, own = np.divmod(drawn, table.shape[2])
        at = self._situations(type_index, first[person] + own)
        points = state_columns(model, self._space, at.state)
        levels = np.zeros((len(person), len(model.continuous)))
        for i, (name, process) in enumerate(model.continuous.items()):
            given = starts.people.reindex(columns=[name])[name].to_numpy(float)[person]
            from_start = self._simulator.time[person] == model.first_time
            otherwise = (
                points[name]
                if len(process.origins) != 1
                else np.where(from_start, process.start, points[name])
            )
            levels[:, i] = np.where(np.isnan(given), otherwise, given)
        return _Living(np.arange(len(person)), type_index, at, levels, np.full(len(person), -1))

    def _market_draws(
        self, rng: np.random.Generator, person: np.ndarray
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each shared process: uniforms as [markets, times], and each life's market."""
        simulator, draws = self._simulator, {}
        times = (
            int((simulator.time + simulator.length).max() - simulator.time.min())
            + simulator.length.max()
        )
        for name, process in self._model.processes.items():
            if process.market:
                market, names = pd.factorize(simulator.starts.people[process.market])
                copy = np.arange(len(person)) // len(market)
                draws[name] = (
                    rng.random(((copy[-1] + 1) * len(names), times)),
                    copy * len(names) + market[person],
                )
        return draws

    def _by_law(self, living: _Living, time: np.ndarray) -> list[tuple[_Law, _Living]]:
        if self._earlier is None:
            return [(self._law, living)]
        heard = time[living.life] >= self._simulator.announced
        parts = [(self._earlier, living[~heard]), (self._law, living[heard])]
        return [(law, part) for law, part in parts if len(part.life)]

    def _live(
        self,
        law: _Law,
        living: _Living,
        noise: "_Noise",
        true: bool,
        time: np.ndarray,
        followed: np.ndarray,
    ) -> tuple[Table, _Living]:
        """One period's rows, and where those who go on stand in the next."""
        model, solution, at = self._model, law.solution, living.at
        normals = noise.normals[: solution.normals_needed]
        made = solution.draw(at, noise.uniforms[0], normals)
        reported, recorded = made.choice, made.true if true else made.recorded
        if model.misclassification and not true:
            reported = self._report(law, living, made.choice, noise.uniforms[-1])
            recorded = solution.recorded_with(at, made, reported, normals)
            if model.terminal:
                followed = followed & (noise.uniforms[-2] >= law.values["attrition"])
        rows = {"life": living.life, "type": living.type, "state": at.state, "group": at.group}
        rows |= {
            "choice": made.choice,
            "reported": reported,
            "draw": living.draw,
            "levels": living.levels,
        }
        rows |= {f"recorded {name}": column for name, column in recorded.items()}
        if at.wealth is not None:
            rows["wealth"] = at.wealth
        on = np.flatnonzero(followed & ~model.stops[made.choice])
        if not len(on):
            return rows, living[on]
        made = Decisions(made.choice[on], {name: column[on] for name, column in made.true.items()})
        return rows, self._move(law, living[on], made, noise[on], time[on])

    def _move(
        self, law: _Law, living: _Living, made: Decisions, noise: "_Noise", time: np.ndarray
    ) -> _Living:
        model, space, at = self._model, self._space, living.at
        uniforms = iter(noise.uniforms[1:])
        draw = np.zeros(len(time), dtype=np.int64)
        if model.shocks or model.survival:
            alive = law.solution.draw_probabilities(at, made.choice)
            dead = np.maximum(1 - alive.sum(axis=1, keepdims=True), 0) * bool(model.survival)
            draw = draw_categories(np.hstack([alive, dead]), next(uniforms))
        survives = draw < len(space.draws)
        draw = draw * survives
        if HEARS in model.shocks:  # It is the last of the shocks.
            draw += time + 1 == self._simulator.announced
        drawn = dict(zip(model.shocks, space.draws[draw].T))
        positions, levels = space.positions(at.state), living.levels.copy()
        for name, matrix in law.matrices.items():
            own = next(uniforms)
            drawn[name] = draw_categories(
                matrix[positions[:, model.place_of(name)]], noise.shared.get(name, own)
            )
        for i, (name, process) in enumerate(model.continuous.items()):
            mean, sd = process.forecast(name, law.values, levels[:, i])
            own = noise.normals[law.solution.normals_needed + i]
            levels[:, i] = mean + sd * (ndtri(noise.shared[name]) if name in noise.shared else own)
            drawn[name] = process.nearest(levels[:, i])
        state = following(model, space, at.state, made.choice, drawn)
        wealth = law.solution.next_wealth(
            at, made, draw, state, noise.normals[: law.solution.normals_needed]
        )
        return replace(living, at=Situations(state, at.group, wealth), levels=levels, draw=draw)[
            survives
        ]

    def _columns(
        self, life: np.ndarray, type_index: np.ndarray, state: np.ndarray, levels: np.ndarray
    ) -> Table:
        """What the model's functions can read."""
        simulator = self._simulator
        person = life % len(simulator.length)
        columns = state_columns(self._model, self._space, state) | dict(
            zip(self._model.continuous, levels.T)
        )
        return (
            columns
            | {name: trait[person] for name, trait in simulator.traits.items()}
            | {"type": type_index}
        )

    def _report(
        self, law: _Law, living: _Living, choice: np.ndarray, uniforms: np.ndarray
    ) -> np.ndarray:
        columns = self._columns(living.life, living.type, living.at.state, living.levels)
        reports = Reports(self._model, columns | {"choice": choice})
        (matrices,) = evaluate(reports.matrices(law.params))
        check_matrices(matrices)
        return draw_categories(matrices[reports.site, choice], uniforms)

    def _as_data(self, rows: Table, rng: np.random.Generator, true: bool) -> pd.DataFrame:
        simulator, model, people = self._simulator, self._model, self._simulator.starts.people
        person = rows["life"] % len(people)
        columns = self._columns(rows["life"], rows["type"], rows["state"], rows["levels"])
        data = {
            "id": people["id"].array.take(person),
            model.time: simulator.time[person] + rows["step"],
        }
        if model.saves:
            data["wealth"] = rows["wealth"]
        data[model.choice] = np.array(model.choice_codes)[rows["reported"]]
        recorded = {name: rows[f"recorded {name}"] for name in model.recorded_columns}
        data |= recorded if model.saves else {}
        for name, state in model.states.items():
            named = name in model.processes and model.processes[name].is_named
            values = np.array(state.values, dtype=object)[columns[name]] if named else columns[name]
            shown = (rows["step"] == 0) & (len(state.origins) < 2)
            data[name] = np.where(shown, values, np.nan) if state.hidden and not true else values
        for i, (name, shock) in enumerate(model.shocks.items()):
            if shock.observed:
                drawn = np.array(shock.values)[self._space.draws[rows["draw"], i]]
                data[name] = np.where(rows["draw"] < 0, np.nan, drawn)
        data |= {
            name: people[name].to_numpy()[person]
            for name in [*model.person_columns, *model.key_columns]
        }
        data |= {
            name: paths.at(columns[name], data[model.time]) for name, paths in model.paths.items()
        }
        data |= recorded
        for name in model.outcomes:
            data[name] = self._outcome(name, rows, columns | {"choice": rows["choice"]}, rng)
        if true and model.types:
            data["type"] = rows["type"] // len(model.heterogeneity.nodes) + 1
        return pd.DataFrame(data, index=rows["life"] // len(people))

    def _outcome(
        self, name: str, rows: Table, columns: Table, rng: np.random.Generator
    ) -> np.ndarray:
        model = self._model
        law = OutcomeLaw(
            model, name, columns, Situations(rows["state"], rows["group"], rows.get("wealth"))
        )
        probabilities = None
        if law.asks_at is not None:
            probabilities = pt.constant(self._law.solution.probabilities(law.asks_at).T)
        mean, sd = evaluate(*law.moments(self._law.params, probabilities))
        level = law.draw(mean, sd, rng.standard_normal(len(rows["life"])))
        return np.where(
            model.among(model.outcomes[name].when or model.choices)[rows["reported"]], level, np.nan
        )


@dataclass(frozen=True)
class _Noise:
    """One period's random numbers, with lives on the last axis."""

    uniforms: np.ndarray
    normals: np.ndarray
    shared: Table  # By process, the uniform of each life's market.

    def __getitem__(self, index: np.ndarray) -> "_Noise":
        shared = {name: uniforms[index] for name, uniforms in self.shared.items()}
        return _Noise(self.uniforms[:, index], self.normals[:, index], shared)


def _joined(parts: list[_Living]) -> _Living:
    if len(parts) == 1:
        return parts[0]
    life, type_index, at, levels, draw = zip(*(vars(part).values() for part in parts))
    arrays = zip(*(vars(situations).values() for situations in at))
    situations = Situations(*(np.concatenate(part) for part in arrays if part[0] is not None))
    return _Living(
        np.concatenate(life),
        np.concatenate(type_index),
        situations,
        np.concatenate(levels),
        np.concatenate(draw),
    )
