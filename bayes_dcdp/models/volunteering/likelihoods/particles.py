"""Equation 24 from one independent simulation, as numbers or as a PyTensor op."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special, stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.histories import NO_TILES
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.early_years import early_years
from bayes_dcdp.models.volunteering.kernels.guide import pick_entrants
from bayes_dcdp.models.volunteering.kernels.windows import follow_women, pull_back_women
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.ops.kernel_op import KernelOp
from bayes_dcdp.runtime.parallel import run_all
from bayes_dcdp.solvers.lanes import WIDTH

EARLY_YEARS, FOLLOW_WOMEN = KernelOp(early_years), KernelOp(follow_women, pull_back_women)
HISTORIES_A_PARTICLE = 8  # The shared lives of a cell, for each particle of the average woman.
SHOCK_DRAWS = 16
RAMP_A_DEGREE = 4000.0  # The floor's ramp in dollars a child, for each unit of temperature.
_MOST_SHOCK_SETS, _BITS = 1024, 30


@cache
def _sobol_net() -> np.ndarray:
    points = stats.qmc.Sobol(4, rng=0, bits=_BITS).random(SHOCK_DRAWS)
    return (points * 2**_BITS).astype(np.int64)


def _draw_shocks(sets: int, rng: np.random.Generator) -> np.ndarray:
    """[sets, draws, 4, 8]: a Sobol net, with its own digital shift in each set and lane."""
    shifted = _sobol_net()[..., None] ^ rng.integers(2**_BITS, size=(sets, 1, 4, WIDTH))
    return special.ndtri((shifted + 0.5) / 2**_BITS)


def _draw_noise(tiles: int, years: int, sets: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((tiles, years, at.NOISE, WIDTH))
    noise[:, :, at.N_CHOICE] = rng.random((tiles, years, WIDTH))
    noise[:, :, at.N_SHOCKS] = rng.integers(sets, size=(tiles, years, 1))
    return noise


def by_education(rows: np.ndarray) -> list[np.ndarray]:
    """The positions of the women who share their early years."""
    education = rows[:, at.R_EDUCATION]
    return [np.flatnonzero(education == level) for level in np.unique(education)]


def tiles_a_woman(count: int) -> int:
    return histories.tiles_for(-(-count // HISTORIES_A_PARTICLE))


def log_shares(rows: np.ndarray, params: Mapping[str, Any], xp: Any = np) -> Any:
    """[types, women]."""
    return coefficients.log_type_shares(params, rows[:, at.R_EDUCATION], rows[:, at.R_ENTRY], xp)


def density_constants(rows: np.ndarray) -> np.ndarray:
    """What turns the kernel's densities of log wages into densities of wages."""
    return -np.nansum(rows[:, at.R_WAGE : at.R_MARRIED] + 0.5 * np.log(2 * np.pi), axis=1)


def _settings(temperature: float, scored: bool) -> np.ndarray:
    return np.array([temperature, scored, RAMP_A_DEGREE * temperature])


