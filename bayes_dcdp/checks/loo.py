"""Leave-one-person-out cross-validation, by Pareto-smoothed importance sampling.

The sampled density has person i's log-likelihood ℓᵢ with her weight wᵢ, so the ratios
rᵢ(θ) = exp(−wᵢ ℓᵢ(θ)) remove her, and she is predicted with

    elpdᵢ = log [ Σ rᵢ(θ) exp ℓᵢ(θ) / Σ rᵢ(θ) ],    elpd = Σ wᵢ elpdᵢ.

The inner sums are over the draws as they were sampled. A weighted fit's are afterwards spread by the
design effect, which the ratios would then count a second time.

With clusters, she must be predicted without the rest of her cluster, which shares her luck. Removing
them moves the posterior too far for importance sampling, so it is done to first order: elpdᵢ loses
Cov(ℓᵢ, L − wᵢ ℓᵢ) over the draws, where L is her cluster's total, centred in its stratum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_dcdp.core.design import Design
from bayes_dcdp.core.population import Population
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.inference.sampling.importance import MAX_SHAPE, smoothed_weights
from bayes_dcdp.results.fit import Fit, require_fit
from bayes_dcdp.results.new_data import logliks_at
from bayes_dcdp.results.score import total_and_error

FEWEST_DRAWS = 40  # With fewer, importance weights have no tail to fit.
_HARMLESS = 0.95  # Importance weights this efficient are safe, whatever the shape of their tail.


@dataclass(frozen=True)
class Loo:
    """Attributes:
    population: The people and their weights.
    people: By id, `elpd`, its shortfall `p` from her fit in the sample, the `pareto_k` of her
        ratios, and whether she is too `influential` for them to be relied on.
    design: Their clusters and strata, if any.
    """

    population: Population
    people: pd.DataFrame
    design: Design | None = None

    @property
    def degrees_of_freedom(self) -> float:
        people = self.population.effective_size - 1
        return min(people, self.design.degrees_of_freedom) if self.design else people

    def total(self, values: pd.Series) -> tuple[float, float]:
        """Σ w·value and its standard error."""
        return total_and_error(values, self.population.weights, self.design)


def draw_count(fit: Fit) -> int:
    return fit.idata["sample_stats"]["diverging"].size


def as_sampled(fit: Fit, group: str) -> str:
    """The name of this group of `idata` for the draws before any design effect spread them."""
    return f"unspread_{group}" if "unspread_posterior" in fit.idata else group


def has_people(fit: Fit) -> bool:
    return fit.idata["log_likelihood"].sizes["person"] > 1


def obstacle(fit: Fit) -> str:
    """Why this fit has no LOO and what to do, or nothing if it has."""
    if not has_people(fit):
        return "Its likelihood has no term per person, so LOO cannot use it."
    if draw_count(fit) < FEWEST_DRAWS:
        return f"It has too few draws for LOO. Take at least {FEWEST_DRAWS}."
    if fit.record.get("weights") and "unspread_posterior" not in fit.idata:
        return "An earlier release made it, and kept too little for a weighted LOO. Fit it again."
    if fit.record.get("weights") and "weights" not in fit.idata:
        return "A weighted LOO needs its data. Load it with dc.load(path, data=...)."
    if fit.record.get("design_hash") and "design" not in fit.idata:
        return "LOO with clusters or strata needs its data. Load it with dc.load(path, data=...)."
    return ""


def population_of(fit: Fit) -> Population:
    weights = fit.idata["weights"]["weight"] if "weights" in fit.idata else None
    return Population.of(fit.idata["log_likelihood"]["person"].to_numpy(), weights)


def leave_one_out(fit: Fit, parts: Sequence[str] | None = None) -> Loo:
    """Of the whole likelihood, or only of these entries of the problem's `explains`."""
    population, count = population_of(fit), draw_count(fit)
    weighted = fit.idata[as_sampled(fit, "log_likelihood")]["history"].to_numpy().reshape(count, -1)
    partial = None
    if parts is not None:
        partial = logliks_at(fit._problem, fit._all_values(as_sampled(fit, "posterior")), parts)
    most_shape = min(1 - 1 / np.log10(count), MAX_SHAPE)
    design = Design.from_dataset(fit.idata["design"]) if "design" in fit.idata else None
    by_cluster = None if design is None else _cluster_logliks(design, weighted)
    rows = []
    for person, weight in enumerate(population.weights):
        removed = weighted[:, person].astype(float)
        predicted = removed / weight if partial is None else partial[:, person]
        ratios, shape = smoothed_weights(-removed)
        elpd = logsumexp(predicted, b=ratios)
        if design is not None and by_cluster is not None:
            elpd -= np.cov(predicted, by_cluster[design.cluster[person]] - removed)[0, 1]
        in_sample = logsumexp(predicted) - np.log(count)
        efficiency = 1 / (count * ratios @ ratios)
        rows.append((elpd, in_sample - elpd, shape, shape > most_shape and efficiency < _HARMLESS))
    columns = ["elpd", "p", "pareto_k", "influential"]
    people = pd.DataFrame(rows, population.weights.index.rename("id"), columns)
    return Loo(population, people, design)


def _cluster_logliks(design: Design, weighted: np.ndarray) -> np.ndarray:
    """[clusters, draws], centred in strata, and scaled to make up for the centring."""
    deviations = design.deviations(design.totals(weighted.T.astype(float)))
    return deviations * np.sqrt(design.lost_to_centring)[:, None]


def influence(fit: Fit) -> pd.DataFrame:
    """A row for each person, by id, with those who move the posterior most first.

    `elpd` is the log probability of her data given everyone else's, and `p` is how much less that
    is than given her own as well. She is `influential` if the Pareto shape `pareto_k` is too large
    for `elpd` to be relied on. The table names people, so it is as confidential as the data. A fit
    that was loaded without its data has positions in place of ids.
    """
    require_fit(fit, "dc.influence")
    if cause := obstacle(fit):
        raise InputError(f"This fit cannot say who is influential. {cause}")
    loo = leave_one_out(fit)
    table = loo.people.assign(weight=loo.population.weights)
    return table.sort_values(["influential", "p"], ascending=False)


def finding(fit: Fit) -> Finding:
    if cause := obstacle(fit):
        return Finding("LOO", False, "This fit was not cross-validated.", cause)
    loo = leave_one_out(fit)
    elpd, error = loo.total(loo.people["elpd"])
    figure = (
        f"The expected log predictive density is {elpd:.1f} (s.e. {error:.1f}), "
        f"with {loo.total(loo.people['p'])[0]:.1f} effective parameters."
    )
    if not (influential := loo.people["influential"].sum()):
        return Finding("LOO", True, f"{figure} No single {fit._noun.one} drives the fit.")
    return Finding(
        "LOO",
        False,
        f"{figure} It is unreliable for {influential} of {fit._noun.counted(len(loo.people))}, which "
        "each move the posterior a lot.",
        "dc.influence(fit) says who they are. Check their rows for errors, and refit without them "
        "to see what depends on them.",
    )
