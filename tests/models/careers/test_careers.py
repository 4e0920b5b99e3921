import pickle

import numpy as np
import pandas as pd
import pytest
from plain_normal import PlainNormal
from small_models import CASES

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.models.careers import replication
from bayes_dcdp.models.careers.model import Careers

CODES = {"school": 1, "home": 2, "white": 3, "blue": 4, "military": 5}


def test_loglik_against_the_independent_implementation():
    model, folder = Careers(version="1994-3"), CASES / "keane_wolpin"
    found = model.loglik(model.published(), dc.read(folder / "data.csv"))
    np.testing.assert_allclose(found, pd.read_csv(folder / "expected.csv")["loglik"], atol=0.05)


def plain_1997(kind):
    """From the paper's table, with its own numbering of types."""

    def rewards(age, state):
        s, w, b, m = state
        white = 8.8043 + 0.0938 * s + 0.1170 * w + 0.0748 * b + 0.0077 * m - 0.000461 * w**2
        blue = 8.9156 + 0.0189 * s + 0.0674 * w + 0.1424 * b + 0.1021 * m - 0.001774 * b**2
        school = 43948 - 2983 * (s >= 12) - 26357 * (s >= 16) + [0, -26352, -30541, 226][kind]
        return {
            0: (0, white + [0, -0.0668, -0.4221, -0.4998][kind], (s, w + 1, b, m)),
            1: (0, blue + [0, 0.2996, -0.1223, 0.0756][kind], (s, w, b + 1, m)),
            2: (0, 8.4704 + 0.0443 * s + 0.3391 * m - 0.0299 * m**2, (s, w, b, m + 1)),
            3: (school, None, (s + 1, w, b, m)),
            4: (16887 + [0, 215, -16966, -13128][kind], None, state),
        }

    correlation = np.eye(5)
    correlation[[0, 0, 1], [1, 2, 2]] = correlation[[1, 2, 2], [0, 0, 1]] = -0.3806, -0.3688, 0.412
    sd = np.array([0.3301, 0.3329, 0.3308, 2312, 13394])
    return PlainNormal(rewards, 18, correlation * np.outer(sd, sd), 0.787)


def test_1997_against_brute_force_over_three_years():
    model, solvers = Careers(horizon=3), [plain_1997(kind) for kind in range(4)]
    data = model.simulate(
        model.published(), people=pd.DataFrame({"schooling": [9, 11] * 4}), seed=3
    )
    assert data["choice"].nunique() >= 4
    shares = {9: [0.1751, 0.2396, 0.5015, 0.0838], 11: [0.0386, 0.4409, 0.4876, 0.0329]}
    expected = []
    for _, rows in data.groupby("id"):
        start, choices = rows["schooling"].iloc[0], rows["choice"].map(model.index_of)
        seen = 16, (start, 0, 0, 0), choices, rows["wage"], [0.4133, 0.3089, 0.1259, 0, 0]
        expected.append(np.log(np.dot(shares[start], [plain.history(*seen) for plain in solvers])))
    np.testing.assert_allclose(model.loglik(model.published(), data), expected, atol=0.04)


def as_distributed(tidy):
    before = tidy[tidy["age"] == 16].assign(age=15, choice="school", schooling=0, wage=np.nan)
    raw = pd.concat([tidy, before]).sample(frac=1, random_state=0)
    raw = raw.assign(choice=raw["choice"].map(CODES))[["id", "age", "schooling", "choice", "wage"]]
    raw.columns = ["Identifier", "Age", "Experience_School", "Choice", "Wage"]
    return raw


def test_the_distributed_columns_read_as_the_tidy_ones():
    model = Careers(horizon=4)
    tidy = model.simulate(model.published(), n=20, seed=0)
    raw = as_distributed(tidy)
    expected = model.loglik(model.published(), tidy)
    pd.testing.assert_series_equal(model.loglik(model.published(), raw), expected)
    with pytest.raises(dc.InputError, match="'choice' must be one of"):
        model.bind(raw.assign(Choice=raw["Choice"].replace(1, 6)))
    with pytest.raises(dc.InputError, match="ten_years"):
        model.bind(raw[raw["Age"] > 16])


