import numpy as np
import pandas as pd
import pytest
from awkward import CHOICES, LABELS, UNDERSCORED, awkward_fit
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

import bayes_dcdp as dc
from bayes_dcdp.report.marginals import marginal


def assert_drawn_whole(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    drawn = figure.get_tightbbox(canvas.get_renderer())
    assert min(drawn.min) >= -0.02 and (drawn.max <= figure.get_size_inches() + 0.02).all()


def test_any_name_can_be_drawn():
    fit, estimate = awkward_fit()
    index = pd.MultiIndex.from_product(
        [[UNDERSCORED], ["$^$"], [*LABELS, "tab\there", "inf"]],
        names=["statistic", "axis", "position"],
    )
    check = pd.DataFrame({"observed": 1.0, "predicted": 1.0, "q05": 0.0, "q95": 2.0}, index)
    figures = [
        dc.plots.prior_posterior(fit),
        dc.plots.comparison(dc.compare(fit, estimate)),
        dc.plots.predictive(check),
    ]
    for figure in figures:
        assert_drawn_whole(figure)
    assert figures[0].axes[-1].get_xlabel() == r"cost_\$^\$"


def test_densities_keep_within_their_bounds():
    rng, row = np.random.default_rng(0), pd.Series({"q05": 0.5, "q95": 1.0, "mle": 40.0})
    draws, prior = pd.Series(rng.beta(5, 1, 4000)), pd.Series(rng.beta(2, 2, 4000))
    shown = marginal(draws, prior, row, [0.0, 1.0], 200)
    assert shown.grid[-1] == 1 and shown.within(shown.mle) == 1
    np.testing.assert_allclose(shown.posterior, stats.beta(5, 1).pdf(shown.grid), atol=0.6)
    np.testing.assert_allclose(shown.prior, stats.beta(2, 2).pdf(shown.grid), atol=0.15)
    stuck = marginal(pd.Series([0.5] * 4), prior, row, [None, None], 200)
    assert np.trapezoid(stuck.posterior, stuck.grid) == pytest.approx(1, abs=0.01)


@pytest.fixture
def decisions():
    keys = {"$region_$": ["_north", "south"], "mileage": [2, 0, 1, 3], "choice": CHOICES}
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    go = 0.1 * table["mileage"] + 0.5 * (table["$region_$"] == "south")
    table["probability"] = go.where(table["choice"] == CHOICES[1], 1 - go)
    return table.assign(value=-table["mileage"])


def test_decisions_have_a_panel_a_choice_and_a_line_a_group(decisions):
    figure = dc.plots.decisions(decisions.query("not (mileage == 1 and probability == 0.1)"))
    assert [axis.get_xlabel() for axis in figure.axes] == ["mileage"] * 2
    north, south = figure.axes[1].lines
    np.testing.assert_allclose(north.get_xydata().T, [[0, 1, 2, 3], [0, np.nan, 0.2, 0.3]])
    np.testing.assert_allclose(south.get_ydata(), [0.5, 0.6, 0.7, 0.8])
    assert [text.get_text() for text in figure.legends[0].texts] == ["_north", "south"]
    assert not figure.axes[1].collections
    assert_drawn_whole(figure)


def test_a_fits_decisions_have_bands(decisions):
    table = decisions.assign(value_q05=decisions["value"] - 1, value_q95=decisions["value"] + 2)
    (axis,) = dc.plots.decisions(table[:8], choices=CHOICES[0], quantity="value").axes
    heights = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (-4, 2)
    assert_drawn_whole(dc.plots.decisions(table, "$region_$"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "milage"}, "Did you mean 'mileage'"),
        ({"choices": ["og"]}, "Unknown choice"),
        ({"quantity": "hazard"}, "Unknown quantity"),
        ({"table": pd.DataFrame({"a": [1]})}, "model.decisions"),
    ],
)
def test_bad_requests_for_decisions_are_refused(decisions, arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plots.decisions(**{"table": decisions} | arguments)


@pytest.mark.parametrize("function", [dc.plots.prior_posterior, dc.plots.profile, dc.plots.joint])
def test_a_plot_of_a_posterior_refuses_an_estimate(function):
    with pytest.raises(dc.InputError, match="takes a posterior"):
        function(awkward_fit()[1])
