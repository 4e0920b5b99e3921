"""The synthetic likelihood: 146 summaries of the reports, projected on one statistic per parameter.

Means come from the paper's hard maximum. Slopes are covariances of the summaries with the score
of smoothed histories, and only slopes from different folds are multiplied together: within a
fold their noise would pass for information.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_dcdp.core.abilities import Search
from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.whitening import whitener
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.volunteering import coefficients, histories
from bayes_dcdp.models.volunteering.coefficients import Line
from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.models.volunteering.kernels.reports import CORE, SUMMARIES, report_scores, summarise
from bayes_dcdp.models.volunteering.likelihoods.anchors import (
    FEWEST,
    MOST_FINAL,
    NEAR,
    ROUGHLY_NEAR,
    Anchorable,
    Walk,
)
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.projection import projection, type_shares
from bayes_dcdp.models.volunteering.parameters import REPORTING
from bayes_dcdp.models.volunteering.women import Sample
from bayes_dcdp.runtime.parallel import run_all

FOLDS, SLOPE_TEMPERATURE, _BATCH = 4, 0.5, 16
_COVARIANCE_HISTORIES = 1000


def _expansions(sample: Sample) -> np.ndarray:
    """[groups, 146, 57]: the summaries, again times age, and the core again for two educations."""
    eye, found = np.eye(SUMMARIES), []
    for education, entry in zip(sample.education, sample.entry):
        by_age = eye * (at.FIRST_AGE + entry - 38) / 8
        by_education = [eye[:CORE] * (education == level) for level in (0, 2)]
        found.append(np.concatenate([eye, by_age, *by_education]))
    return np.array(found)


class Summaries:
    """Simulated summaries for one sample's groups."""

    def __init__(self, sample: Sample, draws: int) -> None:
        self.sample, self.draws, self.expand = sample, draws, _expansions(sample)
        self.cells = [cell for cell in range(at.CELLS) if cell // at.TYPES in sample.education]
        by_group = np.eye(len(sample.counts))[sample.group].T @ summarise(sample.rows)[0]
        self.observed = np.einsum("gfs,gs->f", self.expand, by_group)

    def regression(self, outcomes: np.ndarray) -> np.ndarray:
        """[columns, 146]: the slopes of the women's own `outcomes` on their summaries."""
        sample, (own,) = self.sample, summarise(self.sample.rows)
        centred = np.empty((len(own), self.expand.shape[1]))
        for group, expand in enumerate(self.expand):
            members = sample.group == group
            centred[members] = (own[members] - own[members].mean(axis=0)) @ expand.T
        products = centred.T @ centred
        # The ridge keeps a small sample from fitting its noise.
        standard = whitener(products + np.diag(np.diag(products)) * (len(products) / len(own)) ** 2)
        return outcomes.T @ centred @ standard.T @ standard

    def _groups(self, cell: int) -> np.ndarray:
        return np.flatnonzero(self.sample.education == cell // at.TYPES)

    def _batches(
        self, values: Values, cell: int, count: int, seed: list[int], smooth: bool
    ) -> Iterator[np.ndarray]:
        """[entries, histories, summaries], followed by the scores if `smooth`."""
        rng = np.random.default_rng([*seed, cell])
        sample = self.sample
        tiles = histories.tiles_for(count)
        behaviour = coefficients.behaviour(values)[[cell]]
        reporting = coefficients.reporting(values)
        smoothing = (SLOPE_TEMPERATURE, histories.SCORES) if smooth else ()
        entries = sample.entry[self._groups(cell)]
        for done in range(0, tiles, _BATCH):
            size = min(_BATCH, tiles - done)
            path, scores = histories.draw_lives(behaviour, self.draws, size, rng, *smoothing)
            windows = histories.draw_reports(
                reporting, path, cell // at.TYPES, entries, rng, sample.minutes, sample.blanks
            )
            (found,) = summarise(windows.reshape(-1, at.COLUMNS))
            found = found.reshape(len(entries), -1, SUMMARIES)
            yield np.dstack([found, *report_scores(scores, windows)]) if smooth else found

    def means(self, values: Values, count: int, sets: int, seed: list[int]) -> np.ndarray:
        """[sets, types, groups, 146]: what each group would add up to, were it all of one type."""

        def one_set(index: int) -> np.ndarray:
            found = np.zeros((at.TYPES, len(self.sample.counts), SUMMARIES))
            for cell in self.cells:
                batches = self._batches(values, cell, -(-count // sets), [*seed, 0, index], False)
                found[cell % at.TYPES, self._groups(cell)] = np.hstack(list(batches)).mean(axis=1)
            return np.einsum("gfs,tgs->tgf", self.expand, found) * self.sample.counts[:, None]

        return np.array(run_all(one_set, range(sets)))

    def _moments(
        self, values: Values, count: int, seed: list[int], cell: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The summaries' means, and their covariances with themselves and the scores."""
        size, total, products = 0, np.zeros(1), np.zeros(1)
        for batch in self._batches(values, cell, count, seed, True):
            size, total = size + batch.shape[1], total + batch.sum(axis=1)
            products = products + batch[..., :SUMMARIES].transpose(0, 2, 1) @ batch
        mean = total / size
        centred = products - size * mean[:, :SUMMARIES, None] * mean[:, None]
        return mean[:, :SUMMARIES], centred / (size - 1)

    def slopes(
        self, line: Line, x: np.ndarray, count: int, seed: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The summed summaries' Jacobian in each fold, and their covariance."""
        values, sample = line.values(x), self.sample
        by_cell, shares = line.jacobian(coefficients.behaviour, x), type_shares(values, sample)
        tasks = list(itertools.product(range(FOLDS), self.cells))
        found = run_all(
            lambda task: self._moments(values, count // FOLDS, [*seed, 1, task[0]], task[1]), tasks
        )
        means = np.zeros((at.TYPES, len(sample.counts), SUMMARIES))
        within = np.zeros((*means.shape[1:], SUMMARIES))
        slopes = np.zeros((FOLDS, *means.shape[1:], len(x)))
        for (fold, cell), (mean, covariance) in zip(tasks, found):
            groups, kind = self._groups(cell), cell % at.TYPES
            weighted = shares[kind, groups, None, None] * covariance
            means[kind, groups] += mean / FOLDS
            within[groups] += weighted[..., :SUMMARIES] / FOLDS
            slopes[fold, groups] += weighted[..., SUMMARIES:] @ by_cell[cell]
        apart = means - np.einsum("tg,tgs->gs", shares, means)
        spread = within + np.einsum("tg,tgs,tgr->gsr", shares, apart, apart)
        counted = self.expand * sample.counts[:, None, None]
        covariance = (counted @ spread @ self.expand.transpose(0, 2, 1)).sum(axis=0)
        return (counted @ slopes).sum(axis=1), covariance

    def chi_square(self, values: Values, seed: list[int]) -> tuple[float, int]:
        """Of the observed summaries against those simulated at `values`, and its freedom."""
        # Histories in proportion to the women keep the simulation's share of the statistic small.
        count, line = len(self.sample.rows) // 2, Line(["crra_exponent"], coefficients.flat(values))
        expected = self.total(values, self.means(values, count, FOLDS, seed).mean(axis=0))
        # The sample's own covariance would miss rare reports, and so raise false alarms.
        covariance = self.slopes(line, line.of(values), _COVARIANCE_HISTORIES, seed)[1]
        gaps = whitener(covariance) @ (self.observed - expected)
        return float(gaps @ gaps), len(gaps)

    def total(self, values: Values, means: np.ndarray) -> np.ndarray:
        return np.einsum("tg,...tgf->...f", type_shares(values, self.sample), means)

    def at_anchor(self, line: Line, x: np.ndarray, count: int, seed: list[int]) -> Linearised:
        """The projection, from `count` histories a cell for the means and half as many for the slopes."""
        values, sets = line.values(x), max(32, len(x) + 8)
        by_set = self.means(values, count, sets, seed)
        means, totals = by_set.mean(axis=0), self.total(values, by_set)
        folds, covariance = self.slopes(line, x, max(count // 2, 256), seed)
        standard = whitener(covariance)
        folds = standard @ (folds + line.jacobian(lambda v: self.total(v, means), x))
        mean = folds.mean(axis=0)
        crossed = (FOLDS * mean.T @ mean - np.mean([f.T @ f for f in folds], axis=0)) / (FOLDS - 1)
        weights = mean.T @ standard
        errors = (totals - totals.mean(axis=0)) / np.sqrt(sets * (sets - 1))
        gap, noise = self.observed - totals.mean(axis=0), errors @ weights.T
        # What the folds do not share is noise in the weights, which moves the estimates with the seed.
        noise = noise.T @ noise + mean.T @ mean - crossed
        local = projection(line, x, weights @ gap, crossed, means @ weights.T, noise)

        used = whitener(mean.T @ mean) @ mean.T
        unused = (np.eye(len(standard)) - used.T @ used) @ standard
        freedom = len(standard) - len(used)
        inflation = 1 + np.sum((errors @ unused.T) ** 2) / max(freedom, 1)
        misfit = np.array([np.sum((unused @ gap) ** 2) / inflation, freedom])
        return replace(local, weights=local.whiten @ weights, misfit=misfit)


def find_anchor(problem: Anchorable, search: Search) -> Linearised:
    """Anchors with more histories as they near the mode. Those of a stage share their shocks."""
    if reported := [name for name in search.free if name in REPORTING]:
        raise InputError(
            f"The synthetic likelihood cannot estimate the reporting process ({reported[0]}). "
            "Hold it fixed, or use likelihood='sml'."
        )
    model, walk = problem.options, Walk(problem, search)
    summaries, final = (
        Summaries(problem.sample, model.look_ahead_draws),
        min(MOST_FINAL, model.anchors),
    )
    stages = [(max(model.histories // 16, FEWEST), model.anchors - 1, ROUGHLY_NEAR)]
    if model.histories >= 16 * FEWEST:
        stages.append((model.histories // 4, final - 1, ROUGHLY_NEAR))
    stages.append((model.histories, final, NEAR))
    steps = itertools.count()
    for stage, (count, most, near) in enumerate(stages, 1):
        for _ in range(most):
            build = partial(summaries.at_anchor, walk.line, walk.x, count, [search.seed, stage])
            local = walk.with_mode(walk.kept(next(steps), build), count)
            if walk.advance(local) <= near:
                break
    return local
