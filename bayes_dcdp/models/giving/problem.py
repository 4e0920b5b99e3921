"""The likelihood of each donor's set of gifts (equation 11), summed over their orderings."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.abilities import NO_TYPES
from bayes_dcdp.core.base import Outcomes, Problem
from bayes_dcdp.core.parameters import Parameters, Tensors, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding, FitWarning, InputError, unknown
from bayes_dcdp.models.giving.donors import as_table, check_gifts
from bayes_dcdp.models.giving.menu import INVENTED
from bayes_dcdp.models.giving.options import MOST_NODES, GivingOptions
from bayes_dcdp.models.giving.orderings import Orderings, log_relabellings, orderings
from bayes_dcdp.models.giving.preferences import Preferences, Tastes
from bayes_dcdp.models.giving.simulate import solve_year
from bayes_dcdp.ops.dynamic_logit import SUM_PATHS

_RUNAWAY = (
    "With {0} gifts in a year, {1} is positive, so a first gift pays more the larger it is and the "
    "largest tier can take all the mass."
)


def _runaway(model: GivingOptions, values: Values) -> str:
    """A warning if a first gift's utility still rises at some charity's largest tier, or else ''."""
    slope = values["amount"] + (model.most_gifts - 1) * values["past_giving"]
    formula = f"amount + {model.most_gifts - 1} × past_giving"
    if "log_amount" in values:
        largest = model.menu.groupby("charity", sort=False)["amount"].max().to_numpy() / 1000
        slope = slope + values["log_amount"] / largest
        formula += " + log_amount / the largest tier"
    return _RUNAWAY.format(model.most_gifts, formula) if np.any(slope > 0) else ""


def warn_of_runaway(model: GivingOptions, values: Values) -> None:
    if message := _runaway(model, values):
        warnings.warn(message, FitWarning, stacklevel=3)


def _by_label(values: Values, fitted: Parameters, changed: Parameters) -> Values:
    """A policy's perks and round sums may be fewer or reordered. With new ones it must set all."""
    found = dict(values)
    for name in fitted.keys() & changed.keys():
        old, new = list(fitted[name].labels), changed[name].labels
        if old and not set(new) <= set(old):
            del found[name]
        elif old and new:
            found[name] = values[name][[old.index(label) for label in new]]
    return found


