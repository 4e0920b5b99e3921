import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import bayes_dcdp as dc
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.frames import as_frame


def people(ids):
    table = Checker(pd.DataFrame({"id": ids, "x": 1}))
    table.finish()
    return table


@pytest.mark.parametrize(
    "ids",
    [
        ["a", "A"], ["a b", "a  b"], ["a-b", "a_b"], ["007", "7"], ["NA", "DE"], [1.5, 1.25],
        [2**53, 2**53 + 1], [2**63, 2**63 + 1], [10**30, 10**30 + 1], [b"a", b"b"],
        pd.array([2**60, 2**60 + 1], dtype="Int64"), pd.Categorical([2**60, 2**60 + 1]),
    ],
    ids=str,
)  # fmt: skip
def test_ids_that_differ_stay_apart(ids):
    table = people(ids)
    assert table.person.tolist() == [0, 1] and table.clean["id"].nunique() == 2


@pytest.mark.parametrize("ids", [["4711", "4711 "], [4711, "4711"]], ids=str)
def test_ids_that_were_taken_for_one_are_counted_and_not_shown(ids):
    (note,) = people(ids).notes
    assert "spells 1 id(s)" in note and "4711" not in note


@pytest.mark.parametrize("ids", [[1e19, 2e19], np.float32([2e7, 3e7]), ["1.2E+15", "7"]], ids=str)
def test_ids_that_have_lost_digits_are_refused(ids):
    with pytest.raises(dc.InputError, match="rounded"):
        people(ids)


@pytest.mark.parametrize(
    "ids",
    [
        ["a", ""], ["a", "  "], ["a", None], ["1", "NA"], ["1", "."], ["a", "#REF!"], [1, np.inf],
        ["3-40", "2024-03-12 00:00:00"],
        pd.array([1, None], dtype="Int64"), pd.Categorical(["a", ""]), [datetime.date(2000, 1, 1)],
        pd.to_datetime(["2000-01-01"]), pd.to_timedelta([1], unit="D"),
    ],
    ids=str,
)  # fmt: skip
def test_what_is_not_a_person(ids):
    with pytest.raises(dc.InputError, match="Column 'id'"):
        people(ids)


@pytest.mark.parametrize(
    "cells",
    [
        pd.to_datetime(["2000-01-01"]), pd.to_datetime(["2000-01-01"], utc=True), [datetime.time(1)],
        pd.to_timedelta([1], unit="D"), pd.period_range("2000", periods=1, freq="Y"), ["#DIV/0!"],
        pd.Series([np.timedelta64(5, "ns")], dtype=object), ["2000-01-01"], ["1_0"], [1 + 2j], [[1]],
        pd.array([datetime.timedelta(1)], dtype="duration[s][pyarrow]"), [" "], ["inf"], [10**400],
        pd.Categorical(pd.to_datetime(["2000-01-01"])), pd.cut([1], [0, 2]),
    ],
    ids=lambda cells: str(cells)[:30],
)  # fmt: skip
@pytest.mark.parametrize("method", [["number"], ["label", [0, 1]]], ids=["number", "label"])
def test_what_is_not_a_number(cells, method):
    table = Checker(
        pd.DataFrame({"id": 1, "x": pd.Series(cells, dtype=getattr(cells, "dtype", object))})
    )
    getattr(table, method[0])("x", *method[1:])
    with pytest.raises(dc.InputError, match="Column 'x'"):
        table.finish()


@pytest.mark.parametrize(
    ("allowed", "cells", "expected"),
    [
        (["a", "A"], ["A", "a", " A"], [1, 0, 1]),
        (["part time", "part-time"], ["part-time", "part time", "Part_time"], [1, 0, -1]),
        (["work", "home"], ["HOME", " Work", b"home"], [1, 0, 1]),
        (["01", "1"], ["1", "01", 1], [1, 0, -1]),
        (["01", "02"], [2, 1], [1, 0]),
        (["home", 1], [1.0, "home", "1"], [1, 0, 1]),
        ([2**53, 2**53 + 1], [2**53 + 1, 2**53], [1, 0]),
        ([100_000_001, 100_000_002], [100_000_002, 100_000_003], [1, -1]),
        ([0.1, 0.3], np.float32([0.3, 0.1]), [1, 0]),
        ([0, 1], [Decimal(1), "no", True], [1, 0, 1]),
    ],
)
def test_codes_that_differ_stay_apart(allowed, cells, expected):
    assert Checker(pd.DataFrame({"x": cells}), key=None).label("x", allowed).tolist() == expected


