"""True histories by the hard maximum, and the answers that a survey would get from them."""

from functools import cache

import numpy as np
from scipy import special, stats

from bayes_dcdp.core.mixture import draw_categories
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels import lives
from bayes_dcdp.models.volunteering.kernels.vectors import WIDTH
from bayes_dcdp.models.volunteering.women import INTERVIEWS, Sample

# The paper does not print the interviews' lengths.
_ASSUMED_MINUTES = np.maximum(np.round(75 + 20 * special.ndtri((np.arange(500) + 0.5) / 500)), 20)
_MOST_AT_ONCE = 4096


@cache
def look_ahead_normals(count: int) -> np.ndarray:
    """[count, 7]: antithetic Sobol points with exactly the identity as their covariance."""
    points = stats.qmc.Sobol(7, rng=0).random_base2(int(count - 1).bit_length())[: count // 2]
    normals = np.concatenate([special.ndtri(points), -special.ndtri(points)])
    variances, axes = np.linalg.eigh(normals.T @ normals / count)
    return normals @ (axes / np.sqrt(variances)) @ axes.T


def tiles_for(count: int) -> int:
    return -(-count // WIDTH)


def draw_noise(tiles: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((tiles, at.AGES, lives.NOISE, WIDTH), np.float32)
    noise[:, :, at.NORMALS :] = rng.random(noise[:, :, at.NORMALS :].shape, np.float32)
    return noise


def draw_lives(
    values: Values,
    draws: int,
    cells: np.ndarray,
    rng: np.random.Generator,
    needed: np.ndarray | int = at.AGES,
) -> np.ndarray:
    """[lives, ages, `layout.FIELDS`], with a life in each of `cells`. She looks ahead with `draws`.

    A life may be empty after the number of years that are `needed` of it.
    """
    coefficients.validate(values)
    table = np.hstack([coefficients.by_cell(values), coefficients.settings(values, 0.0)])
    paths = np.full((len(cells), at.AGES, at.FIELDS), np.nan, np.float32)
    needed = np.broadcast_to(needed, len(cells))
    for start in range(0, len(cells), _MOST_AT_ONCE):
        batch = cells[start : start + _MOST_AT_ONCE]
        years = needed[start : start + _MOST_AT_ONCE].max()
        tiled = np.resize(batch, (tiles_for(len(batch)), WIDTH)) % at.CELLS
        noise = draw_noise(len(tiled), rng)[:, :years]
        (path,) = lives.live(table, tiled, look_ahead_normals(draws), noise)
        by_life = path.transpose(0, 3, 1, 2).reshape(-1, years, at.FIELDS)
        paths[start : start + len(batch), :years] = by_life[: len(batch)]
    return paths


def whole_lives(values: Values, draws: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """[`layout.FIELDS`, lives, ages], with `count` lives in each cell in turn."""
    paths = draw_lives(values, draws, np.arange(at.CELLS).repeat(count), rng)
    return paths.transpose(2, 0, 1).astype(float)


def draw_windows(
    values: Values, draws: int, cells: np.ndarray, entry: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[women, years, `layout.FIELDS`]: the five years of each life from its entry."""
    years = entry[:, None] + np.arange(at.WINDOW)
    paths = draw_lives(values, draws, cells, rng, needed=entry + at.WINDOW)
    return paths[np.arange(len(cells))[:, None], years].astype(float)


def draw_answers(
    values: Values, truth: np.ndarray, entry: np.ndarray, rng: np.random.Generator,
    like: Sample | None = None,
) -> np.ndarray:  # fmt: skip
    """Equations 18 to 23. Interviews are as long, and answers as often blank, as in `like`."""
    c = coefficients.by_cell(values)[0]
    work, married, birth = (
        truth[..., i].astype(int) for i in (at.EMPLOYMENT, at.MARRIED, at.BIRTH)
    )
    status, volunteers = np.take(at.STATUS, work), np.take(at.VOLUNTEERS, work)
    answers = np.full((*work.shape, at.ANSWERS), np.nan)

    chances = c[at.SAYS_WORK : at.SAYS_MARRIED].reshape(6, 6)[work.ravel()]
    answers[..., at.EMPLOYMENT] = draw_categories(chances, rng.random(work.size)).reshape(
        work.shape
    )
    answers[..., at.MARRIED] = rng.random(work.shape) < c[at.SAYS_MARRIED + 2 * married + 1]
    answers[..., at.BIRTH] = rng.random(work.shape) < c[at.SAYS_BIRTH + 2 * birth + 1]
    errors = rng.standard_normal((2, *work.shape))
    answers[..., at.WAGE] = truth[..., at.WAGE] + c[at.WAGE_ERROR + status] * errors[0]
    answers[..., at.HUSBAND] = truth[..., at.HUSBAND] + c[at.HUSBAND_ERROR + married] * errors[1]

    traits = (
        1,
        volunteers,
        status == 1,
        status == 2,
        married,
        truth[..., at.YOUNG],
        truth[..., at.OLD],
    )
    index = sum(slope * trait for slope, trait in zip(values["non_response"], traits))
    margin = rng.logistic(size=work.shape) - index  # She responds where it is positive.
    minutes = np.zeros(work.shape)
    minutes[:, -1] = rng.choice(_interview_lengths(like), len(work)) * (margin[:, 2] > 0)
    answers[..., at.MINUTES] = minutes
    answers[:, INTERVIEWS, at.RESPONDED] = (margin > c[at.SILENCE_MINUTES] * minutes)[:, INTERVIEWS]

    for column in (at.MARRIED, at.BIRTH, at.EMPLOYMENT, at.HUSBAND, at.WAGE):
        rates = np.zeros(2) if like is None else _blank_rates(like, column)
        blank = rng.random(work.shape) < rates[_responded_for(answers)]
        answers[..., column][blank | ~_is_asked(answers, entry, column)] = np.nan
    return answers


def _interview_lengths(like: Sample | None) -> np.ndarray:
    if like is None or not (answered := like.answers[:, 2, at.RESPONDED] == 1).any():
        return _ASSUMED_MINUTES
    return np.nan_to_num(like.answers[answered, -1, at.MINUTES])


def _responded_for(answers: np.ndarray) -> np.ndarray:
    """Whether she gave the interview that would have asked about each year."""
    return answers[:, [0, 2, 2, 4, 4], at.RESPONDED].astype(int)


def _is_asked(answers: np.ndarray, entry: np.ndarray, column: int) -> np.ndarray:
    interviewed = answers[..., at.RESPONDED] == 1
    return {
        at.MARRIED: np.ones_like(interviewed),
        at.BIRTH: at.FIRST_AGE + entry[:, None] + np.arange(at.WINDOW) <= at.LAST_CONCEPTION,
        at.EMPLOYMENT: interviewed,
        at.HUSBAND: interviewed & (answers[..., at.MARRIED] == 1),
        at.WAGE: answers[..., at.EMPLOYMENT] > 1,
    }[column]


def _blank_rates(sample: Sample, column: int) -> np.ndarray:
    """By whether she gave the interview."""
    asked = _is_asked(sample.answers, sample.entry, column)
    responded = _responded_for(sample.answers)[asked]
    blanks = np.bincount(responded, np.isnan(sample.answers[..., column])[asked], 2)
    return blanks / np.maximum(np.bincount(responded, minlength=2), 1)


def draw_types(
    values: Values, education: np.ndarray, entry: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    shares = np.exp(coefficients.log_type_shares(values, education, entry))
    return draw_categories(shares.T, rng.random(len(entry)))


def draw_like(values: Values, draws: int, sample: Sample, rng: np.random.Generator) -> Sample:
    """A simulated survey of women with the same education and ages."""
    cells = at.TYPES * sample.education + draw_types(values, sample.education, sample.entry, rng)
    truth = draw_windows(values, draws, cells, sample.entry, rng)
    return Sample(
        sample.education, sample.entry, draw_answers(values, truth, sample.entry, rng, sample)
    )
