"""The probabilities of choices, joint with the wages that were seen with them.

With r the log wage less its mean, σ the shock's s.d. and τ the error's, r is normal with variance
σ² + τ². Given r, the shock in units of σ is normal with mean rσ / (σ² + τ²) and variance
τ² / (σ² + τ²), and the choice's probability is taken over that. With offers it is averaged over the
menus that hold the choice.

A wage that comes with a misreported choice is the true wage if the true choice pays. Otherwise it
is a fresh draw from the offers of the reported choice, and says nothing of the shocks.
"""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.engine.normal.bellman import Common
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.normal.tables import INFEASIBLE, Primitives
from bayes_dcdp.engine.numbering import combine, first_of_each, unfold
from bayes_dcdp.ops.normal_shocks import CHOLESKY, LOG_PROBABILITIES
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal_shocks.ghk import FLOOR
from bayes_dcdp.solvers.normal_shocks.rules import ghk_rule

# A wage narrows its shock down, so integrals without one need more nodes. And their error counts
# once for each row that shares them, so they get more again from these numbers of rows, and twice
# as many if they have three dimensions or more.
_CROWDS, _MORE_NODES = [4, 32], [2, 8, 16]
_MOST_VARIANTS = 256


class _Batches:
    """Integrals in batches of one choice and one rule, those with a wage first.

    Attributes:
        member: The integral in each of the kernel's lanes.
        table, rule: The kernel's `batches` and `rule`.
    """

    def __init__(
        self, choice: np.ndarray, seen: np.ndarray, rows: np.ndarray, linked: np.ndarray, nodes: int
    ) -> None:
        """The arrays say of each integral: its choice, whether it has a wage, and its rows."""
        crowd = np.searchsorted(_CROWDS, rows, side="right")
        keys = pd.DataFrame({"unseen": ~seen, "choice": choice, "crowd": crowd})
        table, rules, members, vector, node = [], [], [], 0, 0
        for (unseen, j, size), own in sorted(keys.groupby(list(keys)).indices.items()):
            others = np.delete(np.delete(linked, j, 0), j, 1)
            drawn = int(np.triu(others, 1).any(axis=1).sum())  # Correlated with a later one.
            count = nodes * _MORE_NODES[size] * (2 if drawn > 1 else 1) if unseen else nodes
            members.append(own[lanes.padded(len(own))])
            end = vector + len(members[-1]) // WIDTH
            variants = min(2 ** (end - vector - 1).bit_length(), _MOST_VARIANTS)
            table.append((j, vector, end, node, count, variants))
            rules.append(ghk_rule(count, len(linked), drawn, variants))
            vector, node = end, node + len(rules[-1])
        self.member, self.rule = np.concatenate(members), np.concatenate(rules)
        self.table = np.array(table, dtype=np.int32)
        example = self.member[self.table[:, 1] * WIDTH]
        self.choice, self.seen = choice[example], seen[example]


