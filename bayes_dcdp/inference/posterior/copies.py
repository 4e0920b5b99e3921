"""Many simulated copies of the data, bound a few at a time so that they share their solutions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.declare.declaration import Declaration

_ROWS_AT_ONCE = 500_000
_ORIGINAL = "id of the person copied"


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
    rows = pd.concat(copies, ignore_index=True)
    copy = np.repeat(np.arange(len(copies)), [len(each) for each in copies])
    model, keys = _keyed_for_copies(problem.model, rows, copy)
    together = model.bind(
        rows.assign(id=problem.ids.get_indexer(rows["id"]) + copy * people, **keys)
    )
    if problem.survey_weights is not None:
        weights = problem.survey_weights.to_numpy()[together.ids % people]
        together.survey_weights = pd.Series(weights, together.ids)
    return together


def _keyed_for_copies(
    model: Model, rows: pd.DataFrame, copy: np.ndarray
) -> tuple[Model, dict[str, np.ndarray]]:
    """With the columns by which a copy foresees her original's paths, in a market of its own."""
    if not isinstance(model, Declaration):
        return model, {}
    keys, foreseen, states = {}, {}, {}
    for name, paths in model.paths.items():
        if "id" in paths.by:
            keys[_ORIGINAL], declared = rows["id"].to_numpy(), paths.named(name)
            foreseen[name] = replace(
                declared,
                values=declared.values.rename(columns={"id": _ORIGINAL}),
                by=[_ORIGINAL if key == "id" else key for key in paths.by],
            )
    for name, process in model.processes.items():
        if process.market not in (None, "id"):
            market = f"{process.market} in its copy"
            keys[market] = pd.factorize(rows[process.market])[0] * (copy.max() + 1) + copy
            states[name] = replace(process, market=market)
    return (model.with_options(foreseen=foreseen, states=states) if keys else model), keys
