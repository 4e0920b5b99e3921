"""Whether a solver's approximations mattered, by importance weights against a finer one."""

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import finer_of
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.sampling.importance import reliability, smoothed_weights
from bayes_dcdp.results.fit import Fit

DRAWS, MAX_SHIFT = 200, 0.25


def numerical_error(fit: Fit) -> Finding:
    finer = finer_of(fit._problem)
    if finer is None:
        verdict = "This fit uses no interpolation or quadrature that could be refined."
        return Finding("Numerical error", True, verdict)
    draws = fit._values(DRAWS)
    log_ratios = np.nan_to_num(
        finer.total_logliks(draws) - fit._problem.total_logliks(draws), nan=-1e6
    )
    weights, shape = smoothed_weights(log_ratios)
    frame = pd.DataFrame([by_element(finer.parameters, v, True) for v in draws])[
        fit.record["coordinates"]
    ]
    shifts = ((weights @ frame - frame.mean()) / frame.std()).abs()
    reliable, figures = reliability(weights, shape)
    verdict = (
        f"A finer solver changes the log-likelihood by {log_ratios.mean():.2g} ± {log_ratios.std():.2g} "
        f"over {len(draws)} draws. Reweighting ({figures}) "
        f"moves the means by at most {shifts.max():.2f} s.d. ({shifts.idxmax()})."
    )
    if reliable and shifts.max() <= MAX_SHIFT:
        return Finding("Numerical error", True, verdict)
    remedy = (
        "The approximation matters away from the mode, where it was judged. Refit with the "
        "model's finer options."
    )
    return Finding("Numerical error", False, verdict, remedy)
