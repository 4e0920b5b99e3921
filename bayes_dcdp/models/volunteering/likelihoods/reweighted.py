"""NUTS on equation 24 itself, from one small simulation that is solved again at every step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.models.volunteering.likelihoods import projection
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.particles import Simulation, with_shares
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all


class Reweighted:
    """The simulation at the anchor of `local`."""

    def __init__(self, model: VolunteeringOptions, sample: Sample, local: Linearised) -> None:
        self.sample, self.local, self.line = sample, local, projection.line_of(local)
        anchor, seed = self.line.values(local.anchor), [int(local.seed[0]), 0]
        self.simulation = Simulation(model, sample.rows, anchor, model.reweighted, seed)

    def _logliks(self, x: Any) -> Any:
        params = self.line.values(x, pt)
        logs = self.simulation.reweighted(params)
        return log_sum_first(with_shares(logs, self.sample.rows, params))

    def adjusted(self) -> Linearised:
        """With what gives its likelihood the slope and curvature that the large simulations measured.

        Simulation noise adds curvature, so it is evaluated nearer to the anchor than asked
        (Chandler and Bate, 2007); a quadratic makes up what is then missing.
        """
        local, anchor = self.local, self.local.anchor
        x = pt.tensor(dtype="float64", shape=anchor.shape)
        function = interpret_gradient([x], self._logliks(x).sum())
        slopes = projection.jacobian(local, self.sample, anchor)
        curvature, (value, gradient) = slopes.T @ slopes, function(anchor)

        def bend_along(step: np.ndarray) -> np.ndarray:
            return (function(anchor - step)[1] - function(anchor + step)[1]) / (2 * step.sum())

        # Steps of an s.d. given the other parameters, since the look-ahead has small kinks.
        metric = curvature + np.diag(1 / local.sd**2)
        own = np.array(run_all(bend_along, np.diag(np.diag(metric) ** -0.5)))
        own, metric = (own + own.T) / 2, curvature + np.diag(1e-3 / local.sd**2)
        ratios, axes = linalg.eigh(own, metric)
        shrink = (axes / np.sqrt(np.maximum(np.abs(ratios), 1))) @ axes.T @ metric
        level = local.level - 0.5 * local.gap @ local.gap - value
        return replace(
            local,
            shrink=shrink,
            linear=slopes.T @ local.gap - gradient @ shrink,
            quadratic=curvature - shrink.T @ own @ shrink,
            offset=level,
        )

    def loglik(self, params: Mapping[str, Any]) -> Any:
        """For each woman, once `local` includes the adjustment."""
        local = self.local
        move = self.line.of(params, pt) - local.anchor
        rest = move @ (local.linear - 0.5 * (local.quadratic @ move)) + local.offset
        own = self._logliks(local.anchor + local.shrink @ move)
        return own + rest / len(self.sample.rows)
