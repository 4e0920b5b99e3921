"""What must hold of any panel, and of any bytes that are offered as a table or as settings."""

import contextlib
import datetime
import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import TRAINING_TRUTH, training

import bayes_dcdp as dc
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.settings import checked_keys, read_toml

QUICK = settings(max_examples=12, derandomize=True, database=None, deadline=None)
# The deadline is thousands of times the usual, and is there to catch a hang.
LONG = settings(
    max_examples=1500, derandomize=True, database=None, deadline=datetime.timedelta(seconds=30)
)
MODEL = training(periods=range(1990, 1994))


@st.composite
def panels(draw):
    rows = []
    for person in range(draw(st.integers(1, 4))):
        fee = draw(st.sampled_from([0, 0.25, 1, 2.5]))
        choices = draw(st.lists(st.sampled_from(["work", "train"]), min_size=1, max_size=4))
        rows += [(person, 1990 + t, choice, fee) for t, choice in enumerate(choices)]
    return pd.DataFrame(rows, columns=["id", "period", "choice", "fee"])


def loglik(data):
    return MODEL.loglik(TRAINING_TRUTH, data)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@QUICK
@given(panels(), st.data())
def test_the_likelihood_ignores_row_order_and_the_type_of_id(panel, data):
    kind = data.draw(
        st.sampled_from(
            [
                st.integers(2**53, 2**53 + 5),
                st.integers(),
                st.floats(-(2**53), 2**53),
                st.text("aA0 _-é"),
            ]
        )
    )
    named = kind.filter(lambda name: str(name) == str(name).strip() != "")
    ids = data.draw(st.lists(named, min_size=4, max_size=4, unique=True))
    rows = data.draw(st.permutations(range(len(panel))))
    renamed = panel.assign(id=pd.Series([ids[person] for person in panel["id"]]))
    np.testing.assert_allclose(np.sort(loglik(renamed.iloc[rows])), np.sort(loglik(panel)))


NUMBERS = ["float32", "Float64", "double[pyarrow]", "category", "object", "str"]
DTYPES = {
    "id": st.sampled_from([*NUMBERS, "uint8", "Int64", "int16[pyarrow]"]),
    "period": st.sampled_from([*NUMBERS, "UInt16", "int64[pyarrow]"]),
    "choice": st.sampled_from(["object", "category", "string", "large_string[pyarrow]"]),
    "fee": st.sampled_from(NUMBERS),
}
LIBRARIES = [
    pd.DataFrame,
    pyarrow.Table.from_pandas,
    polars.from_pandas,
    lambda table: polars.from_pandas(table).lazy(),
]


@QUICK
@given(panels(), st.fixed_dictionaries(DTYPES), st.sampled_from(LIBRARIES), st.booleans())
def test_the_likelihood_ignores_dtypes_and_the_tables_library(panel, dtypes, library, dated):
    changed = panel.astype(dtypes)
    if dated:
        changed["period"] = pd.to_datetime(panel["period"].astype(str), format="%Y")
    np.testing.assert_allclose(loglik(library(changed)), loglik(panel))


WRITERS = {
    "a.csv.xz": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "a.asc": lambda table, path: table.to_string(path),
    "a.dta": lambda table, path: table.astype({"choice": "category"}).to_stata(path),
    "a.sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "a.xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "a.xlsx": lambda table, path: table.to_excel(path),
    "a.parquet": lambda table, path: table.set_index(["id", "period"]).to_parquet(path),
    "a.feather": lambda table, path: table.to_feather(path),
    "a.rds": lambda table, path: rdata.write_rds(path, table.astype({"choice": "category"})),
}


@settings(QUICK, max_examples=4)
@given(panels())
def test_the_likelihood_ignores_the_files_format(folder, panel):
    expected = loglik(panel)
    for name, write in WRITERS.items():
        write(panel, folder / name)
        pd.testing.assert_series_equal(loglik(dc.read(folder / name)), expected, obj=name)


CELLS = st.sampled_from(
    ["id", "x", "t", "X", "1", "007", "-2", "1.5", "1,5", "1.250", "1 000", "1e999", "9" * 30, "", "NA",
     ".", "#N/A", "yes", "1990-01-01", "31/12/1990", "0000-00", "1990q1", '"', '"a,b"', "\0", "−1", "٣", "²"]
) | st.text(max_size=3)  # fmt: skip


@st.composite
def text_tables(draw):
    separator, ending = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    row = st.lists(CELLS, min_size=3, max_size=3)
    header = draw(st.just(["id", "t", "x"]) | row)
    rows = draw(st.lists(row, max_size=4)) + draw(st.lists(st.lists(CELLS, max_size=5), max_size=1))
    first = draw(st.sampled_from(["", "", "\ufeff", "sep=;\n", "sep= \n", "sep=\0\n", "A title\n"]))
    text = first + ending.join(separator.join(cells) for cells in [header, *rows])
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"])), "replace")


@pytest.mark.slow
@LONG
@given(text_tables() | st.binary(max_size=40), st.sampled_from([None, ".", ","]), st.booleans())
def test_any_text_gives_a_table_or_an_input_error(folder, content, decimal, missing):
    (folder / "fuzz.csv").write_bytes(content)
    with contextlib.suppress(dc.InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        table = Checker(
            dc.read(folder / "fuzz.csv", decimal=decimal, missing=[1] if missing else None)
        )
        table.order_by("t", -1e9, 1e9, "cut")
        table.number("x", optional=True)
        table.label("x", [0, 1])
        table.label("x", ["yes", "1"])
        assert table.finish()["id"].notna().all()


TOKENS = ["a", "b.c", "=", " = ", '"', "'", '"""', "[", "]", "[[", "{", "}", ",", "\n", "1", "-", "nan",
          "1e999", "0x", "true", "1979-13-01", "#", "\\", "\\ud800", "\0", "\u00a0", "a = 1\n"]  # fmt: skip
PIECES = st.builds(str.__mul__, st.sampled_from([*TOKENS, "{a="]), st.sampled_from([1, 1, 1, 5000]))


@pytest.mark.slow
@LONG
@given(
    st.lists(PIECES, max_size=8).map(lambda pieces: "".join(pieces).encode()) | st.binary(),
    st.booleans(),
)
def test_any_text_gives_settings_or_an_input_error(folder, content, as_value):
    (folder / "fuzz.toml").write_bytes(b"a = " + content if as_value else content)
    with contextlib.suppress(dc.InputError):
        found = checked_keys(read_toml(folder / "fuzz.toml"), {"a": int}, "the file", [])
        assert all(type(value) is int for value in found.values())


@pytest.mark.parametrize("text", ["a = " + "[" * 5000, "a = " + "1" * 5000], ids=["list", "digits"])
def test_settings_beyond_what_python_parses(folder, text):
    (folder / "deep.toml").write_text(text)
    with pytest.raises(dc.InputError, match=r"deep\.toml"):
        read_toml(folder / "deep.toml")
