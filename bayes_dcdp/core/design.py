"""Clusters and strata: which people's histories depend on one another, and how they were drawn."""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.ids import read_ids
from bayes_dcdp.data.spelling import show, tidy_name
from bayes_dcdp.errors import InputError, listing, unknown

FEWEST_DEGREES = 5


@dataclass(frozen=True, eq=False)
class Design:
    """Clusters are independent, and a set number of them was drawn from each stratum.

    Attributes:
        cluster: Each person's, numbered from 0. Without a column, each is her own.
        stratum: Each person's, numbered from 0. Without a column there is one.
        cluster_column: The user's column, if any.
        strata_column: The same.
    """

    cluster: np.ndarray
    stratum: np.ndarray
    cluster_column: str | None = None
    strata_column: str | None = None

    @classmethod
    def independent(cls, people: int) -> Self:
        return cls(np.arange(people), np.zeros(people, int))

    @classmethod
    def read(
        cls, data: pd.DataFrame, ids: pd.Index, cluster: str | None, strata: str | None
    ) -> Self:
        """For the people `ids`, in that order, from the user's table."""
        clusters = np.arange(len(ids)) if cluster is None else _labels(data, cluster, ids)
        labels = np.zeros(len(ids)) if strata is None else _labels(data, strata, ids)
        design = cls(pd.factorize(clusters)[0], pd.factorize(labels)[0], cluster, strata)
        if (design.stratum != design._stratum_of_cluster[design.cluster]).any():
            raise InputError(
                f"Each cluster must lie in one stratum, but a value of {cluster!r} occurs with "
                f"several of {strata!r}. If clusters are numbered afresh in each stratum, cluster "
                "by a column that joins the two. If they really cross strata, leave out `strata`."
            )
        is_alone = np.bincount(design._stratum_of_cluster)[design.stratum] == 1
        if strata is not None and is_alone.any():
            raise InputError(
                f"A stratum needs two {'people' if cluster is None else 'clusters'} to show its "
                f"variance, and {strata!r} has only one in "
                f"{listing([show(label) for label in pd.unique(labels[is_alone])])}. Merge each "
                "with a similar stratum, or leave out `strata`, which errs on the safe side."
            )
        if design.degrees_of_freedom < FEWEST_DEGREES:
            raise InputError(
                f"{design.clusters} cluster(s) in {design.strata} stratum or strata are too few to "
                f"measure errors from: there must be {FEWEST_DEGREES} more clusters than strata. "
                "Cluster at a finer level, or give each group its own parameter with dc.Varies."
            )
        return design

    @property
    def clusters(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def strata(self) -> int:
        return int(self.stratum.max()) + 1

    @property
    def degrees_of_freedom(self) -> int:
        return self.clusters - self.strata

    @property
    def _stratum_of_cluster(self) -> np.ndarray:
        return self.stratum[np.unique(self.cluster, return_index=True)[1]]

    @property
    def lost_to_centring(self) -> np.ndarray:
        """By cluster, n / (n − 1) for the n clusters of its stratum."""
        count = np.bincount(self._stratum_of_cluster)[self._stratum_of_cluster]
        return count / (count - 1)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """[clusters, columns] from [people, columns]."""
        return pd.DataFrame(values).groupby(self.cluster).sum(skipna=False).to_numpy()

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """D such that D'D is the covariance of the sum of the clusters' `totals`."""
        means = pd.DataFrame(totals).groupby(self._stratum_of_cluster).transform("mean")
        return (totals - means.to_numpy()) * np.sqrt(self.lost_to_centring)[:, None]

    def describe(self) -> str:
        parts = [
            f"{count:,} {noun} of {column!r}"
            for count, noun, column in [
                (self.clusters, "clusters", self.cluster_column),
                (self.strata, "strata", self.strata_column),
            ]
            if column is not None
        ]
        return " in ".join(parts) or f"{self.clusters:,} people"

    def to_dataset(self) -> xr.Dataset:
        """It has a row for each person, so it is stored with the microdata."""
        columns = {"cluster_column": self.cluster_column, "strata_column": self.strata_column}
        return xr.Dataset(
            {"cluster": ("person", self.cluster), "stratum": ("person", self.stratum)},
            attrs={key: name for key, name in columns.items() if name is not None},
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset | xr.DataTree) -> Self:
        columns = stored.attrs.get("cluster_column"), stored.attrs.get("strata_column")
        return cls(stored["cluster"].to_numpy(), stored["stratum"].to_numpy(), *columns)

    def fingerprint(self) -> str:
        """A hash of who is grouped with whom, whatever the columns' names and labels."""
        return hashlib.sha256(np.r_[self.cluster, self.stratum].astype("<i8").tobytes()).hexdigest()


def _labels(data: pd.DataFrame, column: str, ids: pd.Index) -> np.ndarray:
    """The value of a column of numbers or names for each of these people."""
    table = Checker(data)
    if column not in table:
        raise unknown("column", column, table.table.columns)
    labels = read_ids(table.table[tidy_name(column)])
    is_used = table.clean["id"].isin(ids).to_numpy()
    codes = np.where(labels.empty | ~is_used, np.nan, pd.factorize(labels.values)[0])
    table.report(labels.empty & is_used, column, "is empty; fill it in or drop the person")
    table.report(labels.unfit & is_used, column, "must name a group by a number or text")
    table.constant(column, codes)
    first_ids = pd.Index(table.finish()["id"][table.first])
    return labels.values.to_numpy()[table.first][first_ids.get_indexer(ids)]
