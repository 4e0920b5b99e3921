import numpy as np
import pandas as pd
import polars
import pyarrow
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
        ("\0".join("id,pay\n1,4\n") + "\0", "zero bytes", {"encoding": "utf-16-le"}, 4),
        ("id,pay\nPerson,Dollars\n1,2\n", "lines 1 and 2 could each be the header", None, None),
        ("id,pay,\n1,2,\n2,2,5\n3,1,\n", r"line\(s\) 3", None, None),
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


JOBS = {"id": [11, 12], "job": ["work", "home"], "pay": [2.5, 4.0]}
BODY = [["11", "work", "2.5"], ["12", "home", "4"]]
LAYOUTS = {
    "an unnamed index": [["", *JOBS], ["0", *BODY[0]], ["1", *BODY[1]]],
    "two unnamed levels": [["", "", *JOBS], ["a", "0", *BODY[0]], ["a", "1", *BODY[1]]],
    "an unnamed last column": [[*JOBS, ""], [*BODY[0], "x"], [*BODY[1], "y"]],
    "a title over an unnamed index": [["Jobs"], ["", *JOBS], ["0", *BODY[0]], ["1", *BODY[1]]],
    "notes as wide": [["Source:", "county survey", "spring"], [*JOBS], *BODY],
    "notes that are wider": [["Source:", "survey", "Wave:", "2", "By:", "post"], [*JOBS], *BODY],
    "prose and an empty line": [["County survey", "spring", "adults"], [], [*JOBS], *BODY],
    "settings": [["Year", "1990"], ["Wave", "2"], [*JOBS], *BODY],
    "headings of groups": [["Who", "", "What"], [*JOBS], *BODY],
    "some rows end in separators": [[*JOBS], [*BODY[0], "", ""], BODY[1]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_header_is_found(tmp_path, layout):
    rows = LAYOUTS[layout]
    pd.DataFrame([dict(enumerate(row)) for row in rows]).to_excel(
        tmp_path / "a.xlsx", header=False, index=False
    )
    for name, separator in [("a.csv", ","), ("b.csv", ";"), ("c.tsv", "\t")]:
        (tmp_path / name).write_text("\n".join(map(separator.join, rows)))
    for file in tmp_path.iterdir():
        assert dc.read(file).to_dict("list") == JOBS, file.name


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",pay\n0,2.5\n1,4\n", {"pay": [2.5, 4]}),
        (",id,pay\n0,1,\n1,2,4\n2,3,5\n", {"id": [1, 2, 3]}),
        (",name,job\na,Ann,work\nb,Bo,home\n", {"name": ["Ann", "Bo"], "job": ["work", "home"]}),
        ("Source,survey\nid,1990,1991\n1,2,3\n", {"id": [1], "1990": [2], "1991": [3]}),
        ("id,pay\nAnn,refused\nBo,3\n", {"id": ["Ann", "Bo"], "pay": ["refused", 3]}),
        ('id, job\n1, "a, b"\n2, c\n', {"id": [1, 2], "job": ["a, b", "c"]}),
        ('"A\ntitle"\n\nid,"the\njob"\n1,"a\nb"\n', {"id": [1], "the_job": ["a\nb"]}),
        ("id,x,y\n1,0x1F,inf\n2,1,1\n", {"id": [1, 2], "x": ["0x1F", 1], "y": ["inf", 1]}),
        ("id;x\n1,0;−1.250,5\n2,0;1 000\n", {"id": [1, 2], "x": [-1250.5, 1000]}),
    ],
)
def test_rows_and_cells_that_resemble_something_else(tmp_path, content, expected):
    (tmp_path / "a.csv").write_text(content, encoding="utf-8")
    assert dc.read(tmp_path / "a.csv").dropna(axis="columns").to_dict("list") == expected


@pytest.mark.parametrize("library", [pd.DataFrame, polars.DataFrame, pyarrow.table])
def test_a_table_in_memory_takes_the_options_of_a_file(tmp_path, library):
    cells = {"Case": [1, 2], "Job": [1, 2], "pay": ["1.250,5", " -9"], "kids": [-9, 2]}
    pd.DataFrame(cells).to_csv(tmp_path / "a.csv", index=False)
    options = {"columns": {"case": "id"}, "codes": {"job": {1: "work", 2: "home"}}}
    options |= {"missing": [-9], "decimal": ","}
    given = library(cells)
    table = dc.read(given, **options)
    pd.testing.assert_frame_equal(table, dc.read(tmp_path / "a.csv", **options))
    np.testing.assert_equal(table[["pay", "kids"]].to_numpy(), [[1250.5, np.nan], [np.nan, 2]])
    table.loc[0, "id"] = 5
    assert given.equals(library(cells))
    assert dc.read(given, missing=[]).attrs == {"missing_codes_stated": True}
    assert dc.read(given).attrs == {"missing_codes_stated": False}
    with pytest.raises(dc.InputError, match="are for files"):
        dc.read(given, sheet="women")
