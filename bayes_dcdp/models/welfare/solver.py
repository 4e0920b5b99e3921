"""The states, payoffs and continuation values of a set of women."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare.parts import Shock, State
from bayes_dcdp.engine.dynamic_model import DynamicModel
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.welfare import kernels
from bayes_dcdp.models.welfare.anchors import choose_anchors
from bayes_dcdp.models.welfare.options import WelfareOptions
from bayes_dcdp.models.welfare.women import AGES, CHOICES, TRAITS
from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.normal import hermite, legendre

SOLVE = KernelOp(kernels.solve_welfare, kernels.pull_back_welfare)
WAGE_UNIT = 2500
UNAVAILABLE = -1e6  # The payoff of welfare once a time limit is spent.
MOST_EXACT_GROUPS = 24
MAX_VALUES = 30_000_000  # States × groups; about 3 GB a chain.
_WORKFARE_PRODUCTION = {0: 1.0, 1: 0.5, 2: 0.5, 3: 0.75}


def _skeleton(model: WelfareOptions) -> DynamicModel:
    """The laws of motion alone, for enumerating states. Its last period is the terminal one."""
    earning = ["work", "welfare"] if model.workfare >= 2 else ["work"]
    limit, cap = model.time_limit or 0, model.max_children
    return DynamicModel(
        utility=dict.fromkeys(CHOICES, 0.0),
        states={
            "children": State(
                range(1, cap + 1), next=lambda x: np.minimum(x.children + x.birth, cap)
            ),
            "experience": State(range(60), next=lambda x: x.experience + x.chose(*earning)),
            "previous": State(range(3), next=lambda x: x.choice),
            "spent": State(
                range(limit + 1), next=lambda x: np.minimum(x.spent + x.chose("welfare"), limit)
            ),
        },
        shocks={"birth": Shock([0, 1], lambda x, p: [1, 0])},
        parameters={},
        periods=range(AGES[0], AGES[-1] + 2),
        time="age",
    )


class Solver:
    """Attributes:
    state, group: For each of the given rows, its state and its group of benefits and schooling.
    """

    def __init__(self, model: WelfareOptions, rows: pd.DataFrame, interpolate: bool) -> None:
        self.model, self.rows = model, rows
        previous = rows["previous_choice"].map(CHOICES.index).to_numpy()
        digits = np.column_stack([rows["children"] - 1, rows["experience"], previous, 0 * previous])
        self.space = StateSpace(_skeleton(model), rows["age"].to_numpy(), digits.astype(np.int64))
        self.state, self.x = self.space.entry, self.space.columns(np.arange(len(self.space)))
        self.ended = self.x["age"] > AGES[-1]
        traits = rows[TRAITS].to_numpy(float)
        self.groups, self.group = np.unique(traits, axis=0, return_inverse=True)
        count = len(self.groups)
        self.interpolates = interpolate and count > MOST_EXACT_GROUPS
        if self.interpolates:
            self._solved, weights = choose_anchors(self.groups)
            anchors = np.tile(np.arange(len(self._solved)), count)
        else:
            self._solved, anchors, weights = np.arange(count), np.arange(count), np.ones((count, 1))
        self._blend = anchors.astype(np.int32), weights.ravel()
        size = 3 * len(self._solved) * len(self.space)
        if size > MAX_VALUES:
            raise InputError(
                f"{count:,} groups of benefits and schooling need {size:,} values, against a limit "
                f"of {MAX_VALUES:,}. Round the benefits, or use accuracy='fast'."
            )
        self.payoff_row = 3 * (self.x["children"] - 1) + self.x["previous"]

    def personal_payoffs(
        self, params: Tensors, row: np.ndarray, group: np.ndarray, kind: np.ndarray
    ) -> list[Any]:
        """The part that depends on the woman: of welfare, of the log wage and of home."""
        base, per_child, schooling = np.moveaxis(self.groups[group], -1, 0)
        children, previous = row // 3 + 1, row % 3
        production = params["home_production"][kind]
        benefit = base + per_child * children
        welfare = _WORKFARE_PRODUCTION[self.model.workfare] * production + benefit
        return [
            welfare - params["stigma"][kind] * (previous != 0),
            params["skill"][kind] + params["wage"][0] * schooling,
            production + params["home_persistence"][kind] * (previous == 2),
        ]

    def state_payoffs(self, params: Tensors) -> Any:
        """[states, 3]; past the horizon the first column is the terminal value."""
        n, x, previous = self.x["children"], self.x["experience"], self.x["previous"]
        family, career = (np.column_stack([v, v**2]).astype(float) for v in (n, x))
        production = family @ params["home_by_children"]
        wage = np.column_stack([career, x > 0, previous != 1]) @ params["wage"][1:]
        wage += np.log(WAGE_UNIT)
        terminal = np.column_stack([family, career, previous == 0, previous == 1])
        terminal = terminal * self.ended[:, None]
        welfare = production * (_WORKFARE_PRODUCTION[self.model.workfare] * ~self.ended)
        if self.model.time_limit is not None:
            welfare += UNAVAILABLE * ((self.x["spent"] >= self.model.time_limit) & ~self.ended)
        return pt.stack([welfare + terminal @ params["terminal_value"], wage, production], axis=1)

    def births(self, params: Tensors) -> Any:
        fertility, children = params["fertility"], self.x["children"][:, None]
        index = fertility[0] + fertility[1] * self.x["age"][:, None] + fertility[2] * children
        by_choice = pt.concatenate([fertility[3:], np.zeros(1)])
        return pt.sigmoid(index + by_choice) * (children < self.model.max_children)

    def biases(self, params: Tensors) -> tuple[Any, Any]:
        """The present bias that she acts on, and the one that she expects of herself."""
        actual = params.get("present_bias", pt.constant(np.float64(1)))
        naivety = params.get("naivety", float(self.model.agent == "naive"))
        return actual, actual + naivety * (1 - actual)

    @staticmethod
    def shocks(params: Tensors) -> Any:
        welfare, home = params["welfare_sd"], params["home_sd"]
        between = welfare**2 + home**2 - 2 * params["shock_correlation"] * welfare * home
        return pt.stack([welfare**2, home**2, between, params["wage_sd"]])

    def log_shares(self, params: Tensors, first: np.ndarray) -> Any:
        """[types, women], from the given first rows."""
        return mixture.log_shares(params, self.type_covariates(first))

    def type_covariates(self, first: np.ndarray) -> np.ndarray:
        rows = self.rows.iloc[first]
        lags = [rows["previous_choice"] == choice for choice in CHOICES[:2]]
        return np.column_stack([rows[["age", "schooling", "experience"]], *lags]).astype(float)

    def best_and_odds(self, options: list[np.ndarray], shocks: np.ndarray) -> tuple[Any, Any]:
        """The expected best of welfare, a log wage and home; and each one's chance, stacked first."""
        shape, size = options[0].shape, options[0].size
        flat = [np.pad(part.ravel(), (0, -size % lanes.WIDTH)) for part in options]
        _, arcs, wages = self.model.nodes
        (moments,) = kernels.choice_moments(*flat, shocks, hermite(wages), legendre(arcs))
        best, welfare, home = moments[:, :size].reshape(3, *shape)
        return best, np.stack([welfare, 1 - welfare - home, home])

    def at(
        self, params: Tensors, state: np.ndarray, group: np.ndarray, nodes: tuple[int, int]
    ) -> tuple[list[Any], list[Any]]:
        """The three payoffs and the two continuation gaps that she acts on, each [types, cells].

        `nodes` counts the Gauss–Hermite and Gauss–Legendre nodes of the recursion.
        """
        solved, kinds = len(self._solved), np.arange(3)[:, None]
        lane = lanes.padded(3 * solved)
        table_rows = np.arange(3 * self.model.max_children)[:, None]
        personal = self.personal_payoffs(
            params, table_rows, self._solved[lane % solved], lane // solved
        )
        group_payoff = pt.stack(
            [part + np.zeros((len(table_rows), len(lane))) for part in personal], axis=1
        )
        state_payoff, (actual, expected) = self.state_payoffs(params), self.biases(params)
        states = np.column_stack([self.payoff_row, self.space.target.reshape(-1, 6)])
        each = len(self._blend[0]) // len(self.groups)
        columns = np.broadcast_arrays(state, kinds * solved, group * each, (group + 1) * each)
        cells = np.stack(columns, axis=-1).reshape(-1, 4)
        gaps = SOLVE.result(
            group_payoff, state_payoff, self.births(params), pt.stack([params["discount"], expected]),
            self.shocks(params), hermite(nodes[0]), legendre(nodes[1]), states.astype(np.int32),
            cells.astype(np.int32), *self._blend,
        )  # fmt: skip
        own = self.personal_payoffs(params, self.payoff_row[state], group, kinds)
        payoffs = [part + state_payoff[state, d] for d, part in enumerate(own)]
        return payoffs, [actual * gaps[j].reshape((3, len(state))) for j in range(2)]
