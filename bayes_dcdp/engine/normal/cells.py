"""The probabilities of choices, joint with the wages that were seen with them.

With r the log wage less its mean, σ the shock's s.d. and τ the error's, r is normal with variance
σ² + τ². Given r, the shock in units of σ is normal with mean rσ / (σ² + τ²) and variance
τ² / (σ² + τ²), and the choice's probability is taken over that.
"""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.state_space import combine, first_of_each
from bayes_dcdp.ops.normal_shocks import CHOLESKY, LOG_PROBABILITIES
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.rules import ghk_rule

# A wage narrows its shock down, so cells without one need more nodes. And their error counts once
# for each row that shares them, so they get more again from these numbers of rows, and twice
# as many if the integral has three dimensions or more.
_CROWDS, _MORE_NODES = [4, 32], [2, 8, 16]
_MOST_VARIANTS = 256


class Cells:
    """Rows without a wage share a cell if they share a situation, group and choice."""

    def __init__(
        self,
        prospects: Prospects,
        choice: np.ndarray,
        wage: np.ndarray,
        nodes: int,
    ) -> None:
        engine, point, has_wage = prospects.engine, prospects.point, ~np.isnan(wage)
        self.engine, self.prospects = engine, prospects
        cell = combine(point, choice, np.where(has_wage, np.arange(len(wage)), -1))
        first = first_of_each(cell)
        crowd = np.searchsorted(_CROWDS, np.bincount(cell), side="right")
        kinds = pd.DataFrame({"unseen": ~has_wage[first], "choice": choice[first], "crowd": crowd})
        batches, rules, members, vector, node = [], [], [], 0, 0
        for (unseen, j, size), cells in sorted(kinds.groupby(list(kinds)).indices.items()):
            count = (
                nodes * _MORE_NODES[size] * (2 if self._drawn(j) > 1 else 1) if unseen else nodes
            )
            members.append(cells[lanes.padded(len(cells))])
            end = vector + len(members[-1]) // WIDTH
            variants = min(2 ** (end - vector - 1).bit_length(), _MOST_VARIANTS)
            batches.append((j, vector, end, node, count, variants))
            rules.append(ghk_rule(count, len(engine.model.choices), self._drawn(j), variants))
            vector, node = end, node + len(rules[-1])
        self._batches, self._rule = np.array(batches, dtype=np.int32), np.concatenate(rules)
        row = first[np.concatenate(members)]
        self._point, self.of_row = point[row].astype(np.int32), first_of_each(cell[row])[cell]
        # Cells with a wage come first.
        paid = row[has_wage[row]]
        self._choice, self._log_wage = choice[paid], np.log(wage[paid])
        self._batch_seen = has_wage[row[self._batches[:, 1] * WIDTH]]

    def _drawn(self, choice: int) -> int:
        """How many of the other shocks are correlated with a later one."""
        others = np.delete(np.delete(self.engine.covariance.linked, choice, 0), choice, 1)
        return int(np.triu(others, 1).any(axis=1).sum())

    def _given_wages(self, log_wage: Any, variance: Any, error_sd: Any) -> tuple[Any, Any, Any]:
        """Each cell's log density of the wage and centre, and each batch's spread."""
        rest = np.zeros(len(self._point) - len(self._choice))
        if not len(self._choice):
            return rest, rest, np.ones(len(self._batches))
        total, choice = variance + error_sd**2, self._choice
        mean = log_wage.ravel()[choice * self.prospects.size + self._point[: len(choice)]]
        residual = self._log_wage - mean
        scaled = residual / total[choice]
        # The density is of the wage itself, not of its logarithm.
        density = -0.5 * (scaled * residual + pt.log(2 * np.pi * total)[choice]) - self._log_wage
        centre = scaled * pt.sqrt(variance)[choice]
        spread = (error_sd / pt.sqrt(total))[self._batches[:, 0]] * self._batch_seen
        return (
            pt.concatenate([density, rest]),
            pt.concatenate([centre, rest]),
            spread + ~self._batch_seen,
        )

    def log_probabilities(self, params: Tensors, later: Any) -> Any:
        """By cell; `of_row` gives each row's. `later` is that of the prospects."""
        covariance = self.engine.covariance
        matrix, choices = covariance.matrix(params), np.arange(covariance.count)
        level, log_wage = self.prospects.values(params, later)
        variance = matrix[choices, choices]
        density, centre, spread = self._given_wages(log_wage, variance, covariance.error_sd(params))
        orders = np.array([np.r_[j, np.delete(choices, j)] for j in choices], dtype=np.int32)
        reordered = orders[:, :, None], orders[:, None, :]
        found = LOG_PROBABILITIES.result(
            level, log_wage, centre, spread, CHOLESKY.result(matrix[reordered]), orders,
            covariance.linked[reordered], covariance.pays[orders], self._batches, self._point,
            self._rule,
        )  # fmt: skip
        return pt.specify_shape(found, len(self._point)) + density
