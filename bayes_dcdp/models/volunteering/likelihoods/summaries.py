"""Summaries of each woman's answers, which can be set against those of simulated women.

They are the products of pairs of fifteen traits, and some further moments. They start the search
and check its end; the estimates do not rest on them.
"""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.models.volunteering import histories
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.women import Sample

_SIMULATED = 40_000  # Women, for the summaries' mean and covariance.
_LEAST_SEEN = 20  # Women expected to have a summary other than zero, for it to be near normal.
# Log points from the median, beyond which a wage is taken for a misclassified woman's.
_ABSURD = 4.0


def log_wages(sample: Sample) -> np.ndarray:
    """[3, women, years]: hers if she reports part-time work, hers if full-time, and his."""
    work, wage = sample.answers[..., at.EMPLOYMENT], sample.answers[..., at.WAGE]
    part, full = (np.where(np.isin(work, states), wage, np.nan) for states in ([2, 4], [3, 5]))
    return np.array([part, full, sample.answers[..., at.HUSBAND]])


def median_log_wages(sample: Sample) -> np.ndarray:
    """NaN for a wage that nobody reports."""
    return np.ma.median(np.ma.masked_invalid(log_wages(sample).reshape(3, -1)), axis=1).filled(
        np.nan
    )


@dataclass(frozen=True)
class Summaries:
    medians: np.ndarray  # From which the three log wages are measured.

    @classmethod
    def around(cls, sample: Sample) -> "Summaries":
        return cls(np.nan_to_num(median_log_wages(sample), nan=10.0))

    def of(self, sample: Sample) -> np.ndarray:
        """[women, summaries]."""
        work, married = sample.answers[..., at.EMPLOYMENT], sample.answers[..., at.MARRIED]
        residuals = log_wages(sample) - self.medians[:, None, None]
        absurd = np.abs(residuals) > _ABSURD
        residuals = np.where(absurd, 0, np.nan_to_num(residuals))
        age = (at.FIRST_AGE + sample.entry - 38) / 8
        states = [(work == k).sum(axis=1) for k in range(6)]
        family = (
            np.nansum(married, axis=1) / at.WINDOW,
            np.nansum(sample.answers[..., at.BIRTH], axis=1),
        )
        schooling = sample.education == 0, sample.education == 2
        traits = np.array(
            [np.ones(len(sample)), age, *schooling, *states, *residuals.sum(axis=2), *family]
        )
        first, second = np.triu_indices(len(traits))
        changes = np.diff(married, axis=1)
        further = [
            *(residuals**2).sum(axis=2),
            *(np.tanh(residuals[:2] + shift).sum(axis=2) for shift in (-1, 1)),
            *absurd.sum(axis=2),
            (changes > 0).sum(axis=1),
            (changes < 0).sum(axis=1),
            (changes[:, 1:] * changes[:, :-1] == -1).sum(axis=1),
            (sample.answers[:, -1, at.RESPONDED] == 0),
            traits[4:] * age**2,
        ]
        return np.vstack([traits[first] * traits[second], *further]).T

    def simulated(self, sample: Sample, values: Values, draws: int, seed: int) -> np.ndarray:
        """[copies, women, summaries], of women with the same education and ages."""
        copies = int(np.clip(_SIMULATED // len(sample), 4, 16))
        by_age = np.argsort(sample.entry, kind="stable")  # So that young women's lives end early.
        everyone, rng = sample[by_age.repeat(copies)], np.random.default_rng([seed, 4])
        own = self.of(histories.draw_like(values, draws, everyone, rng))
        return own.reshape(len(sample), copies, -1)[np.argsort(by_age)].swapaxes(0, 1)


def chi_square(sample: Sample, values: Values, draws: int, seed: int) -> tuple[float, int]:
    """Of the observed summaries against those simulated at these values, and their number."""
    summaries = Summaries.around(sample)
    simulated = summaries.simulated(sample, values, draws, seed)
    common = (simulated != 0).mean(axis=0).sum(axis=0) >= _LEAST_SEEN
    copies, mean = len(simulated), simulated[..., common].mean(axis=0)
    deviations = (simulated[..., common] - mean).reshape(copies * len(sample), -1)
    if not deviations.any():
        return 0.0, 0
    whiten = whitener(deviations.T @ deviations / (copies - 1) * (1 + 1 / copies))
    gap = whiten @ (summaries.of(sample)[:, common] - mean).sum(axis=0)
    return float(gap @ gap), len(gap)
