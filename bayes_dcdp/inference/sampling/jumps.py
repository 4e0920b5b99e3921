"""Whether the posterior has jumps that its gradient does not see.

NUTS meets them by shrinking its steps to nothing, and would take hours to report that it had failed.
"""

import numpy as np

from bayes_dcdp.core.abilities import hints_of
from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.inference.sampling.standardised import Standardised, prepared

_PROBES, _STEP = 40, 0.25  # In standard coordinates.
_HARMLESS = 0.1  # Log points over one step.


def unexplained_change(objective: Objective, size: int) -> float:
    """The upper quartile, over short steps, of the change that the gradients at their ends miss."""
    rng, missed = np.random.default_rng(0), []
    for start, direction in rng.standard_normal((_PROBES, 2, size)):
        step = _STEP * direction / np.linalg.norm(direction)
        (before, slope), (after, later_slope) = objective(start), objective(start + step)
        if np.isfinite(before + after):
            missed.append(abs(after - before - (slope + later_slope) @ step / 2))
    return float(np.quantile(missed, 0.75)) if missed else 0.0


def find_jumps(target: Standardised) -> list[Finding]:
    remedy = hints_of(target.posterior.problem).remedy_for_jumps
    if not remedy:
        return []
    objective = prepared(Standardised.objective, target)
    missed = unexplained_change(objective, target.posterior.space.size)
    if missed <= _HARMLESS:
        return []
    verdict = (
        f"The likelihood has jumps that its gradient does not see, of {missed:.2g} log points or more "
        f"in a quarter of steps of {_STEP} s.d. The chains take short trajectories and are not "
        "extended, and intervals may be far too narrow. Do not rely on the MLE or its standard errors."
    )
    return [Finding("Jumps", False, verdict, remedy)]
