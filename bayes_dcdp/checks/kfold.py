"""`dc.kfold`: cross-validation by fitting again, for when LOO's importance weights are unreliable."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame
from bayes_dcdp.errors import InputError
from bayes_dcdp.results.result import Result
from bayes_dcdp.results.sample import sample
from bayes_dcdp.results.score import Score
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def kfold(
    model: Model,
    data: pd.DataFrame,
    *,
    folds: int = 10,
    estimator: Callable[..., Result] = sample,
    seed: int = 0,
    **settings: Any,
) -> Score:
    """Fit the model without each part of the people in turn, and score those who were left out.

    The total is on the scale of LOO's `elpd`. Clusters are left out whole.

    Args:
        model: A built-in model or a `DynamicModel`.
        data: A table in the model's columns.
        folds: How many parts, and so how many fits.
        estimator: `dc.sample` or `dc.mle`.
        seed: For the parts and the fits. Keep it the same for models that you compare.
        settings: For the estimator, such as `priors`, `fixed` or `weights`. A `checkpoint` gets a
            folder for each part.
    """
    check_count("seed", seed, 0)
    table = as_frame(data, "data")
    problem = bind_for_estimation(
        model, table, *map(settings.get, ("weights", "cluster", "strata"))
    )
    if len(problem.ids) < 2:
        raise InputError("This likelihood has no term per person, so nobody can be left out.")
    design = problem.design or Design.independent(len(problem.ids))
    check_count("folds", folds, 2, design.clusters)
    part = pd.Series(_parts(design, folds, seed), problem.ids)
    part_of_row = Checker(model.in_own_names(table)).clean["id"].map(part)

    scores = []
    for k in range(folds):
        kept, left_out = (
            table.iloc[np.sort(part_of_row.index[chosen & part_of_row.notna()])]
            for chosen in (part_of_row != k, part_of_row == k)
        )
        own = (
            {"checkpoint": Path(folder, f"part{k + 1}")}
            if (folder := settings.get("checkpoint"))
            else {}
        )
        scores.append(estimator(model, kept, seed=seed, **settings | own).log_score(left_out))
    if len({score.explains for score in scores}) > 1:
        raise InputError("Some parts lack an outcome that others have. Take fewer folds.")
    people = pd.concat([score.people for score in scores]).loc[problem.ids].rename_axis("id")
    people = people.assign(weight=problem.population.weights, cluster=design.cluster, fold=part + 1)
    return Score(people, scores[0].explains, sum(score.rows for score in scores), model.noun)


def _parts(design: Design, folds: int, seed: int) -> np.ndarray:
    """Each person's part. Clusters are dealt out in a random order, one stratum after another."""
    stratum = design.stratum[np.unique(design.cluster, return_index=True)[1]]
    order = np.lexsort((np.random.default_rng(seed).random(design.clusters), stratum))
    return (np.argsort(order) % folds)[design.cluster]
