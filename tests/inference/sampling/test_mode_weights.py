import numpy as np
import pytest
from small_models import QUICK, training

import bayes_dcdp as dc


@pytest.mark.slow
def test_separate_modes_get_their_true_weights(data):
    """The likelihood is the same at a share and at one minus it, so the prior alone weighs them."""
    model = training(
        utility={
            "work": lambda x, p: p.money * 0.5 * x.skill,
            "train": lambda x, p: (
                p.money * (0.5 * x.skill - x.fee) - 6 + 80 * (p.split[0] - 0.5) ** 2
            ),
        },
        parameters={
            "money": "Normal(0, 3)",
            "split": dc.Parameter("Dirichlet(3, 2)", labels=["a", "b"]),
        },
    )
    fit = dc.sample(model, data, **QUICK | {"draws": 1000})
    share = fit.idata["posterior"]["split"].sel(split_label="a").to_numpy()
    assert np.abs(np.abs(share - 0.5) - 0.25).max() < 0.03
    assert (share > 0.5).mean() == pytest.approx(0.75, abs=0.04)
    assert any(f.passed and "2 separate modes" in f.verdict for f in fit.findings)
