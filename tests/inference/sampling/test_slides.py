"""Slides, and the chains that learn them, on mixtures whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from bayes_dcdp.inference.sampling import chain_set, walnuts_chain
from bayes_dcdp.inference.sampling.chain_set import ChainSet
from bayes_dcdp.inference.sampling.checkpoint import Checkpoint
from bayes_dcdp.inference.sampling.settings import Settings
from bayes_dcdp.inference.sampling.slides import Slide, slid, wide_directions

SIZE = 8
ALONG = np.r_[0, np.ones(SIZE - 1)] / np.sqrt(SIZE - 1)
ACROSS = np.r_[0, 1, -1, np.zeros(SIZE - 3)] / np.sqrt(2)
# Two modes, joined by a bent and shallow valley. The search has found the smaller, at the origin.
CENTRES = np.outer([0, 4, 8, 12], ALONG) + np.outer([0, 2, 2, 0], ACROSS)
WEIGHTS = np.array([0.3, 0.05, 0.05, 0.6])


def mixture(x):
    logs = np.log(WEIGHTS) - ((x - CENTRES) ** 2).sum(axis=1) / 2
    value = np.logaddexp.reduce(logs)
    return value, np.exp(logs - value) @ (CENTRES - x)


def density(x):
    return mixture(x)[0]


def exact_draws(count, rng):
    return rng.choice(CENTRES, count, p=WEIGHTS) + rng.standard_normal((count, SIZE))


def chains_on(objective, monkeypatch, **settings):
    for module in (chain_set, walnuts_chain):
        functions = objective, lambda x: objective(x)[0]
        monkeypatch.setattr(module, "prepare_walnuts", lambda *_, pair=functions, **__: pair)
    space = SimpleNamespace(size=SIZE)
    target = SimpleNamespace(mode=0, posterior=SimpleNamespace(space=space))
    chains = ChainSet(target, Settings(seed=1, **settings), walnuts=True)
    chains.turns = False
    return chains


def test_a_slide_that_was_learned_from_a_few_draws_leaves_exact_draws_exact():
    rng = np.random.default_rng(0)
    few = exact_draws(30, rng)
    gradients = np.array([mixture(x)[1] for x in few])
    slides = 3 * [
        Slide.through(few, gradients, wide_directions(few)[0]),
        Slide.of_first_coordinate(SIZE),
    ]
    starts = exact_draws(3000, rng)
    ends = np.array([slid(x, density(x), density, slides, rng) for x in starts])
    assert (np.abs((ends - starts) @ ALONG) > 8).mean() > 0.1
    for direction in (ALONG, ACROSS, np.eye(SIZE)[0]):
        means = CENTRES @ direction
        levels = special.ndtr((ends @ direction)[:, None] - means) @ WEIGHTS
        assert stats.kstest(levels, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("count", "size"), [(100, 1), (100, 100), (400, 50), (2000, 300)])
def test_a_standard_normal_has_no_wide_direction(count, size):
    assert not len(wide_directions(np.random.default_rng(0).standard_normal((count, size))))


def test_chains_that_creep_between_modes_learn_to_jump(monkeypatch, tmp_path):
    store = Checkpoint(tmp_path)
    chains = chains_on(mixture, monkeypatch, checkpoint=store)
    draws = chains.draws(500)["standard"]
    along = draws @ ALONG
    assert array_stats.ess(along) > 400
    assert (along > 6).mean() == pytest.approx(0.65, abs=0.06)
    assert "went on with jumps" in chains.findings()[0].verdict

    resumed = chains_on(mixture, monkeypatch, checkpoint=store)
    np.testing.assert_array_equal(resumed.draws(500)["standard"], draws)

    monkeypatch.setattr(chain_set, "efficiency", lambda *_: 1.0)
    assert array_stats.ess(chains_on(mixture, monkeypatch).draws(500)["standard"] @ ALONG) < 150


def test_chains_that_mix_well_keep_all_their_draws(monkeypatch):
    variances = np.r_[25.0, np.ones(SIZE - 1)][::-1]
    chains = chains_on(lambda x: (-(x**2 / variances).sum() / 2, -x / variances), monkeypatch)
    chains.draws(200)
    assert not chains.learned and not chains.findings()
