"""A later step's parameters, drawn once for each draw of the earlier steps'.

Given the earlier parameters φ, its own θ have the posterior p(θ | φ) ∝ exp(ℓ(θ, φ)) prior(θ). One
draw of θ for each draw of φ gives the cut posterior p(φ) p(θ | φ), in which θ's data never inform φ.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayes_dcdp.errors import Finding

Seed = list[int]  # For `np.random.default_rng`; a draw's own seed adds its row.
ReportProgress = Callable[[int], None]  # Called with each row as it is finished.


@dataclass(frozen=True, kw_only=True)
class StepDraws:
    """The arrays have a row for each draw of φ.

    Attributes:
        thetas: The draws of θ.
        logliks: ℓ(θ, φ) at them.
        diverging: Whether the run of NUTS that gave the draw had a divergence.
        gradients: How many gradients all those runs took.
        log_evidence: log ∫ exp(ℓ(θ, φ)) prior(θ) dθ, up to a constant, if the method gives it.
        findings: The method's checks of its own error.
    """

    thetas: np.ndarray
    logliks: np.ndarray
    diverging: np.ndarray
    gradients: int = 0
    log_evidence: np.ndarray | None = None
    findings: list[Finding] = field(default_factory=list)
