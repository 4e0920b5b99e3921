"""The runs behind the figures in the card of `careers`.

`jax` needs the `benchmark` extra. `sample` and `solvers` need the real data.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import CASES, fitted, flat, real, run

import bayes_dcdp as dc
from bayes_dcdp.inference.target.likelihood import Likelihood
from bayes_dcdp.inference.target.space import Space

ACCURACY = 0.1  # In each person's log-likelihood.


def _seconds(task: Callable[[], Any]) -> float:
    """The least of three, in CPU time."""
    times = []
    for _ in range(3):
        began = time.process_time()
        task()
        times.append(time.process_time() - began)
    return min(times)


def _likelihood(model: Any, data: pd.DataFrame) -> Likelihood:
    problem = model.bind(data)
    return Likelihood(problem, Space(problem.parameters, {}))


def jax() -> None:
    """Each with the fewest nodes, as a power of two, that reach the accuracy."""
    import jax as peer
    from peer_jax_careers import make_loglik

    model, data = dc.models.Careers(version="1994-3"), dc.read(CASES / "keane_wolpin/data.csv")
    expected = pd.read_csv(CASES / "keane_wolpin/expected.csv")["loglik"].to_numpy()
    for nodes in 2 ** np.arange(5, 13):
        likelihood = _likelihood(model.with_options(nodes=nodes), data)
        x = likelihood.space.unconstrain(flat(model.published()).to_dict())
        if (error := np.abs(likelihood.pointwise(x) - expected).max()) < ACCURACY:
            break
    value, ours = (_seconds(partial(task, x)) for task in (likelihood.pointwise, likelihood))
    print(f"Ours, {nodes} nodes, error {error:.3f}: {ours:.3f} s, {ours / value:.1f} likelihoods")
    values = likelihood.values(x)
    for points in 2 ** np.arange(6, 13):
        error = np.abs(peer.jit(make_loglik(data, points, False))(values) - expected).max()
        if error < ACCURACY:
            break
    for recompute in (False, True):
        loglik = make_loglik(data, points, recompute)
        function = peer.jit(peer.value_and_grad(lambda p, f=loglik: f(p).sum()))
        theirs = _seconds(lambda f=function: peer.block_until_ready(f(values)))
        print(
            f"JAX, {points} points, error {error:.3f}, recompute={recompute}: {theirs:.2f} s, "
            f"{theirs / ours:.1f} times ours"
        )
    print(f"Slopes in school: {function(values)[1]['school']:.3g} and ours", end=" ")
    print(f"{likelihood(x)[1][likelihood.space.names.index('school')]:.3g}")


def _real_fit() -> Any:
    return fitted("careers", dc.models.Careers(), real("keane_wolpin_1997.csv"))


def sample() -> None:
    fit = _real_fit()
    print(dc.compare(fit, dc.mle(fit.model, fit.data)), dc.check(fit)["verdict"], sep="\n")
    print(fit.counterfactual("tuition_subsidy"))


def solvers() -> None:
    """How far each solver's error in the gradient would move the posterior, in its s.d."""
    fit = _real_fit()
    full = _likelihood(fit.model.with_options(knots="all", nodes=1024), fit.data)
    draws = np.array([full.space.unconstrain(flat(draw).to_dict()) for draw in fit.draws(2000)])
    x, covariance = draws.mean(axis=0), np.cov(draws.T)
    slope = full(x)[1]
    for knots, nodes in [("coarse", 32), ("coarse", 256), ("fine", 32), ("fine", 256)]:
        likelihood = _likelihood(fit.model.with_options(knots=knots, nodes=nodes), fit.data)
        shift = np.abs(covariance @ (likelihood(x)[1] - slope)) / np.sqrt(np.diag(covariance))
        print(
            f"{knots}, {nodes} nodes: {_seconds(partial(likelihood, x)):.2f} s a gradient, "
            f"{shift.max():.2f} s.d. ({full.space.names[shift.argmax()]})"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({study.__name__: study for study in (jax, sample, solvers)})
