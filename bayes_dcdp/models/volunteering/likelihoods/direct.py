"""Equation 24 as an op, from one simulation that is solved again and reweighted at every call."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_dcdp.core.mixture import log_sum_first
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.particles import Particles
from bayes_dcdp.models.volunteering.likelihoods.scores import share_out, tiles_a_woman
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.ops.evaluate import interpret_gradient
from bayes_dcdp.runtime.parallel import run_all


def with_shares(given_type: Any, sample: Sample, params: Mapping[str, Any]) -> Any:
    """log P(type, reports) as [types, women], with densities of wages in dollars."""
    log_shares = coefficients.log_type_shares(params, sample.education, sample.entry, pt)
    return given_type + log_shares + sample.log_density_constants


class Direct:
    """Particles for women of every education, drawn at `anchor` with so many `lives` a cell."""

    def __init__(
        self, sample: Sample, anchor: Values, temperature: float, look_ahead_draws: int, lives: int,
        variances: np.ndarray, seed: int,
    ) -> None:  # fmt: skip
        groups, tiles = sample.by_education(), share_out(variances, tiles_a_woman(lives))

        def draw(k: int) -> Particles:
            women, rng = groups[k], np.random.default_rng([seed, 5, k])
            return Particles(
                sample[women], anchor, temperature, look_ahead_draws, lives, tiles[women], rng,
                precision=np.float64, scored=False,
            )  # fmt: skip

        self.sample, self.parts = sample, run_all(draw, range(len(groups)))
        self.order = np.argsort(np.concatenate(groups))

    @property
    def at_anchor(self) -> np.ndarray:
        """log P(reports | type) as [types, women], with densities of log wages."""
        return np.log(np.hstack([part.simulated.likelihood for part in self.parts]))[:, self.order]

    def given_type(self, params: Mapping[str, Any]) -> Any:
        """The same at any values, as a tensor."""
        return pt.concatenate([part.log_tensor(params) for part in self.parts], axis=1)[
            :, self.order
        ]

    def loglik(self, params: Mapping[str, Any]) -> Any:
        return log_sum_first(with_shares(self.given_type(params), self.sample, params))


class Adjusted:
    """The op, plus the linear term that gives it the pooled simulations' value and slope at their anchor.

    That takes out most of a small simulation's noise, and the smoothing's bias. The curvature, and
    every departure from a normal shape, are the op's own.
    """

    def __init__(
        self, sample: Sample, local: Linearised, look_ahead_draws: int, lives: int
    ) -> None:
        self.local, anchor = local, local.anchor_values
        self.direct = Direct(
            sample,
            anchor,
            float(local.temperature),
            look_ahead_draws,
            lives,
            local.variances,
            local.seed[0],
        )
        natural = pt.tensor(dtype="float64", shape=local.base.shape)
        function = interpret_gradient(
            [natural], self.direct.loglik(coefficients.by_name(natural)).sum()
        )
        value, gradient = function(coefficients.flat(anchor))
        self.linear = local.total_score - gradient @ local.line.jacobian(
            coefficients.flat, local.anchor
        )
        self.offset = local.logliks.sum() - value

    def loglik(self, params: Mapping[str, Any]) -> Any:
        """For each woman."""
        adjustment = self.offset + self.local.move(params, pt) @ self.linear
        return self.direct.loglik(params) + adjustment / len(self.direct.sample)
