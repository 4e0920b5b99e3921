"""Drawing histories, and the reports that a survey would get from them."""

from functools import cache

import numpy as np
from scipy import special, stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.lives import EFFECT, TRANSITORY, live
from bayes_dcdp.models.volunteering.kernels.reports import ITEMS, report
from bayes_dcdp.solvers.lanes import WIDTH

HARD = 1e-9  # The temperature at which choices are the paper's hard maximum.
PATHS, SCORES = range(2)
NO_TILES = np.empty((0, at.AGES, 1, WIDTH))
NO_BLANKS = np.zeros((len(ITEMS), 2))
# The paper does not print the interviews' lengths.
ASSUMED_MINUTES = np.maximum(np.round(75 + 20 * special.ndtri((np.arange(500) + 0.5) / 500)), 20)
_AVERAGED_PAIRS = 8


@cache
def look_ahead_normals(count: int) -> np.ndarray:
    """[count, 7]: antithetic Sobol points with exactly the identity as their covariance."""
    points = stats.qmc.Sobol(7, rng=0).random_base2(int(count - 1).bit_length())[: count // 2]
    normals = np.concatenate([special.ndtri(points), -special.ndtri(points)])
    variances, axes = np.linalg.eigh(normals.T @ normals / count)
    return normals @ (axes / np.sqrt(variances)) @ axes.T


def tiles_for(histories: int) -> int:
    return -(-histories // WIDTH)


def draw_noise(tiles: int, detail: int, rng: np.random.Generator) -> np.ndarray:
    rows = TRANSITORY + 5 * (_AVERAGED_PAIRS if detail else 1)
    noise = rng.standard_normal((tiles, at.AGES, rows, WIDTH))
    noise[:, :, :EFFECT] = rng.random((tiles, at.AGES, EFFECT, WIDTH))
    return noise


def draw_lives(
    behaviour: np.ndarray, draws: int, tiles: int, rng: np.random.Generator,
    temperature: float = HARD, detail: int = PATHS,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """Paths and scores, `tiles` for each row of coefficients, looking ahead with `draws`."""
    noise = draw_noise(tiles * len(behaviour), detail, rng)
    return live(behaviour, look_ahead_normals(draws), noise, [temperature, detail])


def whole_lives(values: Values, draws: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """[fields, histories, ages], with `count` histories in each cell in turn."""
    coefficients.validate(values)
    return by_history(draw_lives(coefficients.behaviour(values), draws, tiles_for(count), rng)[0])


def by_history(path: np.ndarray) -> np.ndarray:
    """[fields, histories, ages]."""
    return path.transpose(2, 0, 3, 1).reshape(at.FIELDS, -1, at.AGES)


def draw_reports(
    reporting: np.ndarray, path: np.ndarray, education: int, entries: np.ndarray, rng: np.random.Generator,
    minutes: np.ndarray = ASSUMED_MINUTES, blanks: np.ndarray = NO_BLANKS,
) -> np.ndarray:  # fmt: skip
    """Windows for `entries` [rows, histories], or for the same entries [rows] in every history."""
    if entries.ndim == 1:
        entries = np.repeat(entries[:, None], len(path) * WIDTH, axis=1)
    assert entries.shape[1] <= len(path) * WIDTH
    assert 0 <= entries.min() <= entries.max() < at.ENTRIES
    (windows,) = report(reporting, path, entries, minutes, blanks, [rng.integers(2**31)])
    windows[..., at.R_EDUCATION] = education
    return windows
