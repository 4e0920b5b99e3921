"""A user's function of simulated lives, made to give the figures of a weighted population.

The function knows nothing of weights, so it is given samples of the people. A sample has a fixed
size, holds nobody twice, and includes each person with a probability proportional to her weight.
A mean, ratio or quantile of such a sample estimates the population's, and so does a total once it
is scaled up. Which outcomes are totals is found by seeing whether they add up over parts of a table.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Outcomes
from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.errors import InputError

MOST_SAMPLES = 8  # From one table of lives.
FEWEST_PEOPLE = 10  # In a sample.
# What a function raises on a table that lacks the people it looks for.
_NOBODY_THERE = (LookupError, ArithmeticError, ValueError)


class Key(NamedTuple):
    """Names one figure."""

    group: int
    period: Hashable  # None for all periods together.
    outcome: Hashable

    @property
    def cell(self) -> tuple[int, Hashable]:
        return self.group, self.period


Figures = dict[Key, float]


class Sample(NamedTuple):
    included: np.ndarray  # Whether each person is.
    expansion: np.ndarray  # By group: how many people each one who is included stands for.


class _Split(NamedTuple):
    """One figure on a table and on two parts of it; NaN where a part does not give it."""

    whole: float
    first: float
    second: float


def draw_samples(by: Breakdown, rng: np.random.Generator) -> list[Sample]:
    """Systematic samples of each group, from a list that is sorted by weight.

    Their starting points are evenly spaced, so that a person is in nearly her due number of them.
    """
    weights = by.population.weights.to_numpy()
    if np.ptp(weights) == 0:
        everyone = np.ones(len(weights), dtype=bool)
        return [Sample(everyone, np.full(by.group.max() + 1, by.population.scale))]
    count, start = samples_per_table(by), rng.random()
    order = np.lexsort((rng.random(len(weights)), weights))
    included = np.zeros((count, len(weights)), dtype=bool)
    expansion = np.zeros(by.group.max() + 1)
    for group in np.unique(by.group[weights > 0]):
        members = order[by.group[order] == group]
        cumulative = weights[members].cumsum()
        size = int(cumulative[-1] / weights[members].max() + 1e-9)
        if size < min(FEWEST_PEOPLE, len(members) / 2):
            raise InputError(
                f"The weights are so unequal that the heaviest person is over 1/{size + 1} of all "
                "those whom an outcome is about, which is too much for a function that ignores "
                "weights. Leave out outcomes=, or trim the largest weights."
            )
        expansion[group] = by.population.scale * cumulative[-1] / size
        for sample in range(count):
            points = (np.arange(size) + (sample + start) / count) * cumulative[-1] / size
            included[sample, members[np.searchsorted(cumulative, points)]] = True
    return [Sample(people, expansion) for people in included]


def samples_per_table(by: Breakdown) -> int:
    """As many as it takes for the lightest person to be in one, up to a limit."""
    weights = by.population.weights.to_numpy()
    by_group = pd.Series(weights[weights > 0]).groupby(by.group[weights > 0])
    return min(math.ceil((by_group.max() / by_group.min()).max()), MOST_SAMPLES)


@dataclass
class OwnOutcomes:
    """The user's function, and what `study` has learned of the outcomes that it returns.

    Attributes:
        function: From lives to numbers by name.
        levels: The names of the levels of its index, if it returns a Series with several.
        totals: The outcomes that add up over people.
        zero_if_absent: Totals and shares, such as `value_counts` leaves out when they are 0. Any
            other outcome that a table does not give is unknown there, as the mean of nobody is.
        expected: The figures that every table of all the people gave, if these are weighted.
    """

    function: Outcomes
    levels: Sequence[Hashable] = ()
    totals: set[Hashable] = field(default_factory=set)
    zero_if_absent: set[Hashable] = field(default_factory=set)
    expected: list[Key] = field(default_factory=list)

    def of_population(
        self, lives: pd.DataFrame, by: Breakdown, rng: np.random.Generator
    ) -> Figures:
        """The mean over samples of one table."""
        samples = draw_samples(by, rng)
        person = by.population.weights.index.get_indexer(lives["id"])
        values, reached = defaultdict(list), Counter[tuple[int, Hashable]]()
        for sample in samples:
            try:
                figures = self._of_table(lives[sample.included[person]], by)
            except _NOBODY_THERE as error:
                if sample.included.all():
                    raise
                raise InputError(
                    f"With weights, outcomes= is given samples of the people, and on one it raised "
                    f"{error!r}. For a group that a sample may lack, pass by= instead."
                ) from error
            reached.update({key.cell for key in figures})
            for key, value in figures.items():
                scale = sample.expansion[key.group] if key.outcome in self.totals else 1.0
                values[key].append(value * scale)

        def mean(key: Key) -> float:
            known = [value for value in values[key] if not math.isnan(value)]
            count = len(known)
            if key.outcome in self.zero_if_absent:
                count = len(samples) if key.outcome in self.totals else reached[key.cell]
            return sum(known) / count if count else math.nan

        return {key: mean(key) for key in values}

    def _of_table(self, lives: pd.DataFrame, by: Breakdown) -> Figures:
        if by.period is None and not by.group.any():
            return self._of_cell(lives, 0, None)
        figures: Figures = {}
        for (group, *period), rows in lives.groupby(by.cells(lives)):
            figures |= self._of_cell(rows, group, period[0] if period else None)
        return figures

    def _of_cell(self, lives: pd.DataFrame, group: int, period: Hashable) -> Figures:
        result = self.function(lives.reset_index(drop=True))
        if isinstance(result, pd.DataFrame):
            result = result.stack(list(range(result.columns.nlevels)))
        if not isinstance(result, Mapping | pd.Series):
            result = {"value": result}
        elif isinstance(result, pd.Series) and result.index.nlevels > 1:
            self.levels = result.index.names
        try:
            return {
                Key(group, period, name): math.nan
                if value is None or value is pd.NA
                else float(value)
                for name, value in result.items()
            }
        except (TypeError, ValueError) as error:
            raise InputError(
                "outcomes= must return numbers by name, as a dictionary or a Series."
            ) from error

    def study(self, tables: Sequence[tuple[pd.DataFrame, Breakdown]], seed: int) -> None:
        """Learn what each outcome is from how it changes when these tables are split in two."""
        rng = np.random.default_rng(seed)
        wholes = [self._of_table(lives, by) for lives, by in tables]
        weighted = any(by.population.is_weighted or by.population.scale != 1 for _, by in tables)
        if not weighted and all(whole.keys() == wholes[0].keys() for whole in wholes):
            return
        if weighted:
            self.expected = [
                key for key in wholes[0] if all(np.isfinite(w.get(key, np.nan)) for w in wholes)
            ]
        halved, by_outcome = defaultdict(list), defaultdict(list)
        for (lives, by), whole in zip(tables, wholes):
            person = by.population.weights.index.get_indexer(lives["id"])
            half = rng.permutation(len(by.group)) % 2 == 0
            for key, split in self._splits(lives, by, whole, half[person]):
                halved[key].append(split)
                by_outcome[key.outcome].append(split)
            sample = draw_samples(by, rng)[-1].included  # It has fewest of the lightest people.
            for key, split in self._splits(lives, by, whole, sample[person]):
                by_outcome[key.outcome].append(split)

        self.totals = {name for name, splits in by_outcome.items() if _adds_up(splits)}
        shares = {name for name, splits in by_outcome.items() if _is_diluted(splits)}
        self.zero_if_absent = self.totals | shares
        for key, splits in halved.items():
            if weighted and key.outcome not in self.totals and _depends_on_size(splits):
                raise InputError(
                    f"The outcome {key.outcome!r} changes with the number of people and is not a "
                    "plain total, so it cannot be weighted. Return the totals and means that it is "
                    "made of, and combine their draws, which summary=False gives."
                )

    def check_none_lost(self, keys: Sequence[Key], values: np.ndarray) -> None:
        """Refuse an outcome of people so light that no sample held them; `keys` name the last axis."""
        given = {key for key, column in zip(keys, values.T) if not np.isnan(column).all()}
        for key in self.expected:
            if key not in given and key.outcome not in self.zero_if_absent:
                raise InputError(
                    f"The outcome {key.outcome!r} is about people with so little of the weight that "
                    "no weighted sample held them. Pass their column as by=, which weights each "
                    "group separately."
                )

    def _splits(
        self, lives: pd.DataFrame, by: Breakdown, whole: Figures, in_first: np.ndarray
    ) -> Iterable[tuple[Key, _Split]]:
        if in_first.all() or not in_first.any():
            return []
        try:
            first, second = (self._of_table(lives[rows], by) for rows in (in_first, ~in_first))
        except _NOBODY_THERE:
            return []
        return [
            (key, _Split(value, first.get(key, math.nan), second.get(key, math.nan)))
            for key, value in whole.items()
            if math.isfinite(value)
        ]


def _adds_up(splits: Sequence[_Split]) -> bool:
    whole, first, second = np.reshape(splits, (-1, 3)).T
    telling = (whole != 0) & ~np.isnan(first + second)
    parts = np.nan_to_num([first, second])
    gap = np.abs(parts.sum(axis=0) - whole)
    return bool(telling.any() and (gap <= 1e-6 * np.abs(parts).sum(axis=0)).all())


def _is_diluted(splits: Sequence[_Split]) -> bool:
    """Whether people who give no such figure change it all the same, as they do a share."""
    whole, first, second = np.reshape(splits, (-1, 3)).T
    one_part = np.isnan(first) != np.isnan(second)
    diluted = (whole > 0) & (whole < np.fmax(first, second) * (1 - 1e-6))
    return bool(one_part.any() and diluted[one_part].all())


def _depends_on_size(splits: Sequence[_Split]) -> bool:
    """Whether halves of a table always differ from the whole, and by far more than from each other."""
    whole, first, second = np.reshape(splits, (-1, 3)).T
    shift = (first + second) / 2 - whole
    spread = np.abs(first - second).mean() + 1e-6 * np.abs(whole).mean()
    return bool(len(splits) > 4 and (np.abs(shift) > 2 * spread).all())
