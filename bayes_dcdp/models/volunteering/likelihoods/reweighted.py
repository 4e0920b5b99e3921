"""NUTS on equation 24 itself, from one small simulation that is solved again at every step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.models.volunteering.likelihoods import projection
from bayes_dcdp.models.volunteering.likelihoods.particles import Simulation, with_shares
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all


class Reweighted:
    """The simulation at the anchor of `arrays`."""

    def __init__(
        self, model: VolunteeringOptions, sample: Sample, arrays: Mapping[str, np.ndarray]
    ) -> None:
        self.sample, self.arrays, self.line = sample, arrays, projection.line_of(arrays)
        anchor, seed = self.line.values(arrays["anchor"]), [int(arrays["seed"][0]), 0]
        self.simulation = Simulation(model, sample.rows, anchor, model.reweighted, seed)

    def _logliks(self, x: Any) -> Any:
        params = self.line.values(x, pt)
        logs = self.simulation.reweighted(params)
        return log_sum_first(with_shares(logs, self.sample.rows, params))

    def adjustment(self) -> Arrays:
        """What gives its likelihood the slope and curvature that the large simulations measured.

        Simulation noise adds curvature, so it is evaluated nearer to the anchor than asked
        (Chandler and Bate, 2007); a quadratic makes up what is then missing.
        """
        arrays, anchor = self.arrays, self.arrays["anchor"]
        x = pt.tensor(dtype="float64", shape=anchor.shape)
        function = interpret_gradient([x], self._logliks(x).sum())
        slopes = projection.jacobian(arrays, self.sample, anchor)
        curvature, (value, gradient) = slopes.T @ slopes, function(anchor)

        def bend_along(step: np.ndarray) -> np.ndarray:
            return (function(anchor - step)[1] - function(anchor + step)[1]) / (2 * step.sum())

        # Steps of an s.d. given the other parameters, since the look-ahead has small kinks.
        metric = curvature + np.diag(1 / arrays["sd"] ** 2)
        own = np.array(run_all(bend_along, np.diag(np.diag(metric) ** -0.5)))
        own, metric = (own + own.T) / 2, curvature + np.diag(1e-3 / arrays["sd"] ** 2)
        ratios, axes = linalg.eigh(own, metric)
        shrink = (axes / np.sqrt(np.maximum(np.abs(ratios), 1))) @ axes.T @ metric
        level = arrays["level"] - 0.5 * arrays["gap"] @ arrays["gap"] - value
        return {
            "shrink": shrink, "tilt": slopes.T @ arrays["gap"] - gradient @ shrink,
            "bend": curvature - shrink.T @ own @ shrink, "offset": level,
        }  # fmt: skip

    def loglik(self, params: Mapping[str, Any]) -> Any:
        """For each woman, once `arrays` include the adjustment."""
        arrays = self.arrays
        move = self.line.of(params, pt) - arrays["anchor"]
        rest = move @ (arrays["tilt"] - 0.5 * (arrays["bend"] @ move)) + arrays["offset"]
        own = self._logliks(arrays["anchor"] + arrays["shrink"] @ move)
        return own + rest / len(self.sample.rows)
