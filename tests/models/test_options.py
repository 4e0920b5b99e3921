import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayes_dcdp as dc

OPTIONS = [
    ("Welfare", {"agent": "naive", "max_children": 3, "time_limit": 2, "workfare": 1}),
    ("WorkMarriage", {"form": "structural", "types": 4, "offer_scale": 0.5, "wage_nodes": 2}),
    ("Volunteering", {"histories": 512, "temperature": 0.5, "look_ahead_draws": 32}),
]


@pytest.mark.parametrize(("name", "options"), OPTIONS)
def test_numpy_options_make_the_same_frozen_model(name, options):
    build = getattr(dc.models, name)
    narrow = {int: np.int16, float: np.float32, str: np.str_}
    model = build(**{key: narrow[type(value)](value) for key, value in options.items()})
    assert repr(model) == repr(build(**options))
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, next(iter(options)), None)


def test_volunteering_keeps_its_own_copies_of_lists_and_series():
    free, start = ["discount"], pd.Series({"discount": 0.9})
    model = dc.models.Volunteering(free=free, start=start)
    free.append("benefit")
    start["discount"] = 0.5
    assert model == dc.models.Volunteering(free=pd.Series(["discount"]), start={"discount": 0.9})
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(TypeError, match="cannot be edited"):
        model.start["discount"] = 0.5


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("Welfare", "time_limit"),
        ("WorkMarriage", "wage_nodes"),
        ("Volunteering", "look_ahead_draws"),
    ],
)
def test_a_count_that_is_a_float_is_refused_at_once(name, option):
    with pytest.raises(dc.InputError, match=option):
        getattr(dc.models, name)(**{option: 16.0 if name == "Volunteering" else 3.0})


@pytest.mark.parametrize("option", ["first_age", "interest", "floor"])
def test_a_whole_number_too_large_for_a_float_is_refused(option):
    with pytest.raises(dc.InputError, match=option):
        dc.models.Retirement(**{option: 10**400})


@pytest.mark.parametrize("name", ["Welfare", "WorkMarriage", "Volunteering"])
def test_people_may_be_a_polars_table(name):
    model = getattr(dc.models, name)()
    people = model.simulate(model.published(), n=3, seed=0).drop_duplicates("id").dropna(axis=1)
    expected = model.simulate(model.published(), people=people, seed=1)
    found = model.simulate(model.published(), people=pl.from_pandas(people), seed=1)
    pd.testing.assert_frame_equal(found, expected)


def test_an_option_can_change_together_with_a_part_of_the_declaration():
    model = dc.models.Replacement().with_options(bins=50, agent="naive")
    assert model.bins == len(model.states["state"].values) == 50
    assert model.agent == "naive" and not isinstance(model, dc.models.Replacement)


def two_choices(**options):
    utility = {"a": 0, "b": lambda x, p: p.taste}
    return dc.DynamicModel(
        periods=range(2),
        states={},
        utility=utility,
        parameters={"taste": "Normal(0, 1)"},
        **options,
    )


@pytest.mark.parametrize(
    "declare",
    [
        lambda huge: dc.Parameter("Normal(0, 1)", lower=huge),
        lambda huge: dc.AR1([-1.0, 0.0, 1.0], start=huge),
        lambda huge: two_choices(period_years=huge),
        lambda huge: two_choices(codes=[0, huge]),
    ],
)
def test_a_declaration_refuses_a_whole_number_too_large_for_a_float(declare):
    declare(1)
    with pytest.raises(dc.InputError):
        declare(10**400)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: two_choices(codes={2, 1}),
        lambda: dc.models.Entry(firms={"north", "south"}),
        lambda: dc.Shock({2, 0, 1}, [0.2, 0.3, 0.5]),
        lambda: dc.Markov({2, 1}, [[0.9, 0.1], [0.3, 0.7]]),
        lambda: dc.Parameter(["Normal(0, 1)", "Normal(5, 1)"], labels={"north", "south"}),
    ],
)
def test_a_set_is_refused_where_its_order_would_matter(declare):
    with pytest.raises(dc.InputError, match="a set has no order"):
        declare()


@pytest.mark.parametrize(
    ("what", "declare"),
    [
        ("codes", lambda: two_choices(codes={"b": "b", "a": "a"})),
        ("terminal", lambda: two_choices(terminal={"b": 5.0})),
        ("covariates", lambda: two_choices(covariates={"fee": 2})),
        ("covariates", lambda: dc.Types(2, covariates={"fee": 0.5})),
    ],
)
def test_a_dictionary_is_refused_where_only_its_keys_would_be_read(what, declare):
    with pytest.raises(dc.InputError, match=f"{what} must be a list of names"):
        declare()