class GivingProblem(Problem):
    freed_by_prior = ("discount",)

    def __init__(self, model: GivingOptions, data: pd.DataFrame) -> None:
        table = Checker(data, "donor")
        self.model = self.options = model
        self.donors, self.gifts = check_gifts(
            table,
            model.menu,
            model.covariate_names,
            model.occasions,
            model.excess,
            model.repeat_gifts,
        )
        offered = np.unique(model.menu["amount"].round(2))
        for dollars in np.setdiff1d(model.heaping, offered):
            raise unknown("tier in heaping", f"{dollars:.12g}", [f"{x:.12g}" for x in offered])
        self.ids = pd.Index(self.donors.ids, name="id")
        self._count = np.bincount(self.gifts.donor, minlength=len(self.ids))
        if not self._count.any():
            raise InputError("The data hold no gifts.")
        self.donors_only = (
            bool(self._count.all()) if model.donors_only is None else model.donors_only
        )
        if self.donors_only:
            table.report(
                table.first & (self._count == 0)[table.person],
                "charity",
                "lists no gift, yet donors_only is true",
            )
        self.data, self.notes = table.finish(), table.notes
        if model.tiers is None:
            self.notes.append(INVENTED)
        if self.donors_only:
            self.notes.append(
                "The sample holds donors only, so the likelihood conditions on giving; the paper's does not."
            )
        self.explains = ["gifts, given any" if self.donors_only else "gifts"]
        self.preferences = Preferences(model, self.donors)
        self.parameters = self.preferences.parameters
        self._copies = np.arange(self.preferences.kinds)[:, None] * len(self.ids)

    def held(self, names: set[str]) -> Values:
        return (
            {"discount": np.array(1.0)}
            if "discount" in names and not self.options.free_discount
            else {}
        )

    def validate(self, values: Values) -> None:
        warn_of_runaway(self.options, values)

    def refined(self) -> Problem | None:
        if not self.options.random_generosity:
            return None
        nodes = min(3 * self.options.generosity_nodes, MOST_NODES)
        return GivingProblem(self.options.with_options(generosity_nodes=nodes), self.data)

    def _orderings(self, occasions: int | None) -> Orderings:
        return orderings(
            self.gifts, self.preferences.level, self.preferences.levels, self.donors.ids, occasions
        )

    @cached_property
    def _of_gifts(self) -> Orderings:
        return self._orderings(None)

    @cached_property
    def _of_occasions(self) -> Orderings:
        return self._orderings(self.options.occasions)

    def _pull(self, tastes: Tastes, arcs: Orderings) -> Any:
        return tastes.carry[self.preferences.group[arcs.donor]] * (arcs.before * (arcs.level >= 0))

    def _closed_form(self, tastes: Tastes) -> tuple[Any, Any]:
        preferences, occasions = self.preferences, self.options.occasions
        odds = preferences.log_odds_of_giving(tastes, tastes.shift, preferences.group, occasions)
        odds = odds.reshape((preferences.kinds, len(self.ids)))
        placings = np.log([float(math.comb(occasions, k)) for k in range(occasions + 1)])[
            self._count
        ]
        paths = SUM_PATHS.result(self._pull(tastes, self._of_gifts)[None], *self._of_gifts.graph)[0]
        return paths + placings - pt.softplus(odds), -pt.softplus(-odds)

    def _recursion(self, tastes: Tastes) -> tuple[Any, Any]:
        arcs, (_, target, start) = self._of_occasions, self.preferences.totals
        here = np.empty(len(arcs.donor), dtype=np.int64)
        for t in range(len(start)):
            at = arcs.occasion == t
            here[at] = self.preferences.state_at(t, arcs.before[at])
        # After each donor's arcs comes her path of no gifts, for the probability of giving.
        state = np.r_[here, np.repeat(start, len(self.ids))]
        option = np.r_[
            np.where(arcs.level < 0, 0, arcs.level + 2), np.zeros(len(state) - len(here), int)
        ]
        copy = self._copies + np.r_[arcs.donor, np.tile(np.arange(len(self.ids)), len(start))]
        state, copy = np.broadcast_arrays(np.array([state, target[state, option]])[:, None], copy)
        values = self.preferences.values(tastes, state, copy)
        now, ahead = values[0], values[1]
        steps = tastes.discount * ahead - now
        weight = pt.specify_shape(
            steps[:, : len(here)] + self._pull(tastes, arcs), (len(self._copies), len(here))
        )
        nothing = steps[:, len(here) :].reshape((len(self._copies), len(start), -1)).sum(axis=1)
        return SUM_PATHS.result(weight, *arcs.graph), pt.log(-pt.expm1(nothing))

    def type_logliks(self, params: Tensors) -> Any:
        if self.options.types == 1:
            raise InputError(NO_TYPES)
        return self._by_kind(params)

    def _by_kind(self, params: Tensors) -> Any:
        preferences, gifts, kinds = self.preferences, self.gifts, self.preferences.kinds
        tastes = preferences.tastes(params)
        route = self._closed_form if preferences.telescopes(tastes) else self._recursion
        found, giving = (pt.specify_shape(part, (kinds, len(self.ids))) for part in route(tastes))
        direct = tastes.utility[preferences.group[gifts.donor], gifts.tier]
        found += (
            pt.zeros(len(self.ids))[gifts.donor].inc(direct)
            + tastes.shift.reshape((kinds, -1)) * self._count
        )
        found += log_relabellings(gifts, preferences.level, len(self.ids))
        if kinds == 1:
            return found - giving if self.donors_only else found
        shares = pt.log(tastes.shares)[:, None]
        return found + shares - (mixture.log_sum_first(giving + shares) if self.donors_only else 0)

    def loglik(self, params: Tensors) -> Any:
        found = self._by_kind(params)
        return found[0] if self.preferences.kinds == 1 else mixture.log_sum_first(found)

    def audit(self, draws: Sequence[Values]) -> list[Finding]:
        messages = [_runaway(self.options, values) for values in draws] or [""]
        share = np.mean([bool(message) for message in messages])
        verdict = f"{max(messages)} That holds in {share:.0%} of the draws."
        remedy = "Look at the predicted mean gifts, and do not extend the menu's amounts."
        return [Finding("Occasions", False, verdict, remedy)] if share > 0.05 else []

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        gifts = solve_year(self.preferences, as_tensors(self.parameters, values)).gifts(
            rng, self.donors_only
        )
        return as_table(self.donors, gifts, self.options.menu)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        """The paper's Table 14, and how many gifts people make."""
        charities = pd.Index(self.options.menu["charity"].unique(), name="charity")
        gifts = data[data["amount"] > 0]
        counts = (data["amount"] > 0).groupby(data["id"]).sum().value_counts()
        sizes = pd.RangeIndex(int(self.donors_only), self.options.occasions + 1, name="gifts made")
        return statistics(
            {
                "donors": gifts.groupby("charity")["id"].nunique().reindex(charities, fill_value=0),
                "median gift ($)": gifts.groupby("charity")["amount"].median().reindex(charities),
                "mean gift ($)": gifts.groupby("charity")["amount"].mean().reindex(charities),
                "people": counts.reindex(sizes, fill_value=0),
            }
        )

    def experiment(
        self, policy: Policy, outcomes: Outcomes | None
    ) -> Callable[[Values, int], pd.Series]:
        """In a sample of donors, each stands for 1 / P(any gift) people like her, who may all respond."""
        if policy.people is not None:
            raise InputError(
                "Giving's counterfactuals are for the people in the data; leave out `people`."
            )
        model = self.options.with_options(**policy.options)
        covariates = policy.change_data(self.donors.covariates, list(self.donors.covariates))
        if list(model.menu["charity"].unique()) != list(self.options.menu["charity"].unique()):
            raise InputError("A policy's tiers must keep the same charities, in the same order.")
        changed = Preferences(model, replace(self.donors, covariates=covariates))

        def run(values: Values, seed: int) -> pd.Series:
            weight = np.ones(len(self.ids))
            if self.donors_only:
                weight /= solve_year(
                    self.preferences, as_tensors(self.parameters, values)
                ).giving.sum(axis=0)
            carried = _by_label(values, self.parameters, changed.parameters)
            params = as_tensors(
                changed.parameters, policy.change_values(changed.parameters, carried)
            )
            gifts = solve_year(changed, params).gifts(
                np.random.default_rng(seed), donors_only=False
            )
            table = as_table(changed.donors, gifts, model.menu)
            table["weight"] = weight[self.ids.get_indexer(table["id"])]
            return pd.Series((outcomes or self._donors_and_revenue)(table), dtype=float)

        return run

    def _donors_and_revenue(self, table: pd.DataFrame) -> dict[str, float]:
        gifts, charities = table[table["amount"] > 0], self.options.menu["charity"].unique()
        totals = {
            "donors": gifts.drop_duplicates(["id", "charity"]).groupby("charity")["weight"].sum(),
            "revenue": (gifts["amount"] * gifts["weight"]).groupby(gifts["charity"]).sum(),
        }
        return {
            f"{what}: {name}": total.get(name, 0.0)
            for what, total in totals.items()
            for name in charities
        }
