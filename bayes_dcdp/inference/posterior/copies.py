"""Many simulated copies of the data, bound a few at a time so that they share their solutions."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import Values

_ROWS_AT_ONCE = 500_000


def simulated_copies(
    problem: Problem, values: Values, count: int, seed: int = 0
) -> Iterator[tuple[Problem, int]]:
    """Problems and how many copies each holds."""
    rng = np.random.default_rng(seed)
    batches = min(count * len(problem.data) // _ROWS_AT_ONCE + 1, count)
    for batch in np.array_split(np.arange(count), batches):
        yield stacked(problem, [problem.replicate(values, rng) for _ in batch]), len(batch)


def stacked(problem: Problem, copies: list[pd.DataFrame]) -> Problem:
    """In copy c, the person at position i of `problem.ids` has her weight and the id c × people + i."""
    people = len(problem.ids)
    numbered = [
        copy.assign(id=problem.ids.get_indexer(copy["id"]) + index * people)
        for index, copy in enumerate(copies)
    ]
    together = problem.model.bind(pd.concat(numbered, ignore_index=True))
    if problem.survey_weights is not None:
        weights = problem.survey_weights.to_numpy()[together.ids % people]
        together.survey_weights = pd.Series(weights, together.ids)
    return together
