"""`dc.calibrate`: simulation-based calibration, and recovery of known parameters."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.core.printing import percent, table_text
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.inference.classical.mle import estimate_problem
from bayes_dcdp.inference.posterior import labels
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.provenance import portable_options, versions
from bayes_dcdp.inference.sampling import convergence
from bayes_dcdp.inference.sampling.settings import TARGET_ACCEPT, Settings
from bayes_dcdp.inference.sampling.until_converged import sample_until_converged
from bayes_dcdp.results.sample import with_stand_in
from bayes_dcdp.runtime.parallel import run_reporting, single_blas_thread
from bayes_dcdp.runtime.process import Task
from bayes_dcdp.runtime.progress import Progress
from bayes_dcdp.runtime.settings import entry_point

LEVEL = 0.01  # Of the test over all parameters together.


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """`replications` has a row for each replication and parameter."""

    replications: pd.DataFrame
    record: dict[str, Any]

    def summary(self) -> pd.DataFrame:
        """Coverage of 90% intervals, posterior and Wald, and errors of the two estimates.

        A replication whose MLE has no standard error counts as not covered. `p_value` tests that
        ranks are uniform or, in a recovery study, that coverage is not below 90%.
        """
        table = self.replications.assign(
            covered=lambda t: t["truth"].between(t["q05"], t["q95"]),
            mle_covered=lambda t: (t["mle"] - t["truth"]).abs() <= 1.645 * t["mle_se"],
            error=lambda t: t["mean"] - t["truth"],
            mle_error=lambda t: t["mle"] - t["truth"],
        )

        def row(part: pd.DataFrame) -> pd.Series:
            if self.record["recovery"]:
                test = stats.binomtest(
                    int(part["covered"].sum()), len(part), 0.9, alternative="less"
                )
            else:
                test = stats.cramervonmises(part["rank"], "uniform") if len(part) > 1 else None
            return pd.Series(
                {
                    "coverage": part["covered"].mean(),
                    "mle_coverage": part["mle_covered"].mean(),
                    "mle_without_se": part["mle_se"].isna().mean(),
                    "bias": part["error"].mean(),
                    "rmse": (part["error"] ** 2).mean() ** 0.5,
                    "mle_rmse": (part["mle_error"] ** 2).mean() ** 0.5,
                    "p_value": np.nan if test is None else test.pvalue,
                }
            )

        return table.groupby("parameter", sort=False).apply(row)

    @property
    def _unmixed(self) -> pd.Series:
        """By replication. Their chains are short on purpose, so the bar is lower than a fit's."""
        return self.replications.groupby("replication")["r_hat"].max() > 1.1

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.1 in nine replications of ten."""
        return bool(self._unmixed.mean() <= 0.1)

    @property
    def finding(self) -> Finding:
        table, failures = self.summary(), self.record["failures"]
        count = self.replications["replication"].nunique()
        slow = self._unmixed.sum()
        coverage = percent(table["coverage"].mean())
        figure = (
            f"over {count} simulated samples, 90% intervals cover {coverage} of "
            f"the time; {slow} had R-hat over 1.1 and {len(failures)} more could not be fitted."
        )
        faulty = list(table.index[table["p_value"] < LEVEL / len(table)])
        if not faulty and len(failures) <= 0.05 * count:
            return Finding("Calibration", True, f"No sign of miscalibration: {figure}")
        remedy = (
            "Before relying on these intervals, check convergence, the priors and the simulator."
        )
        return Finding(
            "Calibration",
            False,
            f"Miscalibrated in {', '.join(faulty) or 'its failures'}: {figure}",
            remedy,
        )

    def __repr__(self) -> str:
        return f"{table_text(self.summary())}\n{self.finding}"


def _replication(
    template: Posterior, priors: Any, truth: Any, settings: Settings, index: int, *_: Any
) -> pd.DataFrame | str:
    rng, space = np.random.default_rng([settings.seed, index]), template.space
    x = template.priors.draw(50, rng)[0] if truth is None else truth
    try:
        problem = template.problem.model.bind(
            template.problem.replicate(template.likelihood.values(x), rng)
        )
        prior_set = PriorSet(problem, priors, space.fixed)
        problem = with_stand_in(problem, prior_set, replace(settings, seed=settings.seed + index))
        posterior = Posterior(problem, prior_set)
        settings = replace(settings, seed=int(rng.integers(2**31)))
        sampled = sample_until_converged(posterior, posterior.priors.draw(1000, rng), settings)
        estimate = estimate_problem(problem, space.fixed, starts=1)
    except InputError as error:
        return str(error)
    draws = posterior.likelihood.dataset(sampled.x)
    frame = labels.to_frame(draws)
    true = pd.Series(template.likelihood.reported(x), template.likelihood.reported_names)
    table = (
        labels.intervals(frame)
        .join(convergence.ess_and_r_hat(draws))
        .join(estimate.table[["mle", "mle_se"]])
    )
    table = table.assign(truth=true, rank=frame.lt(true).mean(), replication=index)
    return table.loc[space.free].rename_axis("parameter").reset_index()


def _run(task: Task, count: int, executor: Any, status: Progress) -> list[pd.DataFrame | str]:
    results = {}
    with status.bar(count) as bar, single_blas_thread():

        def receive(index: int, result: pd.DataFrame | str) -> None:
            results[index] = result
            bar(index, 1)

        run_reporting(task, range(count), receive, executor)
    return [results[index] for index in range(count)]


@entry_point
def calibrate(
    model: Model,
    data: pd.DataFrame,
    *,
    truth: Mapping[str, Any] | None = None,
    priors: Any = None,
    fixed: Mapping[str, Any] | None = None,
    replications: int = 100,
    draws: int = 200,
    tune: int = 100,
    chains: int = 2,
    target_accept: float = TARGET_ACCEPT,
    seed: int = 0,
    progress: bool = True,
    executor: Any = None,
) -> Calibration:
    """Simulate the people in `data` many times over, fit each copy, and see where the truth falls.

    Without `truth` each copy's parameters are drawn from the priors, without neutral widening,
    and the truth's rank must be uniform. With it, this is a recovery study of the default fit.
    The other arguments are those of `dc.sample`; replications run in local processes by default.
    """
    began = time.perf_counter()
    # Ranks are uniform only under the very prior that the truth came from.
    settings = Settings(
        draws=draws, tune=tune, chains=chains, seed=seed, target_accept=target_accept,
        neutral=truth is not None,
    )  # fmt: skip
    check_count("replications", replications)
    problem = bind_for_estimation(model, data, None)
    if isinstance(problem, EstimatedInSteps):
        raise InputError(
            "A model that is estimated in steps has no one likelihood to calibrate. Fit several "
            "samples from model.simulate instead."
        )
    template, x = Posterior(problem, PriorSet(problem, priors, fixed)), None
    if truth is not None:
        values = as_values(problem.parameters, {**truth, **template.space.fixed})
        x = template.space.unconstrain(by_element(problem.parameters, values, True))
        if not np.isfinite(x).all():
            name = template.space.names[int(np.isfinite(x).argmin())]
            raise InputError(
                f"The true {name} is on or beyond the edge of its prior. Fix it, or move it."
            )
    task = partial(_replication, template, priors, x, settings)
    results = _run(task, replications, executor, Progress(progress))
    tables = [result for result in results if not isinstance(result, str)]
    failures = [result for result in results if isinstance(result, str)]
    if not tables:
        raise InputError(f"No simulated sample could be fitted. {failures[0]}")
    record = {
        "model": model.name,
        "options": portable_options(model),
        "recovery": truth is not None,
        "priors": template.priors.describe(),
        "fixed": template.space.fixed,
        **settings.record(),
        "failures": failures,
        "seconds": time.perf_counter() - began,
        "versions": versions(),
    }
    return Calibration(pd.concat(tables, ignore_index=True), record)
