"""The runs behind the figures in the card of `entry`. `clubs` and `patience` need the real data."""

import time
from typing import Any

import numpy as np
import pandas as pd
from common import flat, report_coverage, run, timed

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.models.entry import published
from bayes_dcdp.models.entry.replication import duopoly

HELD = {"discount": 0.95}


def _timed_fit(label: str, model: Any, data: pd.DataFrame, values: Any) -> Any:
    problem = model.bind(data)
    likelihood = Likelihood(problem, Space(problem.parameters, HELD))
    x, times = likelihood.space.unconstrain(flat(values).to_dict()), []
    for task in 50 * [likelihood.pointwise, likelihood]:
        began = time.process_time()
        task(x)
        times.append(time.process_time() - began)
    value, gradient = np.median(times[::2]), np.median(times[1::2])
    print(f"{label}: a gradient takes {1e3 * gradient:.2f} ms, {gradient / value:.2f} likelihoods")
    with timed(label):
        fit = dc.sample(model, data, fixed=HELD, seed=1, progress=False)
    print(fit, f"{fit.record['gradients']:,} gradients", sep="\n")
    return fit


def clubs() -> None:
    model, data = dc.models.Entry(), dc.datasets.load("wholesale_clubs")
    fit = _timed_fit("Wholesale clubs", model, data, model.published())
    methods = ["full", "npl", "hotz_miller"]
    columns = {method: dc.mle(model, data, fixed=HELD, method=method) for method in methods}
    print(dc.table({"posterior": fit, **columns}, digits=4))
    print(fit.counterfactual("no_rivalry").iloc[0].round(4))


def patience() -> None:
    with timed("Free discount"):
        fit = dc.sample(dc.models.Entry(), dc.datasets.load("wholesale_clubs"), seed=1)
    print(fit, dc.check(fit), sep="\n")


def five_firms() -> None:
    model = dc.models.Entry(firms=published.FIVE_FIRMS, size_moves=published.FIVE_SIZES)
    truth = published.FIVE_FIRM_VALUES | {"entry_cost": 1.0, "rivalry": 1.0}
    truth["fixed_profit"] = pd.Series(truth["fixed_profit"], model.firms)
    data = model.simulate(truth, 400, seed=0)
    report_coverage(_timed_fit("Five firms", model, data, truth), truth)


def games() -> None:
    """For the benchmark."""
    clubs()
    five_firms()


def unstable() -> None:
    """Simulated from the duopoly's equilibrium (ii)."""
    game, held = duopoly(), {"scrap": 0.1, "discount": 0.9}
    played = game.equilibria(published.DUOPOLY).query("equilibrium == 2")
    data = game.simulate(published.DUOPOLY, 400, seed=0, periods=25, equilibrium=played)
    columns = {m: dc.mle(game, data, fixed=held, method=m) for m in ("full", "npl", "hotz_miller")}
    print(dc.table({"posterior": dc.sample(game, data, fixed=held, seed=1), **columns}))


if __name__ == "__main__":
    run({study.__name__: study for study in (clubs, patience, five_firms, unstable)})