class Particles:
    """Lives that women of one education share until the survey, and each one's continuations.

    They are drawn at `anchor`: `count` lives of each type, and `tiles[i]` × 8 particles for row i.

    Attributes:
        logs, weights, slopes: What `follow_women` gives at the anchor; slopes only if `scored`.
    """

    def __init__(
        self, model: VolunteeringOptions, women: np.ndarray, anchor: Values, count: int,
        tiles: np.ndarray, rng: np.random.Generator, scored: bool = False,
    ) -> None:  # fmt: skip
        education, last_entry = int(women[0, at.R_EDUCATION]), int(women[:, at.R_ENTRY].max())
        self.women, self.first = women, np.r_[0, np.cumsum(tiles)]
        self.cells = slice(at.TYPES * education, at.TYPES * (education + 1))
        self.temperature, self.anchor = model.temperature, anchor
        self.normals = histories.look_ahead_normals(model.look_ahead_draws)
        shared, sets = at.TYPES * histories.tiles_for(count), min(count, _MOST_SHOCK_SETS)
        self.shocks = _draw_shocks(sets, rng)
        self.early_noise = _draw_noise(shared, last_entry + 1, sets, rng)
        self.noise = _draw_noise(self.first[-1], at.WINDOW, sets, rng)

        behaviour = coefficients.behaviour(anchor)[self.cells]
        reporting, settings = coefficients.reporting(anchor), _settings(self.temperature, scored)
        self.lives, scores = early_years(
            behaviour, self.normals, self.shocks, self.early_noise, NO_TILES, settings
        )
        self.shares = np.exp(log_shares(women, anchor))
        (self.picked,) = pick_entrants(
            behaviour, reporting, self.lives, women, self.shares, self.first, rng.random(len(women))
        )
        self.logs, self.weights, self.slopes, self.choices = follow_women(
            behaviour, reporting, self.lives, scores, *self._drawn(), NO_TILES, settings
        )

    def _drawn(self) -> tuple[np.ndarray, ...]:
        return self.normals, self.shocks, self.women, self.first, self.picked, self.noise

    def squared_weights(self) -> np.ndarray:
        """Their sum for each woman, where the weights sum to her likelihood."""
        woman = np.repeat(np.arange(len(self.women)), np.diff(self.first))
        kind = self.picked[:, 0].astype(int) * at.TYPES // (len(self.lives) * WIDTH)
        weights = self.weights * self.shares[kind, woman[:, None]]
        return np.bincount(woman, (weights**2).sum(axis=1))

    def logs_at(self, temperature: float) -> np.ndarray:
        """`logs` from the same choices, reweighted to another temperature."""
        behaviour = coefficients.behaviour(self.anchor)[self.cells]
        reporting, settings = coefficients.reporting(self.anchor), _settings(temperature, False)
        lives, scores = early_years(
            behaviour, self.normals, self.shocks, self.early_noise, self.lives, settings
        )
        return follow_women(
            behaviour, reporting, lives, scores, *self._drawn(), self.choices, settings
        )[0]

    def reweighted(self, params: Mapping[str, Any]) -> Any:
        """`logs` as a tensor: the same choices, solved again and reweighted."""
        behaviour = coefficients.behaviour(params, pt)[self.cells]
        settings = _settings(self.temperature, True)
        # The first op hands its derivatives on in `scores`, and the second applies them.
        lives, scores = EARLY_YEARS(
            disconnected_grad(behaviour), self.normals, self.shocks, self.early_noise, self.lives, settings
        )  # fmt: skip
        reporting = coefficients.reporting(params, pt)
        logs = FOLLOW_WOMEN.result(
            behaviour, reporting, lives, scores, *self._drawn(), self.choices, settings
        )
        return pt.specify_shape(logs, self.logs.shape)


class Simulation:
    """Particles for women of every education, with `count` shared lives a cell."""

    def __init__(
        self, model: VolunteeringOptions, rows: np.ndarray, anchor: Values, count: int, seed: list[int]
    ) -> None:  # fmt: skip
        groups, tiles = by_education(rows), np.full(len(rows), tiles_a_woman(count))

        def draw(k: int) -> Particles:
            rng = np.random.default_rng([*seed, k])
            return Particles(model, rows[groups[k]], anchor, count, tiles[groups[k]], rng)

        self.rows, self.parts = rows, run_all(draw, range(len(groups)))
        self.back = np.argsort(np.concatenate(groups))

    @property
    def logs(self) -> np.ndarray:
        """[types, women] at the anchor, given the type, with densities of log wages."""
        return np.concatenate([part.logs for part in self.parts], axis=1)[:, self.back]

    def logs_at(self, temperature: float) -> np.ndarray:
        return np.hstack([part.logs_at(temperature) for part in self.parts])[:, self.back]

    def reweighted(self, params: Mapping[str, Any]) -> Any:
        logs = pt.concatenate([part.reweighted(params) for part in self.parts], axis=1)
        return logs[:, self.back]


def with_shares(logs: Any, rows: np.ndarray, params: Mapping[str, Any]) -> Any:
    """log P(type, reports), with densities of wages in dollars."""
    return logs + log_shares(rows, params, pt) + density_constants(rows)
