import re

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
import xarray as xr
from awkward import CHOICES, FORMULA, LABELS, UNDERSCORED, awkward_fit
from browser import as_printed, laid_out
from small_models import TESTS, training

import bayes_dcdp as dc
from bayes_dcdp.report import html
from bayes_dcdp.report.policies import Experiments

NOTE = "A note with <u>markup</u> in it."
POLICY = "<img src=x> for free"


def written(fit, folder, *arguments, **named):
    dc.write_report(fit, folder / "report.html", *arguments, **named)
    return (folder / "report.html").read_text(encoding="utf-8")


def section(page, name):
    return page.split(f'id="{name}"')[1].split("<h2 id=")[0]


@pytest.fixture(scope="module")
def awkward_page(tmp_path_factory):
    fit, estimate = awkward_fit()
    fit.record["notes"].append(NOTE)
    policies = {POLICY: dc.Policy(covariates={"fee": 0})}
    # With these settings of the user's, every label would go through LaTeX.
    with matplotlib.rc_context({"text.usetex": True}):
        folder = tmp_path_factory.mktemp("report")
        return written(fit, folder, estimate, truth={FORMULA: 0.3}, policies=policies)


def test_answers_come_first(fit, data, tmp_path):
    estimate, figures = dc.mle(training(), data), plt.get_fignums()
    page = written(fit, tmp_path, estimate)
    assert re.findall(r'<(?:h2|section) id="(\w+)"', page)[:6] == [
        "verdict", "headlines", "fit", "policies", "chains", "parameters",
    ]  # fmt: skip
    assert "The chains converged" in section(page, "verdict")
    first = section(page, "headlines").split("</figure>")[0]
    mean, low, high = fit.summary().loc["discount", ["mean", "q05", "q95"]]
    assert "<figcaption>discount<" in first and "Prior Beta(8, 2)" in first
    assert f">{mean:.3f}</span> 90% interval {low:.3f} to {high:.3f}" in first
    assert f"MLE {estimate.params['discount']:.3f}" in first
    for title in ("Trace of discount", "Ranks of discount", "Energy"):
        assert f"<figcaption>{title}<" in section(page, "chains")
    assert plt.get_fignums() == figures


def test_a_failure_and_the_notes_are_at_the_top(awkward_page):
    top = awkward_page.split("<nav>")[0]
    assert "Do not report these estimates" in top and "Simulated data" in top
    assert "A note with &lt;u&gt;markup" in top
    assert "discount = 0.9999" in section(awkward_page, "headlines")


def test_held_values_say_whether_their_error_is_in_the_intervals(awkward_page, tmp_path):
    assert "Held at 0.9999; the intervals take it as known" in awkward_page
    fit, _ = awkward_fit()
    fit.record["fixed"]["birth"] = 0.25
    fit.idata = fit.idata.copy()
    fit.idata["first_step"] = xr.Dataset(coords={"element": ["birth"]})
    checks = pd.DataFrame(map(vars, fit.findings)).set_index("topic")
    shown = html.page(fit, checks, None, None, Experiments())
    assert "Estimated beforehand at 0.25; the intervals include its error" in shown


def test_the_page_needs_no_other_file(awkward_page):
    links = re.findall(r'<\w[^<>]*\s(?:src|href)="([^"]*)"', awkward_page)
    assert len(links) > 10 and all(link.startswith(("data:image/", "#")) for link in links)


def test_in_a_browser_nothing_is_clipped_and_text_stays_text(awkward_page, tmp_path):
    too_wide = awkward_page.replace("overflow-wrap: anywhere;", "")
    a4_less_margins = 680
    views = [(awkward_page, width) for width in (400, 900, 1200)]
    views += [(as_printed(awkward_page), a4_less_margins), (too_wide, 400)]
    *found, control = laid_out(views, tmp_path)
    assert control["clipped"] and control["overflow"] > 0
    for view in found:
        assert view["overflow"] <= 0 and view["clipped"] == [], view["width"]
        assert not {"script", "b", "i", "u"} & set(view["tags"])
        for text in [*LABELS, FORMULA, UNDERSCORED, CHOICES[1], NOTE, POLICY, "<i>mine</i> & co"]:
            assert text in view["text"]
        assert all(image["loaded"] and image["width"] >= 300 for image in view["images"])


def test_an_old_fit_gets_its_models_policy_with_intervals(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_dcdp.report.policies.DRAWS", 10)
    fit = dc.load(TESTS / "formats/fit_v1.nc")
    shown = section(written(fit, tmp_path, policies=["half_price"]), "policies")
    row = fit.counterfactual("half_price", draws=10).loc["share choosing replace"]
    printed = re.search(r"share choosing replace.*?<strong>(.*?)<.*?\[(.*?), (.*?)\]", shown, re.S)
    expected = row[["difference", "difference_q05", "difference_q95"]].tolist()
    assert list(map(float, printed.groups())) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("draws", "chains"), [(4, 1), (10, 2)])
def test_a_trial_run_has_a_report(data, tmp_path, draws, chains):
    fit = dc.sample(
        training(), data.query("id <= 40"), fixed={"discount": 0.8}, draws=draws, tune=10,
        chains=chains, seed=1, progress=False,
    )  # fmt: skip
    page = written(fit, tmp_path)
    assert "Do not report these estimates" in page and "Trace of money" in page
    assert f"draws ({fit.record['samplers'][0]})" in page
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", page))


def test_a_fit_without_its_data_has_a_report_and_a_table(tmp_path):
    awkward_fit()[0].save(tmp_path / "fit.nc")
    (tmp_path / "shared").mkdir()
    fit = dc.load((tmp_path / "fit.nc").rename(tmp_path / "shared/fit.nc"))
    page = written(fit, tmp_path)
    assert "450 observations of 150 people" in page and "expected log predictive density" in page
    assert "Policies need the data" in page and "450" in dc.table(fit)


def test_without_time_preferences_single_parameters_lead():
    elements = [*(f"charity[{i}]" for i in range(9)), "amount", "past_giving"]
    assert html._leading(elements, [])[:3] == ["amount", "past_giving", "charity[0]"]
    assert html._leading([*elements, "discount"], []) == ["discount"]


def test_true_values_may_be_given_by_parameter_but_not_misspelt(tmp_path):
    fit, _ = awkward_fit()
    assert html._true_elements(fit, {"taste": range(5)})[f"taste[{LABELS[3]}]"] == 3
    with pytest.raises(dc.InputError, match="Did you mean 'taste'"):
        dc.write_report(fit, tmp_path / "report.html", truth={"tast": 1})
