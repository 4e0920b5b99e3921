import gc
import shutil
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from small_models import TESTS, TRIAL, training

import bayes_dcdp as dc
from bayes_dcdp.results import storage

FIXTURES = TESTS / "formats"


def test_the_result_works_with_arviz_before_and_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = dc.load(tmp_path / "fit.nc")
    assert type(loaded.idata) is xr.DataTree and fit.converged
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert az.loo(loaded.idata).elpd == az.loo(fit.idata).elpd
    assert az.loo(loaded.idata).n_data_points == 600
    az.plot_prior_posterior(loaded.idata)
    np.testing.assert_allclose(
        fit.idata["log_likelihood"]["history"][0, 0], training().loglik(fit.draws(1)[0], fit.data)
    )
    with pytest.raises(dc.InputError, match="already exists"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(dc.InputError, match="model=your_model"):
        loaded.predict()
    with pytest.raises(dc.InputError, match="not the model that was fitted"):
        dc.load(tmp_path / "fit.nc", model=training(utility=training().utility | {"work": 0}))


def test_files_of_format_1_open_whole_in_a_fresh_process():
    script = f"""
import bayes_dcdp as dc
fit = dc.load({str(FIXTURES / "fit_v1.nc")!r})
fit._verify_model()
assert {{"data_hash", "options", "priors", "versions", "seed"}} <= set(fit.record)
assert len(fit.predict(seed=0)) == len(fit.data) and len(dc.check(fit)) > 5
assert fit.counterfactual("half_price", draws=10).loc["share choosing replace", "difference"] > 0
prior = dc.load_prior({str(FIXTURES / "prior_v1.toml")!r})
table = fit.summary()
assert ((prior.draws(seed=0).mean() - table["mean"]) / table["sd"]).abs().max() < 0.2
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_foreign_and_future_files_are_refused(fit, tmp_path):
    (tmp_path / "junk.nc").write_bytes(b"\x80\x04 a pickle")
    with pytest.raises(dc.InputError, match="not a fit"):
        dc.load(tmp_path / "junk.nc")
    xr.DataTree(xr.Dataset(attrs={"bayes_dcdp_format": 99, "bayes_dcdp_record": "{}"})).to_netcdf(
        tmp_path / "new.nc"
    )
    with pytest.raises(dc.InputError, match="Upgrade"):
        dc.load(tmp_path / "new.nc")


def test_a_fit_of_format_2_keeps_its_weights_and_first_step():
    fit = dc.load(FIXTURES / "fit_v2.nc")
    fit._verify_model()
    first, last = fit.draws(2)
    assert first["birth"]["married"] != last["birth"]["married"]
    assert fit.record["weights"] == "w" and fit._problem.survey_weights.nunique() == 3


def test_a_fit_of_format_3_opens_with_its_microdata_and_without(tmp_path):
    fit = dc.load(FIXTURES / "fit_v3.nc")
    fit._verify_model()
    assert fit._problem.survey_weights.nunique() == 2 and set(fit._problem.traits["depot"]) == {
        "a",
        "b",
    }
    assert fit.idata["log_likelihood"]["person"][0] == "bus1"
    alone = dc.load(shutil.copy(FIXTURES / "fit_v3.nc", tmp_path))
    assert not alone.has_data and alone.summary().equals(fit.summary())
    assert alone.draws(1)[0]["replacement_cost"] == fit.draws(1)[0]["replacement_cost"]


def test_ids_that_earlier_releases_quoted_are_dropped_on_loading():
    note = "Column 'id' holds 'A7' and 'A7 ', which were taken for one id; if they are two, rename one."
    finding = {"verdict": "It is 1 of 9. The least likely are woman A7 (column 'wage')."}
    record = storage._upgraded({"notes": [note, "It holds A8."], "findings": [finding]})
    assert "A7" not in str(record) and "It holds A8." in record["notes"]
    assert record["findings"] == [{"verdict": "It is 1 of 9."}]


@pytest.fixture(scope="module")
def confidential(data, tmp_path_factory):
    """A weighted fit, the table as its user has it, and a folder that holds the fit alone."""
    few = data[data["id"] <= 40]
    table = few.assign(
        id="SECRET-" + few["id"].astype(str),
        w=few["id"] % 4 * 1.7,
        town=np.where(few["id"] % 2, "SECRET town", None),
        born=pd.Timestamp("1980-01-01") + pd.to_timedelta(few["id"], "D"),
    ).sample(frac=1, random_state=0)
    fit, folder = dc.sample(training(), table, weights="w", **TRIAL), tmp_path_factory.mktemp("fit")
    fit.save(folder / "whole.nc")
    shutil.copy(folder / "whole.nc", folder / "alone.nc")
    return fit, table, folder


def test_a_saved_fit_holds_no_microdata_and_works_without_them(confidential, tmp_path):
    fit, _, folder = confidential
    assert b"SECRET" not in (folder / "alone.nc").read_bytes()
    alone = dc.load(folder / "alone.nc", model=training())
    by_person = {name for name, node in alone.idata.children.items() if "person" in node.dims}
    assert by_person == {"log_likelihood", "unspread_log_likelihood"} and not alone.has_data
    assert az.loo(alone.idata).elpd == az.loo(fit.idata).elpd
    assert dc.table(alone) == dc.table(fit) and alone.draws(3) == fit.draws(3)
    assert alone.to_prior().names == fit.to_prior().names
    states = pd.DataFrame({"period": [0], "skill": [0], "fee": [1.0]})
    pd.testing.assert_frame_equal(alone.decisions(states, 2), fit.decisions(states, 2))
    for needs_data in (alone.predict, lambda: alone.counterfactual({"money": 0})):
        with pytest.raises(dc.InputError, match="data=your_data"):
            needs_data()
    alone.save(tmp_path / "again.nc")
    assert dc.load(tmp_path / "again.nc", data=folder / "whole.microdata.h5").has_data


def test_the_file_beside_a_fit_and_the_users_table_both_restore_it(confidential):
    fit, table, folder = confidential
    for name, data in [("whole.nc", None), ("alone.nc", table)]:
        loaded = dc.load(folder / name, model=training(), data=data)
        for group in ("constant_data", "log_likelihood", "weights", "observed_data"):
            xr.testing.assert_equal(loaded.idata[group].to_dataset(), fit.idata[group].to_dataset())
        pd.testing.assert_frame_equal(loaded._problem.traits, fit._problem.traits)
        pd.testing.assert_frame_equal(loaded.predict(seed=0), fit.predict(seed=0))


def test_other_data_are_refused(confidential, tmp_path):
    _, table, folder = confidential
    for other, message in [
        (table.assign(fee=0.5), "hash differs"),
        (table.eval("w = w**2"), "weights"),
    ]:
        with pytest.raises(dc.InputError, match=message):
            dc.load(folder / "alone.nc", model=training(), data=other)
    shutil.copy(FIXTURES / "fit_v3.microdata.h5", tmp_path / "alone.microdata.h5")
    with pytest.warns(dc.FitWarning, match="saved with another fit"):
        assert not dc.load(shutil.copy(folder / "alone.nc", tmp_path)).has_data


def test_a_full_disk_or_a_users_file_stops_a_save_and_costs_nothing(
    confidential, tmp_path, full_disk
):
    fit = confidential[0]
    with full_disk(50_000), pytest.raises(OSError, match=r"fit\.nc"):
        fit.save(tmp_path / "fit.nc")
    gc.collect()
    assert not list(tmp_path.iterdir())
    (tmp_path / "fit.microdata.h5").write_text("mine")
    with pytest.raises(dc.InputError, match="will not be replaced"):
        fit.save(tmp_path / "fit.nc", overwrite=True)
    fit.save(tmp_path / "other.nc")
    assert dc.load(tmp_path / "other.nc").data.equals(fit.data)


def test_tables_from_chains_that_did_not_converge_say_so(confidential):
    with pytest.warns(dc.FitWarning, match="not converged") as caught:
        table = confidential[0].counterfactual({"money": 0}, draws=2)
    assert "NOT CONVERGED" in str(table) and not table.attrs["converged"]
    assert caught[-1].filename == __file__


def test_a_loaded_fit_keeps_its_priors_when_a_default_changes():
    fit = dc.load(TESTS / "formats/fit_v1.nc")
    fit.record["priors"]["replacement_cost"] = "Normal(3, 7)"
    assert fit._posterior().priors.describe() == fit.record["priors"]


def test_a_derived_condition_has_its_probability_as_its_mean():
    fit = dc.load(TESTS / "formats/fit_v1.nc")
    costs = [draw["replacement_cost"] for draw in fit.draws(20)]
    table = fit.derive(lambda p: p["replacement_cost"] > np.median(costs), draws=20)
    assert table["mean"].item() == np.mean(costs > np.median(costs))