class ChoiceIntegrals:
    """For *rows*, each a choice at a point. Rows without a wage share their integrals."""

    def __init__(
        self,
        prospects: Prospects,
        point: np.ndarray,
        choice: np.ndarray,
        nodes: int,
        wage: np.ndarray | None = None,
        reported: np.ndarray | None = None,
    ) -> None:
        self._prospects, self._bellman = prospects, prospects.bellman
        self._menus = menus = prospects.tables.menus(prospects.place)
        self._rows = len(point)
        wage = np.full(len(point), np.nan) if wage is None else wage
        pays = self._bellman.functions.pays[choice]
        # A term is a row and one of its menus.
        row, rank = unfold(np.bincount(menus.owner)[point])
        menu = first_of_each(menus.owner)[point[row]] + rank
        holds_choice = menus.is_open[menu, choice[row]]
        self._term_row, self._term_menu = row, menu = row[holds_choice], menu[holds_choice]

        seen = (~np.isnan(wage) & pays)[row]
        integral = combine(menu, choice[row], np.where(seen, row, -1))
        first, linked = first_of_each(integral), self._bellman.covariance.linked
        self._batches = _Batches(
            choice[row[first]], seen[first], np.bincount(integral), linked, nodes
        )
        term = first[self._batches.member]
        self._lane_of_term = first_of_each(integral[term])[integral]
        self._menu_of_lane = menu[term].astype(np.int32)

        # The wages of the first lanes, and then those of misreported choices that pay none.
        self._paid_row = row[term[seen[term]]]
        self._stray_row = np.flatnonzero(~np.isnan(wage) & ~pays)
        earner = np.r_[self._paid_row, self._stray_row]
        self._wage_choice = choice[earner]
        if len(self._stray_row):
            assert reported is not None
            self._wage_choice[len(self._paid_row) :] = reported[self._stray_row]
        entry = prospects.index(prospects.tables.wage_entry[prospects.place].T)
        self._wage_entry = entry[self._wage_choice, point[earner]]
        self._log_wage = np.log(wage[earner])

    def log_probabilities(
        self,
        common: Common[TensorVariable],
        primitives: Primitives[TensorVariable],
        level: TensorVariable,
    ) -> TensorVariable:
        """By row. `level` is that of the prospects."""
        count, paid = len(self._menu_of_lane), len(self._paid_row)
        centre, spread = np.zeros(count), np.ones(len(self._batches.table))
        if not len(self._log_wage):
            return self._by_row(primitives, self._ghk(common, primitives, level, centre, spread))
        total, choice = common.sd**2 + common.error_sd**2, self._wage_choice
        residual = self._log_wage - primitives.log_wage.ravel()[self._wage_entry]
        scaled = residual / total[choice]
        # The density is of the wage itself, not of its logarithm.
        density = -0.5 * (scaled * residual + pt.log(2 * np.pi * total)[choice]) - self._log_wage
        rest = np.zeros(count - paid)
        centre = pt.concatenate([(scaled * common.sd[choice])[:paid], rest])
        spread = (common.error_sd / pt.sqrt(total))[self._batches.choice] * self._batches.seen
        by_lane = self._ghk(common, primitives, level, centre, spread + ~self._batches.seen)
        if self._is_plain and not len(self._stray_row):  # Each wage then has just one lane.
            return self._by_row(primitives, by_lane + pt.concatenate([density, rest]))
        row, own = np.unique(np.r_[self._paid_row, self._stray_row], return_index=True)
        return self._by_row(primitives, by_lane)[row].inc(density[own])

    @property
    def _is_plain(self) -> bool:
        """Whether each point has one sure menu."""
        return len(self._menus.owner) == len(self._prospects.group)

    def _by_row(
        self, primitives: Primitives[TensorVariable], by_lane: TensorVariable
    ) -> TensorVariable:
        by_term = by_lane[self._lane_of_term]
        if self._is_plain:
            return by_term
        menus, width = self._menus, len(self._bellman.groups)
        position = menus.slot * width + self._prospects.group[menus.owner]
        terms = primitives.given.ravel()[position[self._term_menu]] * pt.exp(by_term)
        return pt.log(pt.zeros(self._rows)[self._term_row].inc(terms) + FLOOR)

    def _ghk(
        self,
        common: Common[TensorVariable],
        primitives: Primitives[TensorVariable],
        level: TensorVariable,
        centre: TensorVariable | np.ndarray,
        spread: TensorVariable | np.ndarray,
    ) -> TensorVariable:
        """The log probability in each lane, given its menu and any wage."""
        bellman, menus, entry = self._bellman, self._menus, self._prospects.entry
        if not self._is_plain:
            level = level[:, menus.owner] + INFEASIBLE * ~menus.is_open.T
            entry = entry[:, menus.owner]
        choices, points = np.arange(len(entry)), len(bellman.functions.shock_grid)
        covariance, pays = common.covariance, bellman.functions.pays
        curves = np.zeros((len(choices), 0, len(menus.owner)))
        if bellman.curved:
            covariance, pays = covariance / pt.outer(common.sd, common.sd), np.zeros_like(pays)
            by_entry = primitives.curves.reshape((points, -1)).T
            curves = by_entry[entry].transpose(0, 2, 1)
        orders = np.array([np.r_[j, np.delete(choices, j)] for j in choices], dtype=np.int32)
        reordered = orders[:, :, None], orders[:, None, :]
        logs = LOG_PROBABILITIES.result(
            level,
            primitives.log_wage.ravel()[entry],
            curves,
            centre,
            spread,
            CHOLESKY.result(covariance[reordered]),
            orders,
            bellman.covariance.linked[reordered],
            pays[orders],
            self._batches.table,
            self._menu_of_lane,
            self._batches.rule,
        )
        logs = pt.specify_shape(logs, len(self._menu_of_lane))
        # A utility that does not rise with the wage is NaN, which the inverse of a curve would lose.
        return logs + pt.switch(pt.isnan(level.sum()), np.nan, 0.0) if bellman.curved else logs
