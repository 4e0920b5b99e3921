import pytest
from default_posterior import posterior_and_prior_draws
from small_models import TRAINING_TRUTH, trainees, training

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
