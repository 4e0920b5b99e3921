"""Whether a solver's approximations mattered, by importance weights against a finer one."""

import warnings

import numpy as np
import pandas as pd

from bayes_dcdp.inference.fit import Fit
from bayes_dcdp.models.base import Finding, Problem
from bayes_dcdp.models.parameters import Values, by_element, shapes_of
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.parallel import run_all, single_blas_thread

DRAWS, MAX_SHAPE, MAX_SHIFT, MIN_EFFICIENCY = 200, 0.7, 0.25, 0.5


def _totals(problem: Problem, draws: list[Values]) -> np.ndarray:
    function = interpret_named(shapes_of(problem.parameters), lambda p: [problem.loglik(p).sum()])
    with single_blas_thread():
        return np.array(run_all(lambda values: function(values)[0], draws))


def smoothed_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Pareto-smoothed importance weights that sum to one, and the shape of their tail."""
    from arviz_stats.base import array_stats

    if np.ptp(log_ratios) < 1e-9:
        return np.full(len(log_ratios), 1 / len(log_ratios)), 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        logs, shape = array_stats.psislw(-np.maximum(log_ratios, log_ratios.max() - 700))
    return np.exp(logs) / np.exp(logs).sum(), float(shape)


def numerical_error(fit: Fit) -> Finding:
    if (finer := fit._problem.refined()) is None:
        return Finding(
            "Numerical error",
            True,
            "This fit uses no interpolation or quadrature that could be refined.",
        )
    draws = fit._values(DRAWS)
    log_ratios = np.nan_to_num(_totals(finer, draws) - _totals(fit._problem, draws), nan=-1e6)
    weights, shape = smoothed_weights(log_ratios)
    frame = pd.DataFrame([by_element(finer.parameters, v, True) for v in draws])[
        fit.record["coordinates"]
    ]
    shifts = ((weights @ frame - frame.mean()) / frame.std()).abs()
    efficiency = 1 / (len(weights) * (weights**2).sum())
    verdict = (
        f"A finer solver changes the log-likelihood by {log_ratios.mean():.2g} ± {log_ratios.std():.2g} "
        f"over {len(draws)} draws. Reweighting (Pareto shape {shape:.2f}, efficiency {efficiency:.0%}) "
        f"moves the means by at most {shifts.max():.2f} s.d. ({shifts.idxmax()})."
    )
    # Nearly equal weights are safe whatever shape is fitted to their tail.
    if (
        (shape <= MAX_SHAPE or efficiency > 0.95)
        and shifts.max() <= MAX_SHIFT
        and efficiency >= MIN_EFFICIENCY
    ):
        return Finding("Numerical error", True, verdict)
    return Finding(
        "Numerical error",
        False,
        verdict,
        "The approximation matters. Refit with the model's finer options.",
    )