@pytest.mark.parametrize("name", ["index", "level_0", "Fee ($)", "größe", "a.b", 7, ("a", "b")])
def test_any_column_name(name):
    table = Checker(pd.DataFrame({"ID": [2, 1], name: [5, 6]}).set_index("ID", drop=False))
    assert table.number(str(name)).tolist() == [6, 5]


def test_column_names_that_differ_only_in_case_are_refused():
    with pytest.raises(dc.InputError, match="'Fee' and 'fee' differ only in case"):
        Checker(pd.DataFrame({"id": [1], "Fee": 1, "fee": 2}))


def test_a_wide_table_gets_a_hint():
    table = Checker(pd.DataFrame({"id": [1, 2], "work1990": 1, "work1991": 0}))
    table.order_by("year", 1990, 1991, "error")
    with pytest.raises(
        dc.InputError, match=r"work1990 and work1991\. Reshape it to one row per person and year"
    ):
        table.finish()


@pytest.mark.parametrize(
    "make",
    [
        polars.DataFrame,
        polars.LazyFrame,
        pyarrow.table,
        lambda columns: pyarrow.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
        lambda columns: pd.DataFrame({name: pd.array(cells) for name, cells in columns.items()}),
    ],
)
def test_tables_of_any_library(make):
    columns = {"id": [2**60 + 1, None], "n": [1, None], "word": ["a", None], "flag": [True, False]}
    expected = pd.DataFrame(columns | {"id": pd.Series([2**60 + 1, np.nan], dtype=object)})
    pd.testing.assert_frame_equal(as_frame(make(columns)), expected)
    with pytest.raises(dc.InputError, match="as people and found dict"):
        as_frame(columns, "people")


def periods(dates, lower=-1e9, upper=1e9, period_years=None):
    table = Checker(pd.DataFrame({"id": 1, "period": dates})[::-1])
    table.period_years = period_years
    table.order_by("period", lower, upper, "error")
    return table.finish()["period"].tolist(), table.notes


@pytest.mark.parametrize("frequency", ["YS", "YE", "QS", "QE-JAN", "MS", "ME", "W", "W-WED", "D"])
def test_dates_of_any_spacing_are_consecutive_periods(frequency):
    dates = pd.date_range("1969-12-20", periods=15, freq=frequency)
    spans = dates.to_period(frequency[0])
    for column in (
        dates,
        dates.tz_localize("Asia/Tokyo"),
        dates.date,
        dates.astype(str),
        spans,
        spans.astype(str),
    ):
        found, notes = periods(column)
        assert (np.diff(found) == 1).all() and not notes
    for column in dates, spans:
        with pytest.raises(dc.InputError, match="has a gap"):
            periods(column.delete(5))


@pytest.mark.parametrize(
    "dates",
    [
        ["1990-11-03", "1991-02-20"], ["31/12/1990", "31/12/1991"], ["12/31/1990", "12/31/1991"],
        ["01.02.1990", "01.02.1991"], ["01jan1990", "01jan1991"], ["1990m3", "1991m3"],
        pd.period_range("1990", periods=2, freq="Y-JUN"),
    ],
    ids=str,
)  # fmt: skip
def test_dates_where_the_periods_are_calendar_years(dates):
    assert periods(dates, 1989, 1995) == ([1990, 1991], [])


def test_dates_that_need_a_word():
    quarters = pd.date_range("1990", periods=3, freq="QS")
    found, notes = periods(quarters, 1, 8)
    assert found == [1, 2, 3] and "1990Q1, as the model's period 1" in notes[0]
    for dates, settings, cause in [
        (quarters, {"period_years": 1 / 12}, "(?s)has a gap.*counted in months"),
        (quarters, {"lower": 1990, "upper": 1995}, "(?s)repeats.*counted in years"),
        (quarters, {"lower": 16, "upper": 44}, "counts its periods from 16 to 44"),
        (["01/02/1990", "01/03/1990"], {}, "day cannot be told from the month"),
        (["1990-01-01", "1990-02-01", "1990-02-30"], {}, "must be a date"),
        (pd.to_timedelta([1, 2], unit="D"), {}, "has no unit"),
    ]:
        with pytest.raises(dc.InputError, match=cause):
            periods(dates, **settings)
