"""What one gradient costs on the real panel, against `np.exp` timed in the same run."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import real

import bayes_dcdp as dc
from bayes_dcdp.inference.likelihood import Likelihood
from bayes_dcdp.inference.space import Space, held_values
from bayes_dcdp.parallel import single_blas_thread


def seconds(function: Callable[[], Any]) -> float:
    function()  # Each is timed with its own data in cache.
    began = time.perf_counter()
    for _ in range(3):
        function()
    return (time.perf_counter() - began) / 3


def main() -> None:
    problem = dc.models.WorkMarriage().bind(real("nlsy79_women.csv"))
    likelihood = Likelihood(problem, Space(problem.parameters, held_values(problem, None, set())))
    states, groups = len(problem.engine.space), problem.engine.group_count
    x = likelihood.space.default_start()[0] + 0.01
    numbers = np.random.default_rng(0).standard_normal(states * groups)
    out = np.empty_like(numbers)
    tasks = [
        lambda: np.exp(numbers, out=out),
        lambda: likelihood.pointwise(x),
        lambda: likelihood(x),
    ]
    with single_blas_thread():
        # Interleaved, so that a busy spell on the machine touches all three alike.
        exp, value, gradient = np.array([[seconds(task) for task in tasks] for _ in range(60)]).T
    print(
        f"{states:,} states × {groups} groups; np.exp takes {np.median(exp) / len(out) * 1e9:.2f} ns an element"
    )
    print(
        f"log-likelihood {np.median(value) * 1e3:.1f} ms; with its gradient {np.median(gradient) * 1e3:.1f} ms"
    )
    print(f"with gradient / np.exp per state and group: {np.median(gradient / exp):.1f}")
    print(f"with gradient / without: {np.median(gradient / value):.1f}")


if __name__ == "__main__":
    main()
