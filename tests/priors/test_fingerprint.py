import numpy as np
import pandas as pd
import pytest

from bayes_dcdp.priors.fingerprint import fingerprint, overlap


def panel(seed, people, periods):
    """Samples share their ids, and a covariate that all but decides the choice."""
    ids = np.repeat(np.arange(people), periods)
    works = np.random.default_rng(seed).random(len(ids)) < np.where(ids % 2, 0.85, 0.15)
    return pd.DataFrame({"id": ids, "choice": works.astype(int)})


def of(data):
    return fingerprint(data["id"], data["choice"])


@pytest.mark.parametrize(("people", "periods"), [(40, 1), (500, 1), (500, 4), (60, 8), (500, 12)])
def test_independent_samples_of_one_design_are_told_apart(people, periods):
    first, *others = (of(panel(seed, people, periods)) for seed in range(20))
    assert overlap(first, of(panel(0, people, periods).astype({"choice": float})))
    assert not any(overlap(first, other) for other in others)


def test_a_part_of_a_sample_is_recognised_and_the_rest_is_not_confused_with_it():
    whole = panel(0, 1000, 12)
    half, rest = whole[whole["id"] < 500], whole[whole["id"] >= 500]
    assert overlap(of(whole), of(half))
    assert not overlap(of(half), of(rest))
