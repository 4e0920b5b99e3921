"""A policy evaluated at draws of the parameters, with the same shocks in both of its arms."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model, Outcomes, Problem
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.policy import LIFETIME_UTILITY, Policy
from bayes_dcdp.core.scenario import Scenario
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.results import simulation_noise
from bayes_dcdp.results.draws import Draws, Spread
from bayes_dcdp.results.own_outcomes import Figures, Key, OwnOutcomes, samples_per_table
from bayes_dcdp.results.subgroups import Subgroups
from bayes_dcdp.runtime.parallel import cores, run_all, single_blas_thread

COLUMNS = ("baseline", "policy", "difference")
_REMOTE_BATCHES = 8
_CHOOSERS = ("share choosing ", "donors choosing ")  # None, of a choice that an arm lacks.
# Bounds on the simulation of one arm. They count work and not time, so results can be repeated.
LIVES_PER_DRAW, CALLS_IN_ALL, MOST_COPIES = 4_000, 1_600, 32
PILOT_DRAWS, COPIES_WITHOUT_PILOT, MOST_REPLICATES = 10, 8, 4
FEWEST_REPEATS, DRAWS_PER_REPEAT = 8, 4  # Of the simulation at a classical estimate.

Replicates = list[Figures]  # Independent simulations of one arm at one draw; one if it is exact.
Draw = tuple[int, Values]  # With the seed of its shocks.


def as_policy(model: Model, policy: Any) -> Policy:
    """From a `Policy`, changes to parameters, or the name of one of the model's."""
    if isinstance(policy, str):
        named = model.policies()
        if policy not in named:
            raise unknown("policy", policy, named)
        return named[policy]
    if isinstance(policy, Mapping | pd.Series):
        return Policy(parameters=dict(policy))
    if not isinstance(policy, Policy):
        raise InputError(
            "A policy must be a dc.Policy, a dictionary of parameter changes or a name."
        )
    return policy


def _figures(table: pd.DataFrame) -> Figures:
    """From a table of outcomes by cell, as a `Scenario` gives it."""
    cells = [cell if isinstance(cell, tuple) else (cell, None) for cell in table.index]
    return {
        Key(group, period, name): value
        for (group, period), row in zip(cells, table.to_numpy(float).tolist())
        for name, value in zip(table.columns, row)
    }


