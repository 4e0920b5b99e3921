"""The data's own choice frequencies, which select an equilibrium and are a two-step estimator's first.

A *cell* is a role in a state, with some covariates. With n its counts of each choice and N their sum,

    P̂ = (n + α P₀) / (N + α)

where P₀ is a logit that is quadratic in the states and covariates. The weight α maximises the
Dirichlet-multinomial likelihood, so full cells speak for themselves and empty ones follow the logit.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln, log_softmax, softmax

from bayes_dcdp.engine.games.graph import ROLE, GameGraph
from bayes_dcdp.engine.likelihood.panel_likelihood import PanelLikelihood
from bayes_dcdp.engine.records import Records

STRENGTHS = 4.0 ** np.arange(7, -1, -1)  # The values of α; the first of equals is taken.
PENALTY = 0.1  # The precision of a normal prior that keeps the logit's coefficients finite.
MOST_INTERACTED = 10


@dataclass(frozen=True)
class Observed(Records):
    """What those in one role chose in one row of the panel."""

    row: np.ndarray
    cell: np.ndarray  # Among the groups' nodes.
    counts: np.ndarray  # [..., choices]


def observed(
    likelihood: PanelLikelihood, graph: GameGraph, group: np.ndarray
) -> tuple[Observed, bool]:
    """From the rows whose state is sure; and whether those are a fair sample, with exact counts.

    `group` is each person's. Where only totals of identical players are seen, the profiles that
    agree with them count equally.
    """
    histories, panel, at = likelihood.histories, likelihood.panel, likelihood.choices.at
    is_first_type = histories.unit[at] < len(panel.first)
    at = at[is_first_type & ~panel.reported[histories.row[at]].all(axis=1)]
    row, first, ways = np.unique(histories.row[at], return_index=True, return_counts=True)
    state = histories.state[at]
    counts = graph.counts[graph.play_at[state, histories.choice[at]]]
    is_sure = np.minimum.reduceat(state, first) == np.maximum.reduceat(state, first)
    agree = (np.minimum.reduceat(counts, first) == np.maximum.reduceat(counts, first)).all(axis=2)
    identical = np.array([role.before is not None for role in graph.cast.roles])
    node = graph.node_at[state[first]]
    place, role = np.nonzero(is_sure[:, None] & (agree | identical) & (node >= 0))
    seen = Observed(
        row=row[place],
        cell=group[panel.person[row[place]]] * len(graph.node_state) + node[place, role],
        counts=np.add.reduceat(counts, first)[place, role] / ways[place, None],
    )
    return seen, bool(is_sure.all() and agree[place, role].all())


class Frequencies:
    """Methods take `cells` as `GameGraph.nodes` gives them, and `is_open` as [cells, choices]."""

    def __init__(self, cells: pd.DataFrame, is_open: np.ndarray, counts: np.ndarray) -> None:
        visited = counts.sum(axis=1) > 0
        cells, is_open, counts = cells[visited], is_open[visited], counts[visited]
        self._names = list(cells.columns)
        self._counts = pd.DataFrame(counts, pd.MultiIndex.from_frame(cells))
        self._counts = self._counts.groupby(level=list(range(cells.shape[1]))).sum()
        variables = cells.drop(columns=ROLE)
        variables = variables.loc[:, variables.nunique() > 1]
        self._least, self._most = variables.min(), variables.max()
        self._is_binary = (variables.nunique() == 2).to_numpy()
        self._logits = {
            role: _Logit(self._design(cells.iloc[own]), is_open[own], counts[own])
            for role, own in cells.groupby(ROLE).indices.items()
        }
        prior, total = self._prior(cells, is_open), counts.sum(axis=1)
        chosen = counts > 0

        def evidence(strength: float) -> float:
            pseudo = strength * prior[chosen]
            by_choice = gammaln(pseudo + counts[chosen]) - gammaln(pseudo)
            return round(by_choice.sum() + (gammaln(strength) - gammaln(strength + total)).sum(), 3)

        self._strength = max(STRENGTHS, key=evidence)

    def _design(self, cells: pd.DataFrame) -> np.ndarray:
        """Each variable runs from −1 to 1 over the data, and is not extrapolated."""
        share = (cells[self._least.index] - self._least) / (self._most - self._least)
        z = np.clip(2 * share.to_numpy(float) - 1, -1, 1).T
        pairs = itertools.combinations(z if len(z) <= MOST_INTERACTED else [], 2)
        products = [first * second for first, second in pairs]
        return np.column_stack([np.ones(len(cells)), *z, *z[~self._is_binary] ** 2, *products])

    def _prior(self, cells: pd.DataFrame, is_open: np.ndarray) -> np.ndarray:
        prior = is_open / is_open.sum(axis=1, keepdims=True)
        for role, logit in self._logits.items():
            own = (cells[ROLE] == role).to_numpy()
            prior[own] = logit.probabilities(self._design(cells[own]), is_open[own])
        return prior

    def at(self, cells: pd.DataFrame, is_open: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P̂ as [cells, choices], and N."""
        keys = pd.MultiIndex.from_frame(cells[self._names])
        counts = self._counts.reindex(keys if keys.nlevels > 1 else keys.get_level_values(0))
        counts = counts.fillna(0.0).to_numpy() * is_open
        smoothed = counts + self._strength * self._prior(cells, is_open)
        return smoothed / smoothed.sum(axis=1, keepdims=True), counts.sum(axis=1)

    def influence(
        self, cells: pd.DataFrame, is_open: np.ndarray, seen: Observed, cotangent: np.ndarray
    ) -> np.ndarray:
        """What the surprise in each observation adds to Σ cotangent · P̂, to first order.

        `cotangent` is [cells, choices, quantities], and the result [observations, quantities].
        """
        probability, total = self.at(cells, is_open)
        direct = cotangent / (total + self._strength)[:, None, None]
        by_count = direct.copy()
        for role, logit in self._logits.items():
            own = (cells[ROLE] == role).to_numpy()
            design = self._design(cells[own])
            by_count[own] += logit.pull_back(design, is_open[own], self._strength * direct[own])
        surprise = seen.counts - seen.counts.sum(axis=1, keepdims=True) * probability[seen.cell]
        return np.einsum("oj,ojq->oq", surprise, by_count[seen.cell])


