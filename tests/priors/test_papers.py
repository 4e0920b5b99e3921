import pytest

import bayes_dcdp as dc


def test_the_papers_priors():
    table = dc.paper_priors()
    assert table["paper"].nunique() == 6 and (
        table[["citation", "population", "caveat"]] != ""
    ).all(axis=None)
    assert (table.query("paper == 'volunteering'").eval("sd > 10 * se")).all()
    with pytest.warns(dc.FitWarning, match="too small"):
        draws = dc.paper_prior("volunteering", "crra_exponent").draws(seed=0)["crra_exponent"]
    assert (draws.mean(), draws.std()) == pytest.approx((0.273, 0.06), abs=0.003)
    for paper, model in [
        ("welfare", dc.models.Welfare()),
        ("giving", dc.models.Giving()),
        ("careers", dc.models.Careers()),
        ("volunteering", dc.models.Volunteering()),
        ("labour_supply", dc.models.LabourSupply()),
        ("work_marriage", dc.models.WorkMarriage(form="structural", types=4)),
    ]:
        for row in table[
            (table["paper"] == paper) & (table["parameter"] != "risk_aversion")
        ].itertuples():
            name, _, label = row.parameter.rstrip("]").partition("[")
            assert (
                model.published()[name][label] if label else model.published()[name]
            ) == row.estimate


@pytest.mark.filterwarnings("ignore::bayes_dcdp.FitWarning")
def test_a_papers_prior_covers_our_refit_of_it():
    """The refits are those of the model cards."""
    refits = {
        "careers": {"discount": 0.554, "white_wage[schooling]": 0.057, "college": 12_000},
        "giving": {"amount": -0.466 - 0.096, "past_giving": 0.135 + 0.082},
    }
    for paper, estimates in refits.items():
        draws = dc.paper_prior(paper, list(estimates)).draws(seed=0)
        for name, estimate in estimates.items():
            assert 0.1 < (draws[name] < estimate).mean() < 0.9, name
