"""Equation 3: the parameters, and from them each donor's utilities and values."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from bayes_dcdp.core import mixture
from bayes_dcdp.core.parameters import Parameter, Tensors, Values, discount_parameter, slope_prior
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.models.giving import closed_form, recursion
from bayes_dcdp.models.giving.donors import Donors
from bayes_dcdp.models.giving.options import GivingOptions
from bayes_dcdp.models.giving.subsets import Subsets, subsets
from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.normal import hermite

SUM_TIERS = KernelOp(closed_form.sum_tiers, closed_form.pull_back_tiers)
SUM_SUBSETS = KernelOp(closed_form.sum_subsets, closed_form.pull_back_subsets)
SUM_COUNTS = KernelOp(closed_form.sum_counts, closed_form.pull_back_counts)
RECURSION = KernelOp(recursion.solve_totals, recursion.pull_back_totals)
NOT_OFFERED = -1e300
MAX_TOTALS = 500_000
_PERK_SCALE = 10.0  # The prior s.d. of the utility of a perk, on the tier that has most of it.


@dataclass(frozen=True)
class Tastes:
    """Symbolic. A copy is one donor as one kind, which is a type or a node; kinds come first."""

    utility: Any  # [groups, tiers]
    carry: Any  # [groups]: the pull of past giving.
    shift: Any  # [copies]
    discount: Any
    shares: Any  # [kinds]


def runaway(model: GivingOptions, values: Values) -> str:
    """Says so if a first gift's utility still rises at some charity's largest tier, or else ''."""
    slope = values["amount"] + (model.most_gifts - 1) * values["past_giving"]
    formula = f"amount + {model.most_gifts - 1} × past_giving"
    if "log_amount" in values:
        largest = model.menu.groupby("charity", sort=False)["amount"].max().to_numpy() / 1000
        slope = slope + values["log_amount"] / largest
        formula += " + log_amount / the largest tier"
    if not np.any(slope > 0):
        return ""
    return (
        f"With {model.most_gifts} gifts in a year, {formula} is positive, so a first gift pays more "
        "the larger it is and the largest tier can take all the mass."
    )


def _log_sums(utility: Any, carry: Any, amount: np.ndarray, places: int) -> Any:
    """`sum_tiers`, with the tiers padded to whole vectors."""
    rows, pad = utility.type.shape[0], -len(amount) % WIDTH
    padded = pt.concatenate([utility, np.full((rows, pad), NOT_OFFERED)], axis=1)
    found = SUM_TIERS.result(padded, carry, np.pad(amount, (0, pad)), np.arange(float(places)))
    return pt.specify_shape(found, (rows, places))


class Preferences:
    """Donors with the same seats and interacting covariates share a group."""

    def __init__(self, model: GivingOptions, donors: Donors) -> None:
        self.model, self.donors, menu = model, donors, model.menu
        self.perks = list(menu.columns[2:])
        self.amount = menu["amount"].to_numpy() / 1000
        self.levels, self.level = np.unique(self.amount, return_inverse=True)
        self.charity = menu["charity"].map(list(menu["charity"].unique()).index).to_numpy()
        for name in model.interacting:
            if name not in donors.covariates:
                raise unknown("covariate in interactions", name, donors.covariates)
        traits = np.column_stack([donors.boards, donors.covariates[model.interacting]])
        traits, group = np.unique(traits, axis=0, return_inverse=True)
        self._boards, self._traits = np.split(traits, [donors.boards.shape[1]], axis=1)
        self.kinds = model.generosity_nodes if model.random_generosity else model.types
        self.group = np.tile(group, self.kinds).astype(np.int32)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        model, covariates = self.model, self.donors.covariates

        def slopes(names: list[str], scale: float, description: str) -> Parameter:
            priors = {name: slope_prior(scale, covariates[name]) for name in names}
            return Parameter(priors, description=description)

        def at_means(slope: str, names: Iterable[str], prefix: str = "") -> dict[str, float]:
            """For `centring`, so that no prior depends on a covariate's origin."""
            return {f"{slope}[{prefix}{name}]": float(covariates[name].mean()) for name in names}

        interacting = model.interacting
        # A perk may be a count or a value in dollars, so its prior is for the most that a tier has.
        most = model.menu[self.perks].max().replace(0, 1)
        charities = list(model.menu["charity"].unique())
        amounts = charities if "amount" in model.by_charity else []
        found = {
            "charity": Parameter(
                "Normal(-4, 10)",
                labels=charities,
                centring=dict.fromkeys(charities, at_means("donor", covariates)),
                description="Each charity's appeal",
            ),
            "amount": Parameter(
                "Normal(0, 5)",
                labels=amounts,
                centring=dict.fromkeys(amounts or [""], at_means("amount_by", interacting)),
                start=-0.5,
                description="Utility of each $1,000 in a gift",
            ),
            "past_giving": Parameter(
                "Normal(0, 1)",
                start=0,
                centring={"": at_means("past_giving_by", interacting)},
                description="What each $1,000 given so far adds to a gift",
            ),
        }
        if model.log_amount or "log_amount" in model.by_charity:
            found["log_amount"] = Parameter(
                "Normal(0, 2)",
                labels=charities if "log_amount" in model.by_charity else (),
                description="Utility of the log of a gift, in $1,000",
            )
        if model.heaping:
            found["heaping"] = Parameter(
                "Normal(0, 2)",
                labels=[f"{dollars:.2f}".removesuffix(".00") for dollars in model.heaping],
                description="Of giving exactly this round sum",
            )
        if self.perks:
            found["perks"] = Parameter(
                {perk: f"Normal(0, {_PERK_SCALE / most[perk]:.4g})" for perk in self.perks},
                centring={p: at_means("perks_by", interacting, f"{p}:") for p in self.perks},
                description="Utility of each perk",
            )
        if self.donors.boards.any():
            found["board_member"] = Parameter(
                "Normal(0, 2)", description="Of giving where she has a seat"
            )
        if len(covariates.columns):
            found["donor"] = slopes(list(covariates), 2, "Of any gift, by covariate")
        if interacting:
            found["amount_by"] = slopes(interacting, 1, "How `amount` varies with covariates")
            found["past_giving_by"] = slopes(interacting, 0.5, "How `past_giving` does")
        if interacting and self.perks:
            priors = {
                f"{perk}:{name}": slope_prior(_PERK_SCALE / 2 / most[perk], covariates[name])
                for perk in self.perks
                for name in interacting
            }
            found["perks_by"] = Parameter(priors, description="How `perks` do")
        if model.types > 1:
            found["type_generosity"] = Parameter(
                "Gamma(2, 1)",
                labels=mixture.type_labels(model.types)[1:],
                ordered=True,
                description="Of any gift, over the first type",
            )
            found |= mixture.share_parameters(model.types)
        if model.random_generosity:
            found["generosity_sd"] = Parameter(
                "HalfNormal(2)", start=1, description="Spread over people of any gift's utility"
            )
        if model.repeat_gifts:
            found["discount"] = replace(
                discount_parameter(model.period_years),
                description="Per occasion; 1 unless free_discount",
            )
        return found

    def _tier_utility(self, params: Tensors) -> Any:
        """The part that is the same for every donor, but for perks."""
        utility = params["charity"][self.charity]
        for name, term in [("amount", self.amount), ("log_amount", np.log(self.amount))]:
            if name in params:
                slope = params[name]
                utility += (slope[self.charity] if slope.ndim else slope) * term
        if "heaping" in params:
            gaps = 1000 * self.amount[:, None] - np.array(self.model.heaping)
            utility += (np.abs(gaps) < 0.005).astype(float) @ params["heaping"]
        return utility

    def _generosity(self, params: Tensors) -> tuple[Any, Any]:
        """What each kind adds to any gift, and its share of the population."""
        if "type_generosity" in params:
            return pt.concatenate([np.zeros(1), params["type_generosity"]]), params["type_shares"]
        if "generosity_sd" in params:
            nodes, weights = hermite(self.kinds).T
            return params["generosity_sd"] * nodes, pt.constant(weights)
        return pt.constant(np.zeros(1)), pt.constant(np.ones(1))

    def tastes(self, params: Tensors) -> Tastes:
        groups, perks = len(self._traits), self.model.menu[self.perks].to_numpy(float)
        utility = self._tier_utility(params) + np.zeros((groups, 1))
        carry = params["past_giving"] + np.zeros(groups)
        if "amount_by" in params:
            utility += (self._traits @ params["amount_by"])[:, None] * self.amount
            carry += self._traits @ params["past_giving_by"]
        if "perks" in params:
            utility += perks @ params["perks"]
        if "perks_by" in params:
            utility += self._traits @ (perks @ params["perks_by"].reshape((len(self.perks), -1))).T
        if "board_member" in params:
            utility += params["board_member"] * self._boards[:, self.charity]
        generosity, shares = self._generosity(params)
        shift = generosity[:, None] + np.zeros(len(self.donors.ids))
        if "donor" in params:
            shift += self.donors.covariates.to_numpy(float) @ params["donor"]
        utility = pt.specify_shape(utility, (groups, len(self.amount)))
        discount = params.get("discount", pt.constant(np.float64(1)))
        return Tastes(utility, carry, shift.ravel(), discount, shares)

    def telescopes(self, tastes: Tastes) -> bool:
        undiscounted = isinstance(tastes.discount, Constant) and tastes.discount.data == 1
        return bool(undiscounted) and not self.model.recursion

    @cached_property
    def subsets(self) -> Subsets:
        return subsets(int(self.charity.max()) + 1, self.model.most_gifts, len(self._traits))

    def log_sums_by_charity(self, tastes: Tastes) -> Any:
        """log S[r] over each charity's own tiers, as [groups, charities, r]."""
        groups, charities = len(self._traits), int(self.charity.max()) + 1
        tier = np.full((charities, len(self.levels)), len(self.amount))
        tier[self.charity, self.level] = np.arange(len(self.amount))
        utility = pt.concatenate([tastes.utility, np.full((groups, 1), NOT_OFFERED)], axis=1)
        found = _log_sums(
            utility[:, tier.ravel()].reshape((groups * charities, len(self.levels))),
            tastes.carry[np.repeat(np.arange(groups), charities)],
            self.levels,
            self.model.most_gifts,
        )
        return found.reshape((groups, charities, self.model.most_gifts))

    def log_count_weights(self, tastes: Tastes, occasions: int) -> Any:
        """Without discounting or shift: the log odds of m gifts against none, as [groups, m − 1]."""
        most = min(occasions, self.model.most_gifts)
        if self.model.repeat_gifts:
            products = _log_sums(tastes.utility, tastes.carry, self.amount, most).cumsum(axis=1)
        else:
            arcs = self.subsets
            products = SUM_SUBSETS.result(
                self.log_sums_by_charity(tastes), arcs.first_subset, arcs.charity, arcs.target
            )
        products = pt.specify_shape(products, (len(self._traits), most))
        return products + np.log([float(math.comb(occasions, m + 1)) for m in range(most)])

    def log_odds_of_giving(
        self, tastes: Tastes, shift: Any, group: np.ndarray, occasions: int
    ) -> Any:
        """Without discounting: of any gift against none, with this many occasions left."""
        weights = self.log_count_weights(tastes, occasions)
        return SUM_COUNTS.result(weights, pt.specify_shape(shift, len(group)), group)

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's total, where each option leads, and each occasion's first state (total 0)."""
        steps = np.r_[0, 0, np.round(self.levels * 1e5)].astype(np.int64)  # In cents.
        layers, targets, start = [np.zeros(1, dtype=np.int64)], [], [0]
        for _ in range(self.model.occasions - 1):
            size = start[-1] + len(layers[-1])
            if size > MAX_TOTALS or size * len(steps) > 50 * MAX_TOTALS:
                raise InputError(
                    f"Discounting needs over {size:,} reachable totals, which is past the limit. "
                    "Round the tiers' amounts, or use fewer occasions."
                )
            start.append(size)
            reached, inverse = np.unique(layers[-1][:, None] + steps, return_inverse=True)
            targets.append(size + inverse.reshape(-1, len(steps)))
            layers.append(reached)
        targets.append(np.full((len(layers[-1]), len(steps)), -1))
        return (
            np.concatenate(layers) / 1e5,
            np.concatenate(targets).astype(np.int32),
            np.array(start),
        )

    def state_at(self, occasion: int, total: np.ndarray) -> np.ndarray:
        """The states of totals given by the start of an occasion, allowing for rounding."""
        totals, _, start = self.totals
        return start[occasion] + np.searchsorted(
            np.split(totals, start[1:])[occasion], total - 1e-7
        )

    def values(self, tastes: Tastes, state: np.ndarray, copy: np.ndarray) -> Any:
        """With discounting: V at pairs of state and copy; a state of -1 is the year's end."""
        total, target, _ = self.totals
        by_level = [
            mixture.log_sum_first(tastes.utility.T[np.flatnonzero(self.level == a)])
            for a in range(len(self.levels))
        ]
        appeal = pt.stack([0 * tastes.carry, mixture.log_sum_first(tastes.utility.T), *by_level])
        padded = lanes.padded(len(self.group))
        group = self.group[padded]
        keys, inverse = np.unique(copy * len(total) + np.maximum(state, 0), return_inverse=True)
        cells = np.column_stack([keys % len(total), keys // len(total)]).astype(np.int32)
        first_cell = np.searchsorted(cells[:, 1], np.arange(0, len(padded) + 1, WIDTH)).astype(
            np.int32
        )
        found = RECURSION.result(
            appeal[:, group] + tastes.shift[padded], tastes.carry[group], tastes.discount[None],
            total, target, cells, first_cell,
        )  # fmt: skip
        return found[inverse.reshape(state.shape)] * (state >= 0)