def test_the_distributed_columns_can_be_estimated_weighted_and_held_out():
    model = Careers(horizon=5, types=1)
    people = pd.DataFrame({"schooling": np.full(40, 10)})
    truth = model.published() | {"blue_constant": 9.8}
    tidy = model.simulate(truth, people=people, seed=0)
    raw = as_distributed(tidy)
    tidy = tidy.assign(w=1 + tidy["id"] % 2, town=tidy["id"] % 20)
    raw = raw.assign(w=1 + raw["Identifier"] % 2, town=raw["Identifier"] % 20)
    held = by_element(model.all_parameters, truth, strict=False)
    del held["blue_constant"]
    settings = {"fixed": held, "weights": "w", "cluster": "town", "starts": 1}
    scores = [dc.kfold(model, data, folds=2, estimator=dc.mle, **settings) for data in (raw, tidy)]
    pd.testing.assert_frame_equal(scores[0].people, scores[1].people)


def test_the_real_sample_reads_as_it_is(real):
    model = Careers(horizon=11)
    problem = bind_for_estimation(model, real("keane_wolpin_1997.csv"), None)
    assert (len(problem.ids), len(problem.data), problem.data["wage"].count()) == (
        1373,
        12359,
        5207,
    )
    assert problem.people["ten_years"].sum() == 1025
    pd.testing.assert_frame_equal(
        model.bind(dc.datasets.load("keane_wolpin_1997")).data, problem.data
    )


def test_the_states_are_as_many_as_in_the_paper():
    model = Careers(version="1994-1")
    first_row = pd.DataFrame({"id": [1], "period": 1, "choice": "home", "wage": np.nan})
    assert len(model.bind(first_row).solver.space.solved.state) == 163_410


def assert_near_the_independent_figures(table, shares, effects):
    found = table["computed"].to_numpy()
    np.testing.assert_allclose(found[:8], shares, atol=0.01)
    np.testing.assert_allclose(found[8:], effects, atol=0.1)


INDEPENDENT = {
    "1994-1": ([0.393, 0.104, 0.492, 0.011, 0.221, 0.766, 0, 0.013], [1.46, -3.30, 2.04]),
    "1994-2": ([0.336, 0.030, 0.585, 0.048, 0.567, 0.372, 0, 0.062], [1.16, -2.86, 2.20]),
    "1994-3": ([0.161, 0.032, 0.769, 0.037, 0.268, 0.594, 0, 0.139], [1.71, -1.29, -0.23]),
}


@pytest.mark.slow
def test_a_small_replication(monkeypatch):
    monkeypatch.setattr(replication, "PEOPLE", 20_000)
    table = replication.replication({"1994-3": Careers(version="1994-3", nodes=256)})
    assert_near_the_independent_figures(table, *INDEPENDENT["1994-3"])


@pytest.mark.slow
def test_the_whole_replication():
    table = Careers().replication()
    for version, figures in INDEPENDENT.items():
        assert_near_the_independent_figures(
            table[table["target"].str.startswith(version)], *figures
        )


def test_options():
    model = Careers(version=np.int64(1997), types=np.int8(2), horizon=np.int64(3))
    copy = pickle.loads(pickle.dumps(model))
    assert copy.options() == Careers.restore(model.options()).options() == model.options()
    assert len(model.simulate(copy.published(), n=2, seed=0)) == 6
    assert "type_logit" not in Careers(types=1).published()
    for wrong in [
        {"version": "1995"},
        {"version": "1994-1", "types": 2},
        {"nodes": 50},
        {"knots": 3},
    ]:
        with pytest.raises(dc.InputError):
            Careers(**wrong)


@pytest.mark.slow
def test_interpolation_at_a_high_discount_factor_improves_with_the_knots():
    model = Careers(nodes=16)
    values = model.published() | {"discount": 0.95}
    data = model.with_options(knots="coarse").simulate(values, n=100, seed=0, periods=11)
    full, fine, coarse = (
        model.with_options(knots=knots).loglik(values, data) for knots in ("all", "fine", "coarse")
    )
    assert 0 < (fine - full).abs().max() < (coarse - full).abs().max() / 10
