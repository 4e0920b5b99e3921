import numpy as np
import pandas as pd
import pyreadstat
import pytest
from small_models import CASES, TRAINING_TRUTH, training

import bayes_dcdp as dc
from bayes_dcdp.data import read as reading

SOURCE = CASES / "welfare/data.csv"
TEXT = SOURCE.read_text()


def checked(path, **settings):
    return dc.models.Welfare().bind(dc.read(path, **settings)).data


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode(),
        TEXT.replace(",", ";").replace(".", ",").encode(),
        ("sep=|\n" + TEXT.replace(",", "|")).encode(),
        TEXT.upper().replace(",", " , ").encode(),
        ("Mothers, 1979 to 1991,,,,,,,,\n\n" + TEXT.replace("\n", "\n,,,,,,,,,\n", 3)).encode(),
        TEXT.replace(",,", ",NA,").encode(),
    ],
    ids=[
        "bom",
        "utf16",
        "utf16 unmarked",
        "tabs",
        "decimal comma",
        "sep line",
        "case and spaces",
        "title",
        "NA",
    ],
)
def test_a_file_saved_another_way(tmp_path, content):
    (tmp_path / "data.csv").write_bytes(content)
    pd.testing.assert_frame_equal(checked(tmp_path / "data.csv"), checked(SOURCE))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("data.dta", lambda table, path: table.to_stata(path, write_index=False)),
        ("data.sav", pyreadstat.write_sav),
        ("data.xpt", pyreadstat.write_xport),
        ("data.xlsx", lambda table, path: table.to_excel(path, index=False, startrow=2)),
        ("data.parquet", lambda table, path: table.set_index(["id", "age"]).to_parquet(path)),
    ],
)
def test_other_formats(tmp_path, name, write):
    write(pd.read_csv(SOURCE), str(tmp_path / name))
    pd.testing.assert_frame_equal(checked(tmp_path / name), checked(SOURCE))


def test_stata_value_labels_and_extended_missing_values(tmp_path):
    table = pd.read_csv(SOURCE)
    table["choice"] = table["choice"].map({"home": 1, "welfare": 2, "work": 3})
    table["wage"] = table["wage"].astype(object).where(table["wage"].notna(), "a")
    labels = {"choice": {1: "Home", 2: "Welfare", 3: "Work"}}
    pyreadstat.write_dta(
        table,
        str(tmp_path / "data.dta"),
        variable_value_labels=labels,
        missing_user_values={"wage": ["a"]},
    )
    pd.testing.assert_frame_equal(checked(tmp_path / "data.dta"), checked(SOURCE))


def test_yes_and_no_in_words_or_as_labels(tmp_path):
    model, women = dc.models.WorkMarriage(), dc.read(CASES / "work_marriage/data.csv")
    words = women.assign(
        work=women["work"].map({1: " Yes", 0: "NO"}), married=women["married"] == 1
    )
    words.to_csv(tmp_path / "words.csv", index=False)
    coded = women.assign(work=2 - women["work"])
    coded.to_stata(
        tmp_path / "coded.dta", write_index=False, value_labels={"work": {1: "yes", 2: "no"}}
    )
    for name in ("words.csv", "coded.dta"):
        pd.testing.assert_frame_equal(
            model.bind(dc.read(tmp_path / name)).data, model.bind(women).data
        )


def test_your_names_codes_and_missing_values(tmp_path):
    table = (
        pd.read_csv(SOURCE)
        .fillna({"wage": -4})
        .rename(columns={"id": "Case ID", "choice": "status"})
    )
    table.assign(status=table["status"].map({"home": 1, "welfare": 2, "work": 3})).to_csv(
        tmp_path / "data.csv", index=False
    )
    settings = {
        "columns": {"case id": "id", "STATUS": "choice"},
        "codes": {"choice": {1: "home", "2": "welfare", 3.0: "work"}},
    }
    pd.testing.assert_frame_equal(
        checked(tmp_path / "data.csv", missing=[-4], **settings), checked(SOURCE)
    )
    with pytest.raises(dc.InputError, match="survey's missing code"):
        checked(tmp_path / "data.csv", **settings)
    with pytest.raises(dc.InputError, match="do not cover"):
        checked(tmp_path / "data.csv", **settings | {"codes": {"choice": {1: "home"}}})


