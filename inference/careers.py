"""The runs behind the figures in the card of `careers`.

`jax` needs the `benchmark` extra. `logliks` needs the real data.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import CASES, RESULTS, flat, real, run

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space

Model, SAMPLE = dc.models.Careers, "keane_wolpin_1997.csv"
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

    model, data = Model(version="1994-3"), dc.read(CASES / "keane_wolpin/data.csv")
    expected = pd.read_csv(CASES / "keane_wolpin/expected.csv")["loglik"].to_numpy()
    for nodes in 2 ** np.arange(5, 13):
        likelihood = _likelihood(model.with_options(nodes=nodes), data)
        x = likelihood.space.unconstrain(flat(model.published()).to_dict())
        error = np.abs(likelihood.pointwise(x) - expected).max()
        value, ours = (_seconds(partial(task, x)) for task in (likelihood.pointwise, likelihood))
        print(
            f"Ours, {nodes} nodes, error {error:.3f}: {ours:.3f} s, {ours / value:.1f} likelihoods"
        )
        if error < ACCURACY:
            break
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


def logliks() -> None:
    """Under the full solution, at the MLE that the card's command found and at the paper's values."""
    summary = RESULTS / "careers" / "summary.csv"
    if not summary.exists():
        sys.exit(f"Run the card's `bayes-dcdp fit careers` first, with --out {summary.parent}.")
    paper = flat(Model().published())
    mle = pd.read_csv(summary, index_col="parameter")["mle"].reindex(paper.index).dropna()
    for name, params in {"MLE": mle, "paper": paper}.items():
        print(f"At the {name}'s values: {Model().loglik(params.to_dict(), real(SAMPLE)).sum():.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({study.__name__: study for study in (jax, logliks)})
