"""The runs behind the figures in the card of `careers`.

`jax` needs the `benchmark` extra. `mode` and `mle` need the real data.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import CASES, flat, real, run, timed

import bayes_dcdp as dc
from bayes_dcdp.inference.target import optimise
from bayes_dcdp.inference.target.likelihood import Likelihood
from bayes_dcdp.inference.target.posterior import Posterior
from bayes_dcdp.inference.target.prior_set import PriorSet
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


def _shift(names: list[str], covariance: np.ndarray, error: np.ndarray) -> str:
    """How far an error in the gradient would move the mode, in posterior s.d."""
    shift = np.abs(covariance @ error) / np.sqrt(np.diag(covariance))
    return f"{shift.max():.1f} s.d. ({names[shift.argmax()]})"


def mode() -> None:
    """The real sample's posterior mode, and each solver's error there."""
    model, data = dc.models.Careers(), real("keane_wolpin_1997.csv")
    problem = model.bind(data)
    posterior = Posterior(problem, PriorSet(problem, None, None))
    likelihood, space = posterior.likelihood, posterior.space
    top = optimise.maximise(posterior.objective(), *space.default_start(), 1e-2)
    values = likelihood.values(top.x)
    loadings = optimise.slopes(likelihood.reported, top.x, optimise.axes_of(top.precision), 1e-4)
    table = pd.DataFrame({"mode": likelihood.reported(top.x)}, likelihood.reported_names)
    table = table.assign(sd=np.linalg.norm(loadings, axis=1), paper=flat(model.published()))
    print(table.round(4), f"{likelihood.gradients} gradients", sep="\n", flush=True)

    # Each solver's coordinates are the posterior's, which the prior's support may narrow.
    full = Likelihood(model.exact().bind(data), space)
    (exact, slope), covariance = full(top.x), np.linalg.inv(top.precision)
    paper = space.unconstrain(flat(model.published()).to_dict())
    print(f"In full {exact:.1f}; at the paper's estimates {full.pointwise(paper).sum():.1f}")
    del full
    for knots, nodes in [
        ("coarse", 32),
        ("medium", 32),
        ("medium", 128),
        ("fine", 32),
        ("fine", 256),
    ]:
        other = Likelihood(model.with_options(knots=knots, nodes=nodes).bind(data), space)
        value, gradient = other(top.x)
        print(
            f"{knots}, {nodes} nodes: {_seconds(partial(other, top.x)):.2f} s a gradient, "
            f"{value - exact:+.1f}, {_shift(space.names, covariance, gradient - slope)}",
            flush=True,
        )

    people = pd.concat([problem.people] * 20).assign(id=lambda men: np.arange(len(men)))
    for subsidy in (0, 2000):
        changed = values | {"college": values["college"] - subsidy}
        lives = model.simulate(changed, people=people, periods=11, seed=0)
        print(
            f"${subsidy}: {lives.query('age == 26')['schooling'].mean():.2f} years of school at 26"
        )


def mle() -> None:
    with timed("MLE"):
        estimate = dc.mle(dc.models.Careers(), real("keane_wolpin_1997.csv"), starts=1)
    print(estimate.table.round(4), estimate.loglik, *estimate.warnings, sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({study.__name__: study for study in (jax, mode, mle)})
