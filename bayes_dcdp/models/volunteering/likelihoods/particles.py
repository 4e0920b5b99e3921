"""Equation 24 from one simulation of the women of one education, as numbers or as a tensor."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special, stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.kernels import equation_24
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.chain_rule import pull_back, with_gradient
from bayes_dcdp.models.volunteering.kernels.vectors import WIDTH
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.ops.kernel_op import KernelOp

EQUATION_24, WITH_GRADIENT = KernelOp(equation_24.in_float64), KernelOp(with_gradient, pull_back)
SHOCK_DRAWS = 16
_SHOCK_SETS, _BITS = 64, 30


class Draws(NamedTuple):
    """The kernel's fixed inputs. Sixteen lives or particles, its lanes, make a tile."""

    normals: np.ndarray  # [S, 7], for the look-ahead.
    shocks: np.ndarray  # [sets, draws, 4, lanes], of which each year of each tile uses one set.
    early_noise: np.ndarray  # [tiles of lives, ages, `equation_24.NOISE`, lanes], by type in turn.
    noise: np.ndarray  # The same for the tiles of particles and their five years.
    answers: np.ndarray
    entry: np.ndarray
    shares: np.ndarray  # [women, types], at the anchor.
    first: np.ndarray  # Woman i has the tiles from first[i] to first[i + 1].


class Record(NamedTuple):
    """What was drawn at the anchor."""

    early_choices: np.ndarray  # [tiles, ages, 2, lanes]: a code, and its log probability.
    picks: np.ndarray  # [particles, 2]: a life, and the log of how often it is picked on average.
    choices: np.ndarray  # As the early ones.


class Simulated(NamedTuple):
    likelihood: np.ndarray  # [types, women], given the type, with densities of log wages.
    squares: np.ndarray  # [women]: of the particles' weights, times their types' shares.
    gradient: np.ndarray  # [types, women, coefficients], of the likelihood itself.


@cache
def _sobol_net() -> np.ndarray:
    points = stats.qmc.Sobol(4, rng=0, bits=_BITS).random(SHOCK_DRAWS)
    return (points * 2**_BITS).astype(np.int64)


def _draw_shocks(rng: np.random.Generator) -> np.ndarray:
    """A Sobol net, with its own digital shift in each set and lane."""
    shifted = _sobol_net()[..., None] ^ rng.integers(2**_BITS, size=(_SHOCK_SETS, 1, 4, WIDTH))
    return special.ndtri((shifted + 0.5) / 2**_BITS)


def _draw_noise(tiles: int, years: int, precision: type, rng: np.random.Generator) -> np.ndarray:
    noise = rng.random((tiles, years, equation_24.NOISE, WIDTH), np.float32)
    for row in (equation_24.EFFECT, equation_24.INNOVATION):
        noise[:, :, row] = rng.standard_normal((tiles, years, WIDTH), np.float32)
    noise[:, :, equation_24.SHOCK_SET] *= _SHOCK_SETS
    return noise.astype(precision, copy=False)


class Particles:
    """Drawn at `anchor`: so many `lives` of each type, and 16 × `tiles[i]` particles for woman i.

    The search draws them in single precision, which is nearly three times as fast. A tensor needs double.
    """

    def __init__(
        self, women: Sample, anchor: Values, temperature: float, look_ahead_draws: int, lives: int,
        tiles: np.ndarray, rng: np.random.Generator, precision: type = np.float32, scored: bool = True,
    ) -> None:  # fmt: skip
        education, ages = women.education[0], women.entry.max() + at.WINDOW
        self.cells = slice(at.TYPES * education, at.TYPES * (education + 1))
        self.anchor, self.temperature, self.precision = anchor, temperature, precision
        shared, first = at.TYPES * histories.tiles_for(lives), np.r_[0, np.cumsum(tiles)]
        self.draws = Draws(
            normals=histories.look_ahead_normals(look_ahead_draws),
            shocks=_draw_shocks(rng).astype(precision),
            early_noise=_draw_noise(shared, ages, precision, rng),
            noise=_draw_noise(first[-1], at.WINDOW, precision, rng),
            answers=women.answers,
            entry=women.entry,
            shares=np.exp(coefficients.log_type_shares(anchor, women.education, women.entry)).T,
            first=first,
        )
        blank = Record(
            early_choices=np.zeros((shared, ages, 2, WIDTH), precision),
            picks=np.zeros((first[-1] * WIDTH, 2)),
            choices=np.zeros((first[-1], at.WINDOW, 2, WIDTH), precision),
        )
        self.simulated, self.record = self._run(anchor, temperature, blank, False, scored)

    def _settings(self, temperature: float) -> np.ndarray:
        return coefficients.settings(self.anchor, temperature)[self.cells]

    def _run(
        self, values: Values, temperature: float, record: Record, repeats: bool, scored: bool
    ) -> tuple[Simulated, Record]:
        coefficients.validate(values)
        table = np.hstack([coefficients.by_cell(values)[self.cells], self._settings(temperature)])
        kernel = equation_24.in_float32 if self.precision is np.float32 else equation_24.in_float64
        results = kernel(table, *self.draws, *record, [repeats, scored])
        return Simulated(*results[:3]), Record(*results[3:])

    def again(self, values: Values, temperature: float, scored: bool = False) -> Simulated:
        """The same choices, solved again and reweighted."""
        return self._run(values, temperature, self.record, True, scored)[0]

    def log_tensor(self, params: Mapping[str, Any]) -> Any:
        """The log of `again`'s likelihood, whose gradient one run of the kernel gives with it."""
        own = coefficients.by_cell(params, pt)[self.cells]
        table = pt.concatenate([disconnected_grad(own), self._settings(self.temperature)], axis=1)
        results = EQUATION_24(table, *self.draws, *self.record, np.ones(2, np.int32))
        likelihood = WITH_GRADIENT.result(own, results[0], results[2])
        return pt.log(pt.specify_shape(likelihood, self.simulated.likelihood.shape))
