"""Households' elasticities, and their distribution."""

import numpy as np
import pandas as pd
import pytest
from small_models import CASES

import bayes_dcdp as dc
from bayes_dcdp.models.labour_supply.static_replication import stand_in_workers

MODEL = dc.models.LabourSupply()
TRUTH = MODEL.published()


@pytest.fixture(scope="module")
def workers():
    return stand_in_workers()[:1000]


def test_the_elasticity_cases():
    cases = pd.read_csv(CASES / "labour_supply/elasticities.csv")
    pd.testing.assert_frame_equal(
        MODEL.elasticities(TRUTH, cases.iloc[:, :3]), cases, atol=1e-6, rtol=0
    )


def test_percentiles_against_sorting_and_slicing(workers):
    idle = workers[:50].assign(works=0, hours=np.nan, wage=np.nan)
    survey = pd.concat([idle, workers.assign(works=1)])
    table = MODEL.elasticity_distribution(TRUTH, survey)["elasticity"]
    each = MODEL.elasticities(TRUTH, workers)
    for (percentile, name), value in table.items():
        ranked = each.sort_values(f"marshallian_{name.partition('_')[2]}")[name]
        assert value == pytest.approx(ranked[10 * percentile - 25 : 10 * percentile + 25].mean())
    assert len(table) == 40


@pytest.mark.parametrize(("by", "scale"), [("hours", np.asarray), ("wage", np.log)])
def test_curves_against_weighted_least_squares(workers, by, scale):
    curve = MODEL.elasticity_distribution(TRUTH, workers, by=by)["elasticity"][:, "frisch_hours"]
    x, y = scale(workers[by].to_numpy()), MODEL.elasticities(TRUTH, workers)["frisch_hours"]
    for point, value in curve.items():
        distance = x - scale(point)
        root_kernel = np.exp(-0.25 * (distance / (1.06 * x.std() * 1000**-0.2)) ** 2)
        assert value == pytest.approx(np.polyfit(distance, y, 1, w=root_kernel)[1])


def test_a_curve_joins_hours_that_take_only_two_values(workers):
    two = workers.assign(hours=np.where(np.arange(1000) < 30, 10, 40))
    curve = MODEL.elasticity_distribution(TRUTH, two, by="hours")["elasticity"][:, "frisch_hours"]
    means = MODEL.elasticities(TRUTH, two).groupby("hours")["frisch_hours"].mean()
    np.testing.assert_allclose(curve, np.interp(curve.index, means.index, means), rtol=1e-6)


def test_convex_utility_has_no_frisch_elasticity(workers):
    row = MODEL.elasticities(TRUTH | {"intertemporal_curvature": -100}, workers[:1]).iloc[0]
    assert np.isnan(row["frisch_hours"]) and row["hicksian_hours"] > 0


def test_what_a_distribution_refuses(workers):
    for households, by, message in [
        (None, "percentile", "Give the households"),
        (workers[:99], "percentile", "at least 100"),
        (workers.assign(works=0), "percentile", "there are 0"),
        (workers.assign(hours=40), "hours", "do not differ in hours"),
        (workers, "wages", "Did you mean 'wage'"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            MODEL.elasticity_distribution(TRUTH, households, by=by)
