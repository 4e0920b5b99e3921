import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import check_names
from bayes_dcdp.core.priors import as_prior


def different_priors():
    normal = pm.Normal.dist
    return [
        normal(0, 1), normal(5, 2), normal(0, 1 + 1e-9), normal(0, tau=4), normal([0, 5], 1),
        "Normal(0, 1)", "Normal(0, 1.00000000001)", pm.Laplace.dist(0, 1),
        pm.Truncated.dist(normal(0, 1), lower=0), pm.Truncated.dist(normal(0, 2), lower=0),
        pm.Truncated.dist(pm.Laplace.dist(0, 1), lower=0), pm.Truncated.dist(normal(0, 1), upper=0),
        pm.NormalMixture.dist([0.5, 0.5], [0, 3], 1), pm.NormalMixture.dist([0.5, 0.5], [0, 4], 1),
    ]  # fmt: skip


def test_priors_have_the_same_name_only_if_they_are_the_same():
    names, again = ([as_prior(prior).text for prior in different_priors()] for _ in range(2))
    assert len(set(names)) == len(names) and names == again


def test_supports_come_from_the_distribution():
    assert as_prior(pm.Truncated.dist(pm.Normal.dist(0, 1), lower=1, upper=2)).support == (1, 2)
    assert as_prior(pm.VonMises.dist(0, 1)).support == pytest.approx((-3.14159, 3.14159), 1e-5)
    assert dc.Parameter(pm.Dirichlet.dist([1, 2]), labels="ab").simplex


def test_a_hierarchical_prior_is_refused():
    with pytest.raises(dc.InputError, match="hierarchical"):
        as_prior(pm.Normal.dist(pm.Normal.dist(0, 1), 1))


@pytest.mark.parametrize("name", ["draw", "chain", "cost/mile", "a[b]", "", 3, "taste_label"])
def test_names_that_results_cannot_hold(name):
    with pytest.raises(dc.InputError, match="name"):
        check_names({name: dc.Parameter(), "taste": dc.Parameter(labels="ab")})


PIECES = ["Normal", "beta", "Dirichlet", "Uniform", "(", ")", ",", "=", "mu", "sigma", "-", "1"]
PIECES += ["0", ".5", "1e999", "9" * 400, "1j", "'a'", "None", "[", "]", "**", "*", "\0", "(" * 300]


@pytest.mark.slow
@settings(max_examples=5000, derandomize=True, database=None, deadline=2000)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_a_prior_or_is_refused(text):
    for attempt in (text, f"Normal({text})", f"Beta(2, {text})"):
        try:
            prior = as_prior(attempt)
        except dc.InputError:
            continue
        assert as_prior(prior.text).arguments == prior.arguments