def test_survey_codes_in_an_unbounded_covariate_are_never_silent(data, tmp_path):
    coded = data.assign(fee=data["fee"].mask(data["id"] == 3, -2))
    coded.to_csv(tmp_path / "data.csv", index=False)
    with pytest.raises(dc.InputError, match=r"'fee' is negative only.*person 3"):
        training().loglik(TRAINING_TRUTH, dc.read(tmp_path / "data.csv"))
    with pytest.warns(dc.FitWarning, match="used as numbers"):
        found = training().loglik(TRAINING_TRUTH, coded)
    np.testing.assert_allclose(
        training().loglik(TRAINING_TRUTH, dc.read(tmp_path / "data.csv", missing=[])), found
    )


@pytest.mark.parametrize(
    ("content", "message", "remedy", "value"),
    [
        ("id;pay\n1;1.250\n2;3\n", "decimals or thousands", {"decimal": ","}, 1250),
        ('id,pay\n1,"1,250"\n2,3\n', "decimals or thousands", {"decimal": "."}, 1250),
        ("id,pay\nJosé,4\n", "encoding", {"encoding": "cp1252"}, 4),
        ("id,pay,hours\n1,2,3\n1,2\n", r"line\(s\) 3", None, None),
        ("id,pay,PAY\n1,2,3\n", "More than one column", None, None),
        ("", "no table", None, None),
    ],
)
def test_ambiguous_files_name_the_cause(tmp_path, content, message, remedy, value):
    (tmp_path / "data.csv").write_bytes(content.encode("cp1252"))
    with pytest.raises(dc.InputError, match=message):
        dc.read(tmp_path / "data.csv")
    if remedy:
        assert dc.read(tmp_path / "data.csv", **remedy)["pay"][0] == value


def test_ids_are_not_merged(tmp_path):
    (tmp_path / "data.csv").write_text(
        "id,x\n007,1\n7,1\n90071992547409931,1\n90071992547409932,1\n"
    )
    assert dc.read(tmp_path / "data.csv")["id"].nunique() == 4


def test_damaged_and_oversized_files(tmp_path, monkeypatch):
    (tmp_path / "data.dta").write_text(TEXT)
    with pytest.raises(dc.InputError, match="Cannot read data"):
        dc.read(tmp_path / "data.dta")
    monkeypatch.setattr(reading, "MAX_ROWS", 50)
    with pytest.raises(dc.InputError, match="the limit is 50"):
        dc.read(SOURCE)


@pytest.mark.parametrize("name", ["id", "caseid"])
@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1", '"1,000"'], [2**53, 2**53 + 1], [10**20, 10**20 + 1]], ids=str
)
def test_ids_stay_apart_under_any_name(tmp_path, name, ids):
    (tmp_path / "data.csv").write_text(f"{name},x\n{ids[0]},0.5\n{ids[1]},0.5\n")
    assert dc.read(tmp_path / "data.csv")[name].nunique() == 2
    assert dc.read(tmp_path / "data.csv", columns={name: "id"})["id"].nunique() == 2


def test_codes_and_columns_that_differ_in_case_or_zeros(tmp_path):
    (tmp_path / "data.csv").write_text("id,plan,Plan\n1,a,01\n2,A,1\n")
    codes = {"plan": {"a": 0, "A": 1}, "tier": {"1": "low", "01": "high"}}
    found = dc.read(tmp_path / "data.csv", columns={"Plan": "tier"}, codes=codes)
    assert found.to_numpy().tolist() == [[1, 0, "high"], [2, 1, "low"]]


@pytest.mark.parametrize("missing", [-1, "-1", np.array([-1, -2]), pd.Series([-1.0]), range(-5, 0)])
def test_missing_values_in_any_container(tmp_path, missing):
    (tmp_path / "data.csv").write_text("id,x\n1,-1\n2,1\n")
    np.testing.assert_equal(
        dc.read(tmp_path / "data.csv", missing=missing)["x"].values, [np.nan, 1]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,note\n1,a\n2,"b\n3,c\n', "opens on line 3 is never closed"),
        ("1 2 3\n4 5 6\n", "no header"),
        ("id x y\n1 2 3\n2   4\n3 1 1\n", r"line\(s\) 3"),
    ],
)
def test_text_that_would_be_misread(tmp_path, content, message):
    (tmp_path / "data.txt").write_text(content)
    with pytest.raises(dc.InputError, match=message):
        dc.read(tmp_path / "data.txt")
