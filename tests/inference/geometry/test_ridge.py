from dataclasses import replace

import numpy as np
import pytest
from default_posterior import posterior_and_prior_draws
from small_models import TRAINING_TRUTH, trainees, training

from bayes_dcdp.inference.geometry.modes import _log_mass
from bayes_dcdp.inference.geometry.ridge import Ridge
from bayes_dcdp.inference.posterior.mode_search import find_modes


@pytest.mark.filterwarnings("error::scipy.linalg.LinAlgWarning")
def test_the_first_step_follows_the_ridge_whatever_the_units(monkeypatch):
    data = training().simulate(TRAINING_TRUTH, people=trainees(3000), seed=0)
    model = training(
        utility={
            "work": lambda x, p: p.money * 0.5 * x.skill,
            "train": lambda x, p: p.money * (0.5 * x.skill - x.fee) + p.taste / 1e9,
        },
        parameters={"money": "Normal(0, 3)", "taste": "Normal(0, 5e9)"},
    )
    posterior, prior_draws = posterior_and_prior_draws(model.bind(data))
    modes, scale = find_modes(posterior, prior_draws, None)
    starts, settle = [], Ridge._settle

    def recorded(ridge, weak, guess, *rest, **named):
        node = settle(ridge, weak, guess, *rest, **named)
        starts.append((ridge.conditional(weak), guess, node.point.value))
        return node

    monkeypatch.setattr(Ridge, "_settle", recorded)
    ridge = Ridge(posterior, modes, scale, True)
    height, guess, top = starts[1]  # The first is at the mode.
    from_the_mode = top - height(modes[0].x[ridge.others])[0]
    assert top - height(guess)[0] < 0.05 * from_the_mode


def test_curvature_is_measured_where_there_is_mass_and_borrowed_elsewhere():
    model = training(agent="sophisticated")
    data = model.simulate(TRAINING_TRUTH | {"present_bias": 0.7}, people=trainees(600), seed=0)
    posterior, prior_draws = posterior_and_prior_draws(model.bind(data))
    ridge = Ridge(posterior, *find_modes(posterior, prior_draws, None), True)
    depth, error = [], []
    for key, node in zip(ridge.keys, ridge.nodes):
        measured = ridge._settle(key, node.point.x, node.point.precision)
        depth.append(ridge.mode.value - measured.point.value)
        error.append(abs(measured.volume - node.volume))
    depth, error = np.array(depth), np.array(error)
    assert error[depth < 6].max() < 0.02 < error.max()
    assert error[depth < 14].max() < 0.3


def test_a_low_and_impatient_mode_gains_nothing_from_a_volume_that_is_cancelled(data):
    posterior, prior_draws = posterior_and_prior_draws(training().bind(data))
    modes, scale = find_modes(posterior, prior_draws, None)
    top = modes[0]
    x = top.x.copy()
    x[posterior.space.neutral] = -6
    wide = replace(top, x=x, value=top.value - 11, precision=top.precision * np.exp(-20))

    def log_mass(neutral):
        return _log_mass(Ridge(posterior, modes, scale, neutral), wide)

    assert log_mass(neutral=True) == pytest.approx(-11)
    assert log_mass(neutral=False) > 0
