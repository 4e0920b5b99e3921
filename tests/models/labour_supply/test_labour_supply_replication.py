"""What `replicate` prints: the figures that match the paper, and the marks on those that miss."""

import numpy as np
import pytest

import bayes_dcdp as dc
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.models.labour_supply import replication
from bayes_dcdp.models.labour_supply.estimated_replication import estimated_targets
from bayes_dcdp.models.labour_supply.static_replication import static_rows

Model = dc.models.LabourSupply


def rows_of(table, pattern, count):
    rows = table.set_index("target").filter(regex=pattern, axis=0)
    assert len(rows) == count, rows
    return rows


def assert_matches(table, pattern, count, within):
    rows = rows_of(table, pattern, count)
    np.testing.assert_allclose(rows["computed"], rows["paper"], atol=within)


def assert_marked_as_misses(table, pattern, count):
    assert rows_of(table, pattern, count)["note"].str.startswith("miss").all()


def test_median_elasticities_are_those_of_tables_7_16_and_21():
    table = targets(static_rows())
    assert_matches(table, "Table (7|21).*percentile 50", 18, within=0.02)
    assert_matches(table, "Table 16", 4, within=0.02)
    assert_marked_as_misses(table, "Table 7.*hours, percentile 90", 4)


@pytest.mark.slow
def test_with_experience_only_a_lasting_rise_draws_women_into_work():
    model = Model(experience=True)
    table = targets(
        replication.statistic_rows(model, 8192) + replication.response_rows(model, 8192)
    )
    assert rows_of(table, "Table 24.*extensive", 6)["computed"].between(0, 0.07).all()
    assert_matches(table, "Table 25.*all, (extensive|aggregate)", 2, within=0.06)
    assert_matches(table, "Table 23.*hours_p(50|75|90)", 3, within=1)
    assert_marked_as_misses(table, "wealth_to_income|hours_p10|both spouses", 7)


@pytest.mark.slow
def test_the_calibration_reaches_the_papers_moments_where_an_independent_one_did():
    table = targets(replication.calibration_rows(Model(), dc))
    assert_matches(table, "fit of", 9, within=1e-3)
    independent = {
        "childcare_cost": (989, 30),
        "fixed_cost": (518, 40),
        "offered_gap": (0.633, 0.01),
        "initial_wage_sd": (0.465, 0.01),
        "discount": (0.9943, 0.001),
    }
    for name, (value, within) in independent.items():
        ours = rows_of(table, f"calibrated, {name}", 1)["computed"].item()
        assert ours == pytest.approx(value, abs=within)
    assert_marked_as_misses(table, "leisure_constant|offered_gap", 2)


@pytest.mark.slow
def test_only_gmm_depends_on_the_variable_on_the_left():
    table = estimated_targets(Model(), dc)
    assert table["target"].is_unique and np.isfinite(table["computed"]).all()
    fuller, gmm = (
        rows_of(table, f"Table 1[56], {name}.*leisure_curvature", 3)["computed"]
        for name in ("fuller", "gmm")
    )
    assert np.ptp(fuller) < 0.2 and np.ptp(gmm) > 0.5
    assert_marked_as_misses(table, "Table 15, gmm.*leisure_curvature", 3)
