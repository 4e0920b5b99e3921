"""The covariance of the total score, where people come in clusters and strata.

Let S_g be a cluster's total score, and A_g its share of the information, so that Σ A_g = I. A_g is
measured by the outer products of its people's scores. The plain estimate is Σ S_g S_g', with the
totals centred in their strata. It is too small, and noisy, where a few clusters hold much of the
information, as the few states that changed a policy do. So:

1. The estimate is drawn towards each cluster, and S_g becomes (I − A_g)^(−1/2) S_g. This is the
   correction known as CR2. With equal clusters it is the usual factor G / (G − 1).
2. Along a direction u, the variance rests on ν = (Σ m_g)² / Σ m_g² − 1 degrees of freedom, where
   m_g = u'A_g u. Errors along it are widened by the 97.5% point of Student's t with ν degrees over
   the normal's, so that the estimate ± 1.96 errors is a 95% interval.
3. A direction that one cluster decides alone, such as its own intercept, has no variance between
   clusters. It keeps the variance that it would have if people were independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.design import Design
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import listing

_ALONE = 0.99  # A cluster's share of the information in a direction.
_MOSTLY_ALONE = 0.25  # The share of a quantity's variance that comes from such directions.


@dataclass(frozen=True)
class ClusteredScores:
    """Each matrix L has a row for each column of the scores, and stands for the covariance LL'.

    Attributes:
        plain: Between clusters, before any widening.
        widened: The same, widened for its degrees of freedom.
        alone: Along the directions that one cluster decides. It is part of both of those.
        independent: If people were independent and the model right.
    """

    plain: np.ndarray
    widened: np.ndarray
    alone: np.ndarray
    independent: np.ndarray

    def rests_on_one_cluster(self, loadings: np.ndarray) -> np.ndarray:
        """For each quantity whose error is its row of `loadings` times the total score."""
        alone = np.square(loadings @ self.alone).sum(axis=1)
        return alone > _MOSTLY_ALONE * np.square(loadings @ self.independent).sum(axis=1)


def widening(degrees_of_freedom: np.ndarray | float) -> np.ndarray:
    return stats.t.ppf(0.975, degrees_of_freedom) / stats.norm.ppf(0.975)


def one_cluster_message(names: list[str]) -> str:
    return (
        f"A single cluster decides {listing(names)}, so the data cannot tell that from the "
        "cluster's own luck."
    )


def clustered_scores(problem: Problem, scores: np.ndarray) -> ClusteredScores:
    """`scores` is [people, columns], already weighted."""
    design = problem.design or Design.independent(len(scores))
    roots = scores / np.sqrt(problem.population.weights.to_numpy())[:, None]
    information = roots.T @ roots
    whiten = whitener(information)
    restore = information @ whiten.T
    roots, totals = roots @ whiten.T, design.totals(scores) @ whiten.T
    order = np.argsort(design.cluster, kind="stable")
    members = np.split(roots[order], np.cumsum(np.bincount(design.cluster))[:-1])

    size = len(whiten)
    alone, shares, concentration = [np.empty((0, size))], [], np.zeros((size, size))
    for total, own in zip(totals, members):
        _, singular, directions = np.linalg.svd(own, full_matrices=False)
        is_alone = singular**2 > _ALONE
        leverage = np.where(is_alone, 0, singular**2)
        stretch = np.where(is_alone, 0, (1 - leverage) ** -0.5)
        total += ((stretch - 1) * (directions @ total)) @ directions  # In place.
        alone.append(directions[is_alone])
        shares.append(np.sqrt(leverage)[:, None] * directions)  # R_g, with A_g = R_g'R_g.
        concentration += (directions.T * leverage**2) @ directions
    # `deviations` applies the factor of equal clusters, which the stretch has already done.
    deviations = design.deviations(totals) * np.sqrt(1 - 1 / design.clusters)

    # The eigenvectors of Σ A_g² separate what rests on few clusters from what rests on many.
    axes = np.linalg.eigh(concentration)[1]
    masses = np.array([np.square(share @ axes).sum(axis=0) for share in shares])
    effective = masses.sum(axis=0) ** 2 / np.maximum(np.square(masses).sum(axis=0), 1e-300)
    degrees = (effective - 1) * design.degrees_of_freedom / (design.clusters - 1)
    factor = np.where(masses.sum(axis=0) > 1 - _ALONE, widening(np.maximum(degrees, 1)), 1)

    lone = restore @ np.concatenate(alone).T
    return ClusteredScores(
        plain=np.column_stack([restore @ deviations.T, lone]),
        widened=np.column_stack([restore @ (axes * factor) @ axes.T @ deviations.T, lone]),
        alone=lone,
        independent=restore,
    )
