"""What a fit records of its data, so that it can be tabulated and compared without them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_dcdp.core.base import Problem
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.results.estimate import Estimate
from bayes_dcdp.results.fit import Fit


@dataclass(frozen=True)
class Observations:
    """Counts and hashes, from which no row can be read.

    Attributes:
        count: The rows that add to the likelihood.
        people: How many ids there are; 0 if the data have none.
        rows: The hash of who is seen, how far apart, and which rows count.
        choices: The hash of the choices, however they are coded. Only a declared model has it.
        columns: Each column's hash.
    """

    count: int
    people: int
    rows: str
    choices: str | None
    columns: dict[str, str]

    @classmethod
    def of(cls, fit: Fit) -> Self:
        """From the record or, where that lacks them, from the data."""
        if "observations" in fit.record:
            return cls(**fit.record["observations"])
        if fit._known_model is not None:
            return cls.of_problem(fit._problem)
        time, choice = map(fit.record["options"].get, ("time", "choice"))
        return cls._of_rows(fit.data, np.ones(len(fit.data), bool), time, choice)

    @classmethod
    def of_problem(cls, problem: Problem) -> Self:
        time, choice = (getattr(problem.model, role, None) for role in ("time", "choice"))
        return cls._of_rows(problem.data, problem.counted, time, choice)

    @classmethod
    def _of_rows(
        cls, data: pd.DataFrame, counted: np.ndarray, time: str | None, choice: str | None
    ) -> Self:
        rows = data.filter(["id"]).assign(counted=counted)
        if time in data:
            rows["elapsed"] = data[time] - data.groupby("id")[time].transform("first")
        return cls(
            count=int(counted.sum()),
            people=data["id"].nunique() if "id" in data else 0,
            rows=data_hash(rows),
            choices=_hash(pd.factorize(data[choice])[0]) if choice in data else None,
            columns={str(name): _hash(column) for name, column in data.items()},
        )


def counts_of(fit: Fit | Estimate) -> tuple[int, int]:
    """Observations and people; zeros for an earlier release's fit that has lost its data."""
    if isinstance(fit, Estimate):
        return fit.rows, fit.people
    if "observations" not in fit.record and not fit.has_data:
        return 0, 0
    observations = Observations.of(fit)
    return observations.count, observations.people


def _hash(values: ArrayLike) -> str:
    return data_hash(pd.DataFrame({"value": values}))
