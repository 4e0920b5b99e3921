"""The survey's regressors. They are mostly dummies, so they are kept sparse."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply.survey import sources_of

_BLOCK = 20_000  # Rows that are made dense at a time.
SMALLEST_CELL = 10  # Of the people whose mean is used.


def blocks(*matrices: Any) -> Iterator[list[np.ndarray]]:
    """The same rows of several arrays, sparse or not, as dense ones."""
    for start in range(0, matrices[0].shape[0], _BLOCK):
        parts = [matrix[start : start + _BLOCK] for matrix in matrices]
        yield [part.toarray() if sparse.issparse(part) else part for part in parts]


def cross_product(matrix: Any, weights: np.ndarray | None = None) -> np.ndarray:
    """X'WX, for weights of at least zero."""
    roots = np.ones(matrix.shape[0]) if weights is None else np.sqrt(weights)
    found = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows, root in blocks(matrix, roots):
        scaled = rows * root[:, None]
        found += scaled.T @ scaled
    return found


def side_by_side(*parts: Any) -> Any:
    return sparse.hstack([sparse.csr_array(part, dtype=float) for part in parts], format="csr")


def period_of(data: pd.DataFrame) -> np.ndarray:
    """Quarters, or else years, since the first."""
    periods = (4 * data["year"] + data["quarter"] if "quarter" in data else data["year"]).to_numpy()
    return periods - periods.min()


def dummies(labels: pd.Series | np.ndarray) -> Any:
    """Sparse, and without the first."""
    codes = pd.factorize(labels, sort=True)[0].astype("int32")
    starts = np.arange(len(codes) + 1, dtype="int32")
    return sparse.csr_array((np.ones(len(codes)), codes, starts))[:, 1:]


def trend(values: np.ndarray, degree: int) -> np.ndarray:
    """Polynomials without a constant, scaled so that they are far from collinear."""
    return legvander(2 * (values - values.min()) / max(np.ptp(values), 1e-9) - 1, degree)[:, 1:]


def named_columns(data: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Numbers as they are, and text as a dummy for each value but the first."""
    found = {}
    for name in names:
        if pd.api.types.is_numeric_dtype(data[name]):
            found[name] = data[name].fillna(0)  # Only a husband's earnings can be empty.
            continue
        for label in sorted(data[name].unique())[1:]:
            title = f"{name}_{tidy_name(label)}".replace("[", "(").replace("]", ")")
            found[title] = data[name] == label
    return pd.DataFrame(found, data.index).astype(float)


def shifter_columns(data: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    made = {}
    for name in names:
        sources = sources_of(name, data)
        if sources == ["family_size"] and name == "log_family_size":
            made[name] = np.log(data["family_size"])
        elif sources != [name]:
            made[name] = data[sources].sum(axis=1) > 0
    return named_columns(data.assign(**made), names)


def excluded_columns(data: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """A husband's earnings enter in logs, and only if he has some."""
    if "husband_earnings" in names:
        earns = (data["husband_earnings"] > 0) & (data.get("husband_employed", 1) == 1)
        logs = np.log(data["husband_earnings"].where(earns))
        data = data.assign(husband_earnings=logs - logs.mean())
    found = named_columns(data, names).to_numpy()
    return found - found.mean(axis=0)


def groups_of(data: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    grouped = data.groupby([name for name in ("cohort", "education") if name in data])
    labels = grouped.size().index.to_frame().to_dict("records")
    names = [", ".join(f"{name} {value}" for name, value in row.items()) for row in labels]
    return grouped.ngroup().to_numpy(), names


def controls(data: pd.DataFrame, shifters: pd.DataFrame, taken: Sequence[str]) -> Any:
    """The shifters come first, and then the constant. Columns in `taken` have another role."""
    free = data.drop(columns=list(taken), errors="ignore")
    parts = [shifters.to_numpy(), np.ones((len(data), 1))]
    if "age" in free:
        parts.append(trend(data["age"].to_numpy(), 4))
    parts.append(free.filter(["elderly", "white"]).to_numpy(float))
    parts += [dummies(data[name]) for name in ("region", "quarter", "year") if name in free]
    if "cohort" in free or "education" in free:
        parts.append(dummies(groups_of(free)[0]))
    return side_by_side(*parts)


def _several_groups(data: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    group, names = groups_of(data)
    if len(names) < 2:
        raise InputError(
            "The instruments compare groups by cohort and education over time, so they need at "
            "least two such groups."
        )
    return group, names


def yearly_instruments(data: pd.DataFrame) -> tuple[Any, list[str]]:
    """A dummy for each cohort, education and year with enough workers, as in the paper's Table 17.

    The controls have an effect for each group and for each year. Take those as the nodes of a graph
    whose edges are the cells: the cells of a spanning tree are then redundant, and are left out.
    """
    (group, names), (year, years) = _several_groups(data), pd.factorize(data["year"], sort=True)
    shape, cell = (len(names), len(years)), group * len(years) + year
    workers = np.bincount(cell, data["works"], np.prod(shape)).reshape(shape)
    edges = np.block([[np.zeros((shape[0],) * 2), workers], [np.zeros((shape[1], sum(shape)))]])
    in_tree = minimum_spanning_tree(edges).toarray()[: shape[0], shape[0] :] > 0
    kept = np.flatnonzero((workers >= SMALLEST_CELL) & ~in_tree)
    rows = np.arange(len(data))
    every = sparse.csr_array((np.ones(len(data)), (rows, cell)), (len(data), workers.size))
    titles = [f"{names[g]} in {years[y]}" for g, y in zip(*np.unravel_index(kept, shape))]
    return every[:, kept], titles


def grouped_instruments(data: pd.DataFrame, degree: int) -> tuple[Any, list[str]]:
    """Each cohort and education's own trend, but for the largest group's, which the years stand for."""
    (group, names), period = _several_groups(data), period_of(data)
    values = np.empty((len(data), degree))
    for g in range(len(names)):
        values[group == g] = trend(period[group == g], degree)
    columns = (group[:, None] * degree + np.arange(degree)).astype("int32")
    starts = np.arange(len(data) + 1, dtype="int32") * degree
    trends = sparse.csr_array((values.ravel(), columns.ravel(), starts))
    owner = np.repeat(np.arange(len(names)), degree)
    kept = owner != np.bincount(group).argmax()
    if "quarter" not in data:
        # A group that is seen in n years has room for a trend of degree n − 1 at most.
        years = data["year"][data["works"] == 1].groupby(group[data["works"] == 1]).nunique()
        room = years.reindex(range(len(names)), fill_value=0).to_numpy()
        kept &= np.tile(np.arange(1, degree + 1), len(names)) < room[owner]
    return trends[:, np.flatnonzero(kept)], [f"the trend of {names[g]}" for g in owner[kept]]
