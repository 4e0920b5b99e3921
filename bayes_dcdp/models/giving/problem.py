"""The likelihood of each donor's set of gifts (equation 11), summed over their orderings."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core import mixture
from bayes_dcdp.core.abilities import NO_TYPES
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.hints import Hints
from bayes_dcdp.core.parameters import Tensors, Values, as_tensors
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import cell_means, statistics
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.errors import Finding, InputError, unknown, warn
from bayes_dcdp.models.giving.donors import as_table, check_gifts
from bayes_dcdp.models.giving.menu import INVENTED, tier_names
from bayes_dcdp.models.giving.options import GivingOptions
from bayes_dcdp.models.giving.orderings import Orderings, log_relabellings, orderings
from bayes_dcdp.models.giving.preferences import Preferences, Tastes, runaway
from bayes_dcdp.models.giving.scenario import Arm
from bayes_dcdp.models.giving.simulate import solve_year, with_enough_nodes
from bayes_dcdp.ops.filter import SUM_PATHS

# With fewer people than this who gave nothing, it is unclear whether such people were sampled.
_FEWEST_NON_DONORS, _LEAST_SHARE_OF_NON_DONORS = 5, 0.1
_MAY_BE_A_WEIGHT = re.compile(r".*(weight|wgt|wght|wt).*|(.*_)?(i?p|s|f)?w\d*")


class GivingProblem(Problem):
    hints = Hints(freed_by_prior=("discount",))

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

    def refuse_guesses(self) -> None:
        if self.options.covariates is None:
            for name in filter(_MAY_BE_A_WEIGHT.fullmatch, self.donors.covariates):
                raise InputError(
                    f"The column {name!r} looks like a survey weight, and would be taken for a "
                    f"covariate. If it is a weight, pass weights={name!r} (--weights {name}) or "
                    "drop it. If it is a covariate, list it with the others in the option covariates."
                )
        if self.options.donors_only is not None or self.donors_only:
            return
        # A board's members are listed whether or not they gave, so they say nothing of sampling.
        unseated = int(((self._count == 0) & ~self.donors.boards.any(axis=1)).sum())
        if unseated < max(_FEWEST_NON_DONORS, _LEAST_SHARE_OF_NON_DONORS * len(self.ids)):
            raise InputError(
                f"Of the {len(self.ids):,} people, {(self._count == 0).sum():,} gave nothing, and "
                f"{unseated:,} of those have no seat on a board. That is too few to tell how the "
                "sample was drawn. If it is a list of donors, drop those who gave nothing. If "
                "people were sampled whether or not they gave, set the option donors_only=False."
            )

    def as_fitted_to(self, fitted: Problem | None) -> Problem:
        """Held-out people were sampled as the fitted ones were, and may happen to have no seats."""
        if not isinstance(fitted, GivingProblem):
            return self
        twin = GivingProblem(self.options.with_options(donors_only=fitted.donors_only), self.data)
        if "board_member" in self.data and "board_member" in fitted.parameters:
            twin.parameters = {**twin.parameters, "board_member": fitted.parameters["board_member"]}
        return twin

    def row_labels(self) -> pd.DataFrame:
        """Each row's `choice` of a tier or of nothing, and the person's `gifts_made`."""
        gifts = self.data[self.data["amount"] > 0]
        choice = pd.Series(tier_names(gifts), gifts.index, dtype=str)
        return pd.DataFrame(
            {
                "choice": choice.reindex(self.data.index, fill_value="nothing"),
                "gifts_made": self._count[self.ids.get_indexer(self.data["id"])],
            }
        )

    @property
    def counted(self) -> np.ndarray:
        """Each gift, and one row for each person who made none."""
        person = pd.factorize(self.data["id"])[0]
        gave_nothing = (self._count == 0)[person] & ~self.data["id"].duplicated()
        return ((self.data["amount"] > 0) | gave_nothing).to_numpy()

    def held(self, names: set[str]) -> Values:
        return (
            {"discount": np.array(1.0)}
            if "discount" in names and not self.options.free_discount
            else {}
        )

    def validate(self, values: Values) -> None:
        if message := runaway(self.options, values):
            warn(message)

    def refined(self) -> Problem | None:
        if not self.options.random_generosity:
            return None
        return GivingProblem(self.options.with_more_nodes(), self.data)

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
        messages = [runaway(self.options, values) for values in draws] or [""]
        share = np.mean([bool(message) for message in messages])
        verdict = f"{max(messages)} That holds in {share:.0%} of the draws."
        remedy = "Look at the predicted mean gifts. A policy with larger tiers will be refused."
        return [Finding("Occasions", False, verdict, remedy)] if share > 0.05 else []

    def replicate(self, values: Values, rng: np.random.Generator) -> pd.DataFrame:
        gifts = solve_year(self.preferences, as_tensors(self.parameters, values)).gifts(
            rng, self.donors_only
        )
        return as_table(self.donors, gifts, self.options.menu)

    def summarise(self, data: pd.DataFrame) -> pd.Series:
        """The paper's Table 14, and how many gifts people make."""
        charities = pd.Index(self.options.menu["charity"].unique(), name="charity")
        sizes = pd.RangeIndex(int(self.donors_only), self.options.occasions + 1, name="gifts made")
        gifts = data.loc[data["amount"] > 0, ["id", "charity", "amount"]]
        gifts["weight"] = self.population.weight_of(gifts)
        donors = gifts.drop_duplicates(["id", "charity"]).groupby("charity")["weight"].sum()
        made = gifts["id"].value_counts().reindex(self.ids, fill_value=0)
        people = self.population.weights.groupby(made).sum()
        means = cell_means(self.population, gifts, gifts["amount"], gifts["charity"])
        by_charity = gifts.groupby("charity")
        medians = {name: _median_gift(by_charity.get_group(name)) for name in means.index}
        return statistics(
            {
                "donors": donors.reindex(charities, fill_value=0),
                "median gift ($)": pd.Series(medians, dtype=float).reindex(charities),
                "mean gift ($)": means.reindex(charities),
                "people": people.reindex(sizes, fill_value=0),
            }
        )

    def scenarios(self, policy: Policy) -> Arm:
        return Arm(self.preferences, self.population, self.donors_only, policy)

    def accurate_for(self, policy: Policy, values: Values) -> Problem:
        if not self.options.random_generosity:
            return self
        arm = self.scenarios(policy)
        nodes = max(
            with_enough_nodes(self.preferences, values).model.generosity_nodes,
            with_enough_nodes(arm.changed, arm.changed_values(values)).model.generosity_nodes,
        )
        finer = GivingProblem(self.options.with_options(generosity_nodes=nodes), self.data)
        return finer.with_attributes(survey_weights=self.survey_weights, traits=self.traits)


def _median_gift(gifts: pd.DataFrame) -> float:
    """Midway between the lowest and the highest weighted median."""
    lowest, minus_highest = (
        np.quantile(sign * gifts["amount"], 0.5, weights=gifts["weight"], method="inverted_cdf")
        for sign in (1, -1)
    )
    return float(lowest - minus_highest) / 2
