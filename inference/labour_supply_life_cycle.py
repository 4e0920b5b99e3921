"""The runs behind docs/labour-supply-life-cycle.md. Only `real_couples` has real data."""

import time
import timeit
import warnings

import numpy as np
import pandas as pd
from common import fitted, flat, real, run

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.models.labour_supply.life_cycle.outside import first_births
from bayes_dcdp.models.labour_supply.life_cycle.solve import LifeCycle
from bayes_dcdp.models.labour_supply.options import FREEABLE
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, SHIFTERS, parameters_of
from bayes_dcdp.models.labour_supply.replication import SURVEYED, selection_study

Model = dc.models.LabourSupply
TRUTH = Model().published()
warnings.simplefilter("ignore", dc.FitWarning)


def papers_moments() -> None:
    """Step 3 alone, on the data column of Table 5."""
    model = Model(steps=3)
    estimate = dc.mle(model, model.moment_table)
    fit = fitted("papers_moments", model, model.moment_table)
    print(dc.compare(fit, estimate).round(5))
    print(model.goodness_of_fit(estimate.params).round(4))
    print(model.responses(estimate.params).round(2))


def profiles() -> None:
    """Figures 2 and 4, at the paper's estimates."""
    for model in (Model(grid="fine"), Model(experience=True)):
        print(model.profiles(model.published())["mean"].unstack("outcome").round(3))


def freeing() -> None:
    """For each held input, the parameters that it could take the place of."""
    for name in FREEABLE:
        model = Model(steps=3, free=[name], experience=name == "depreciation")
        problem, allowed = model.bind(model.moment_table), []
        for other in problem.matching.calibrated[:-1]:
            try:
                problem.matching.check_free(flat({other: model.published()[other]}), set())
                allowed.append(other)
            except dc.InputError:
                continue
        print(name, allowed)


def appendix_g() -> None:
    """With the paper's design, and with cohorts that also differ in the cost of working."""
    costs = {
        f"gap {gap}, cost {cost}": {"offered_gap": gap, "fixed_cost": cost}
        for gap in (0.54, 0.72, 0.9)
        for cost in (234, 936)
    }
    for cohorts in (None, costs):
        data = Model(grid="coarse").simulate_cohorts(TRUTH, SURVEYED, seed=0, cohorts=cohorts)
        print(selection_study(data, Model(), dc).round(3))


def recovery() -> None:
    """Errors in s.e. of what step 3 reads from 20 simulated surveys, and of the births' shares."""
    rows, births = [], []
    for seed in range(20):
        survey = Model().simulate(TRUTH, seed=seed)
        problem = Model(steps=[1, 3], selection=False, trend_degree=1).bind(survey)
        values, table = as_values(problem.parameters, TRUTH), problem.matching.table
        truth = LifeCycle(Model(grid="fine"), SHIFTERS).moments(values).to_numpy()
        residuals, blocks = problem.outside.steps[0].linearised(values)
        inverse = np.linalg.inv(np.hstack(list(blocks.values())))
        husbands = -inverse @ residuals / np.linalg.norm(inverse, axis=1)
        names = [*table["moment"], *flat({name: TRUTH[name] for name in blocks}).index]
        rows.append(pd.Series([*(table["value"] - truth) / table["se"], *husbands], names))
        births.append(first_births(problem.data) - TRUTH["first_births"])
    print(pd.DataFrame(rows).agg(["mean", "std"]).T.round(2))
    print("root mean square error of the births' shares:", np.sqrt(np.mean(np.square(births))))


def real_couples() -> None:
    """With the paper's curvatures, since these data cannot identify θ."""
    data, known = real("cex_couples.csv"), {name: TRUTH[name] for name in CURVATURES}
    estimate = dc.mle(Model(), data, fixed=known)
    print(Model().goodness_of_fit(estimate, draws=2)[["mean", "data", "data_se"]].round(3))
    print(Model().profiles(estimate.params, data).round(3).loc[["participation", "hours"]])
    print(Model().responses(estimate.params).round(2))
    as_in_the_paper = dc.mle(Model(survey_inputs=False), data, fixed=known)
    print(pd.concat([estimate.table, as_in_the_paper.table], axis=1).round(4))
    # The births' sampling error is not carried, so this measures what it would move.
    rng, moments = np.random.default_rng(0), []
    life_cycle, values = estimate.model._life_cycle(estimate.params)
    for _ in range(30):
        copy = data.sample(frac=1, replace=True, random_state=rng, ignore_index=True)
        moments.append(life_cycle.moments(values | {"first_births": first_births(copy)}))
    errors = Model().moments_of(data).set_index("moment")["se"]
    print((pd.DataFrame(moments).std() / errors).dropna().round(2))


def derivative() -> None:
    model = Model(steps=3)
    life_cycle = LifeCycle(model, SHIFTERS)
    values = as_values(parameters_of(model, SHIFTERS), TRUTH)
    cotangent = np.ones((1, len(life_cycle.solve(values).tallies)))
    tasks = {
        "solution": lambda: life_cycle.solve(values).moments,
        "solution and gradient": lambda: life_cycle.solve(values).pull_back(cotangent),
        "solution and Jacobian": lambda: life_cycle.linearised(values),
        "goodness of fit": lambda: model.goodness_of_fit(TRUTH),
        "responses": lambda: model.responses(TRUTH),
        "survey": lambda: model.with_options(steps=None).simulate(TRUTH),
    }
    for name, task in tasks.items():
        seconds = min(timeit.repeat(task, timer=time.process_time, number=1, repeat=3))
        print(f"{name}: {seconds:.2f} s")


def grid_error() -> None:
    """What the finest grid would move each parameter by, in s.d. of step 3 alone."""
    for model in (Model(steps=3), Model(steps=3, experience=True)):
        problem = model.bind(model.moment_table)
        matching, values = problem.matching, as_values(problem.parameters, model.published())
        residuals, slopes = matching.linearised(values)
        response = np.linalg.inv(np.hstack([slopes[name] for name in matching.calibrated]))
        finest = model.with_options(grid="finest").bind(model.moment_table).matching
        own = np.hstack([values[name] for name in matching.calibrated])
        shifts = response @ (finest.misfit(values)(own[None])[0] - residuals)
        print(matching.calibrated, (shifts / np.linalg.norm(response, axis=1)).round(2))


if __name__ == "__main__":
    studies = [papers_moments, profiles, freeing, appendix_g, recovery, real_couples]
    run({study.__name__: study for study in [*studies, derivative, grid_error]})