@dataclass(frozen=True)
class _Trial:
    """The arms to compare, and what is to be measured in each."""

    problem: Problem
    policies: tuple[Policy, ...]
    subgroups: Subgroups
    own: OwnOutcomes | None

    @cached_property
    def arms(self) -> list[Callable[[Values], Scenario]]:
        return [self.problem.scenarios(policy) for policy in self.policies]

    def study(self, draws: Sequence[Draw]) -> None:
        """Show the user's function a few tables of each arm."""
        if self.own is None:
            return
        tables = []
        for seed, values in dict([draws[0], draws[-1]]).items():
            for arm in self.arms:
                scenario = arm(values)
                by = self.subgroups.breakdown(scenario.population)
                samples = scenario.samples(np.random.default_rng([seed, 2]), 3)
                tables += [(self.subgroups.with_traits(lives), by) for lives in samples]
        self.own.study(tables, draws[0][0])

    def run(self, copies: int, draws: Sequence[Draw]) -> list[list[Replicates]]:
        """By draw and then by arm."""
        return [
            [self.measure(arm(values), seed, copies) for arm in self.arms] for seed, values in draws
        ]

    def measure(self, scenario: Scenario, seed: int, copies: int) -> Replicates:
        by = self.subgroups.breakdown(scenario.population)
        welfare = _figures(scenario.welfare(replace(by, period=None)))
        if self.policies[-1].welfare and Key(0, None, LIFETIME_UTILITY) not in welfare:
            raise InputError(
                f"The model {self.problem.model.name!r} does not report lifetime utility. Drop "
                "welfare and money."
            )
        shocks, sampling = (np.random.default_rng([seed, stream]) for stream in (0, 1))
        if self.own is not None:
            return [
                self.own.of_population(self.subgroups.with_traits(lives), by, sampling) | welfare
                for lives in scenario.samples(shocks, copies)
            ]
        replicates, count = [], min(copies, MOST_REPLICATES)
        for rng in shocks.spawn(count):
            untouched = rng.bit_generator.state
            replicates.append(_figures(scenario.outcomes(rng, copies // count, by)) | welfare)
            if rng.bit_generator.state == untouched and not _has_spawned(rng):
                break
        return replicates

    def copies(self, draws: Sequence[Draw]) -> int:
        """Enough that noise is small beside the spread over draws, as far as the bounds allow."""
        seed, values = draws[0]
        scenario = self.arms[-1](values)
        by = self.subgroups.breakdown(scenario.population)
        calls = 1 if self.own is None else samples_per_table(by)
        most = min(LIVES_PER_DRAW // len(by.group), CALLS_IN_ALL // (calls * len(draws)))
        most = min(most, MOST_COPIES)
        if most <= 2 or len(self.measure(scenario, seed, 2)) == 1:
            return 2
        if len(draws) < 3 * PILOT_DRAWS:
            return min(most, COPIES_WITHOUT_PILOT)
        _, pilot = self.as_array(self.run(2, draws[:: len(draws) // PILOT_DRAWS]))
        needed = simulation_noise.copies_needed(pilot.reshape(*pilot.shape[:2], -1))
        return max(math.ceil(min(needed, most)), 2)

    def as_array(self, results: Sequence[list[Replicates]]) -> tuple[list[Key], np.ndarray]:
        """The figures' names, and their values as [draws, replicates, `COLUMNS`, figures]."""
        tables = [table for arms in results for arm in reversed(arms) for table in arm]
        keys = list(dict.fromkeys(key for table in tables for key in table))
        count = max(len(arm) for arms in results for arm in arms)
        values = np.empty((len(results), count, len(COLUMNS), len(keys)))
        for draw, arms in enumerate(results):
            for column, arm in enumerate(arms):
                values[draw, :, column] = [self._row(table, keys) for table in arm]
        values[:, :, 2] = values[:, :, 1] - values[:, :, 0]
        return keys, values

    def _row(self, figures: Figures, keys: Sequence[Key]) -> list[float]:
        reached = {key.cell for key in figures}

        def if_absent(key: Key) -> float:
            """A total is then 0, and so is a share of people who are there. The rest are unknown."""
            if self.own is None:
                is_zero = key.cell in reached and str(key.outcome).startswith(_CHOOSERS)
            else:
                zeros = self.own.zero_if_absent if key.cell in reached else self.own.totals
                is_zero = key.outcome in zeros
            return 0.0 if is_zero else np.nan

        return [figures[key] if key in figures else if_absent(key) for key in keys]

    def index(self, keys: Sequence[Key]) -> pd.Index:
        """The columns of `by`, and then the outcome's name, which may have several parts."""
        parts = [key.outcome if isinstance(key.outcome, tuple) else (key.outcome,) for key in keys]
        depth = max(map(len, parts))
        levels: list[Hashable] = ["outcome", *[None] * (depth - 1)]
        if self.own and len(self.own.levels) == depth:
            levels = list(self.own.levels)
        labels = [
            (*self.subgroups.label(key.group, key.period), *name, *[""] * (depth - len(name)))
            for key, name in zip(keys, parts)
        ]
        index = pd.MultiIndex.from_tuples(labels, names=[*self.subgroups.names, *levels])
        return index if index.nlevels > 1 else index.get_level_values(0)


def _has_spawned(rng: np.random.Generator) -> bool:
    seeds = rng.bit_generator.seed_seq
    return isinstance(seeds, np.random.SeedSequence) and seeds.n_children_spawned > 0


def _draws_without_noise(replicates: np.ndarray, draws: Sequence[Values]) -> np.ndarray:
    """From [draws, replicates, `COLUMNS`, figures] to the same without its second axis."""
    known = np.ma.masked_invalid(replicates)
    means = known.mean(axis=1).filled(replicates[:, 0])
    noise = (known.var(axis=1, ddof=1) / known.count(axis=1)).mean(axis=0).filled(0.0)
    parameters = np.array([np.concatenate([np.ravel(v[name]) for name in draws[0]]) for v in draws])
    basis = simulation_noise.parameter_basis(parameters)
    for column, figure in np.argwhere(noise > 0):
        outcome = means[:, column, figure]
        given = np.isfinite(outcome)
        outcome[given] = simulation_noise.without_noise(
            outcome[given], noise[column, figure], basis if given.all() else None
        )
    # So that the three columns add up, the noisiest of them follows from the other two.
    baseline, policy, difference = means.transpose(1, 0, 2)
    implied = np.stack([policy - difference, baseline + difference, policy - baseline], axis=1)
    noisiest = np.arange(3)[:, None] == 2 - noise[::-1].argmax(axis=0)
    return np.where(noisiest & np.isfinite(replicates).all(axis=(0, 1, 2)), implied, means)


def _trial(
    problem: Problem, arms: tuple[Policy, ...], outcomes: Outcomes | None, by: Any
) -> _Trial:
    if not (outcomes is None or callable(outcomes)):
        raise InputError("outcomes must be a function from a table of lives to numbers by name.")
    own = None if outcomes is None else OwnOutcomes(outcomes)
    return _Trial(problem, arms, Subgroups(problem, arms[-1], by), own)


def outcomes_at(
    problem: Problem,
    policy: Policy,
    values: Values,
    seed: int = 0,
    outcomes: Outcomes | None = None,
) -> pd.Series:
    """One arm at one set of values, from one life for each person unless it is exact."""
    trial = _trial(problem, (policy,), outcomes, None)
    trial.study([(seed, values)])
    (figures,) = trial.measure(trial.arms[0](values), seed, 1)
    return pd.Series(figures.values(), trial.index(list(figures)))


def counterfactual(
    problem: Problem,
    draws: Draws | Sequence[Values],
    policy: Any,
    *,
    outcomes: Outcomes | None = None,
    by: str | Sequence[str] | None = None,
    summary: bool = True,
    seed: int = 0,
    executor: Any = None,
) -> pd.DataFrame:
    """`Result.counterfactual`, at any draws of the parameters."""
    policy = as_policy(problem.model, policy)
    draws = draws if isinstance(draws, Draws) else Draws(draws)
    spread = compare_arms(problem, draws, (policy.baseline(), policy), outcomes, by, seed, executor)
    if not summary:
        return spread.draws.rename_axis("draw")
    return pd.concat([spread[name].named(name) for name in COLUMNS], axis=1)


def compare_arms(
    problem: Problem,
    draws: Draws,
    arms: tuple[Policy, Policy],
    outcomes: Outcomes | None,
    by: str | Sequence[str] | None,
    seed: int,
    executor: Any,
) -> Spread:
    """The outcomes under each of `COLUMNS`: in the first arm, in the second, and their difference."""
    check_count("seed", seed, 0)
    rng, count = np.random.default_rng(seed), len(draws.values)
    seeded = list(zip(rng.integers(2**62, size=count).tolist(), draws.values))
    with single_blas_thread():
        typical = draws.values[0] if draws.estimate is None else draws.estimate
        trial = _trial(problem.accurate_for(arms[1], typical), arms, outcomes, by)
        trial.study(seeded)
        copies = trial.copies(seeded)
        seeded += _around_estimate(trial, draws, rng)
        # Arms cannot be sent, so an executor is given a trial that has not yet built them.
        run = partial((trial if executor is None else replace(trial)).run, copies)
        size = math.ceil(len(seeded) / (cores() if executor is None else _REMOTE_BATCHES))
        batches = [seeded[i : i + size] for i in range(0, len(seeded), size)]
        results = [pair for batch in run_all(run, batches, executor) for pair in batch]
    keys, replicates = trial.as_array(results)
    if trial.own is not None:
        trial.own.check_none_lost(keys, replicates)
    values = _draws_without_noise(replicates[:count], draws.values)
    if draws.estimate is not None:
        values = np.concatenate([values, _at_estimate(replicates[count:], len(draws.probes))])

    shown = [i for i, key in enumerate(keys) if trial.subgroups.shows(key.period)]
    order = sorted(shown, key=lambda i: _cell_order(keys[i]))
    index = trial.index(keys)
    tables = {
        name: pd.DataFrame(values[:, column], columns=index).iloc[:, order]
        for column, name in enumerate(COLUMNS)
    }
    return draws.spread(pd.concat(tables, axis=1)).warn_if_undetermined()


def _around_estimate(trial: _Trial, draws: Draws, rng: np.random.Generator) -> list[Draw]:
    """The probes, and then the estimate: first with their shocks, and with others if it is noisy."""
    if draws.estimate is None:
        return []
    repeats = max(len(draws.values) // DRAWS_PER_REPEAT, FEWEST_REPEATS)
    seeds = rng.integers(2**62, size=repeats).tolist()
    if all(len(trial.measure(arm(draws.estimate), seeds[0], 2)) == 1 for arm in trial.arms):
        seeds = seeds[:1]
    return [*((seeds[0], probe) for probe in draws.probes), *((s, draws.estimate) for s in seeds)]


def _at_estimate(replicates: np.ndarray, probes: int) -> np.ndarray:
    """From the replicates of `_around_estimate`, the figures at the estimate and then at each probe."""
    means = np.ma.masked_invalid(replicates).mean(axis=1)
    estimate = means[probes:].mean(axis=0, keepdims=True)
    return np.ma.concatenate([estimate, estimate + means[:probes] - means[probes]]).filled(np.nan)


def _cell_order(key: Key) -> tuple[int, bool, Any]:
    """What holds for a whole life comes last."""
    return key.group, key.period is None, key.period or 0