class _Logit:
    """A multinomial logit on counts, by Newton's method."""

    def __init__(self, design: np.ndarray, is_open: np.ndarray, counts: np.ndarray) -> None:
        total, width = counts.sum(axis=1, keepdims=True), counts.shape[1]

        def objective(coefficients: np.ndarray) -> float:
            logs = log_softmax(np.where(is_open, design @ coefficients.T, -np.inf), axis=1)
            return counts[is_open] @ logs[is_open] - PENALTY * (coefficients**2).sum() / 2

        self._coefficients = np.zeros((width, design.shape[1]))
        for _ in range(100):
            p = self.probabilities(design, is_open)
            score = (counts - total * p).T @ design - PENALTY * self._coefficients
            blocks = [
                [
                    design.T * (total[:, 0] * p[:, j] * ((j == k) - p[:, k])) @ design
                    for k in range(width)
                ]
                for j in range(width)
            ]
            self._information = np.block(blocks) + PENALTY * np.eye(score.size)
            step = np.linalg.solve(self._information, score.ravel()).reshape(score.shape)
            if (step * score).sum() < 1e-14:
                break
            while objective(self._coefficients + step) < objective(self._coefficients) - 1e-6:
                step /= 2
            self._coefficients += step

    def probabilities(self, design: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        return softmax(np.where(is_open, design @ self._coefficients.T, -np.inf), axis=1)

    def pull_back(self, design: np.ndarray, is_open: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """From a cotangent of the probabilities to one of the counts, both [cells, choices, ...]."""
        p = self.probabilities(design, is_open)[:, :, None]
        index_bar = p * (bar - (p * bar).sum(axis=1, keepdims=True))
        coefficient_bar = np.einsum("cjq,cf->jfq", index_bar, design)
        score_bar = np.linalg.solve(self._information, coefficient_bar.reshape(-1, bar.shape[2]))
        return np.einsum("cf,jfq->cjq", design, score_bar.reshape(coefficient_bar.shape))
