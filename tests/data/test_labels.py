import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_dcdp as dc
from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.labels import is_no_answer, with_labels

MARRIED = [1, 0, 0, 1]


def survey(codes=(1, 2, 2, 1), labels=None, name="married"):
    column = with_labels(pd.Series(codes), labels or {1: "Yes", 2: "No"})
    return pd.DataFrame({"id": range(len(codes)), name: column})


def checked(data, method="number", *arguments, **settings):
    table = Checker(data)
    found = getattr(table, method)("married", *arguments, **settings)
    table.finish()
    return found.tolist()


REGIONS = pd.DataFrame({"id": [3, 2, 1, 0], "region": list("nsns")})
MOVES = {
    "merge": lambda t: t.merge(REGIONS),
    "merge from the right": lambda t: REGIONS.merge(t, how="outer"),
    "merge on it": lambda t: t.merge(pd.DataFrame({"married": [1, 2], "tax": [5, 6]})),
    "rename": lambda t: t.rename(columns={"married": "q"}).pipe(lambda u: u.assign(married=u["q"])),
    "filter and stack": lambda t: pd.concat([t[t["married"] == 2], t.query("married < 2")]),
    "stack on a plain wave": lambda t: pd.concat([t[:2], t[2:].astype({"married": int})]),
    "melt": lambda t: t.assign(other=0).melt("id", value_name="v").head(4).rename(columns={"v": "married"}),
    "wide to long": lambda t: pd.wide_to_long(t.rename(columns={"married": "married1"}), "married", "id", "t"),
    "pivot": lambda t: t.assign(k="married").pivot(index="id", columns="k", values="married"),
    "first": lambda t: t.groupby("id").first(),
    "max": lambda t: t.groupby("id").max(),
    "group by it": lambda t: t.groupby(["id", "married"]).size().to_frame("n"),
    "index": lambda t: t.set_index(["id", "married"]),
    "category": lambda t: t.astype({"married": "category"}),
    "convert": lambda t: t.convert_dtypes(),
    "rebuild": lambda t: pd.DataFrame({"id": t["id"], "married": t["married"].values}).copy(),
    "fill with a code": lambda t: t.assign(married=t["married"].mask(t["id"] == 1).fillna(2)),
}  # fmt: skip


@pytest.mark.parametrize("move", MOVES)
def test_labels_follow_their_cells(move):
    assert checked(MOVES[move](survey())) == MARRIED


def test_waves_that_code_a_question_differently():
    later = survey([1, 0], {1: "No", 0: "Yes"}).assign(id=[2, 3])
    assert checked(pd.concat([survey([1, 5], {1: "1.yes", 5: "5.no"}), later])) == MARRIED


def in_place(column):
    column = column.copy()
    column[column == 1] = 0
    column[column == 2] = 1
    return column


@pytest.mark.parametrize(
    "recode",
    [lambda q: q - 1, lambda q: q == 2, lambda q: q.map({1: 0, 2: 1}), lambda q: MARRIED, in_place,
     lambda q: q.replace({1: 0, 2: 1}), lambda q: q.replace(1, 0), lambda q: np.where(q == 2, 1, 0)],
)  # fmt: skip
def test_labels_are_not_applied_to_a_recoded_column(recode):
    data = survey([2, 1, 1, 2], {1: "No", 2: "Yes"})
    assert checked(data.assign(married=recode(data["married"]))) == MARRIED


def test_codes_that_could_mean_two_things():
    data = survey([2, 1, 1, 2], {1: "No", 2: "Yes"})
    data.loc[0, "married"] = 1
    with pytest.raises(dc.InputError, match="recoded only in part"):
        checked(data)
    maybe = survey([1, 2, 3], {1: "Yes", 2: "No", 3: "Maybe"})
    with pytest.raises(dc.InputError, match=r"other codes too.*3 labelled 'Maybe'"):
        checked(maybe)
    assert checked(maybe, "label", [1, 2, 3]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("yes", "no"),
    [("1.yes", "5.no"), ("(1) YES", "(5) NO"), ("1 - Yes", "5 - No"), ("[1] Ja", "[5] Nein"),
     ("Yes, married", "No, never"), ("True", "False")],
)  # fmt: skip
def test_yes_and_no_however_written(yes, no):
    data = survey([1, 5, 5, 1], {1: yes, 5: no, 9: "No answer"})
    assert checked(data) == checked(data, "label", [0, 1]) == MARRIED
    assert checked(data[data["married"] == 5]) == [0, 0]


def test_which_labels_mark_a_missing_answer():
    absent = (
        "Don't know|DON’T KNOW|8. dk|Dont know|Do not know|Refused|-1 Refusal|DK/NA|NA; refused|N/A"
        "|No answer|Not applicable|IAP|Valid skip|Non-interview|NIU (not in universe)|Missing"
        "|Prefer not to say|Not ascertained|Unknown|Weiß nicht|Refused/unknown|Can't choose"
    )
    answers = (
        "No|None|Missing teeth|Refused the offer|Not married|No children|Not working|1990|Other|-"
    )
    assert [label for label in absent.split("|") if not is_no_answer(label)] == []
    assert [label for label in answers.split("|") if is_no_answer(label)] == []
    assert checked(survey([0, 1], {0: "Refused", 1: "Accepted"})) == [0, 1]


def test_dont_know_is_an_error_or_an_empty_cell():
    data = survey([1, 0, 8, 1], {8: "Don't know"})
    for method in [["number"], ["label", range(10)]]:
        with pytest.raises(dc.InputError, match='8 labelled "Don\'t know"'):
            checked(data, *method)
    table = Checker(data)
    np.testing.assert_equal(table.number("married", optional=True), [1, 0, np.nan, 1])
    assert table.empty("married")[2] and "Don't know" in table.notes[0]


def test_labels_name_choices():
    data = survey([1, 2, 9], {1: "1. Work", 2: "2. Home", 9: "Refused"})
    assert checked(data, "label", ["home", "work", "refused"]) == [1, 0, 2]
    assert checked(data[:2], "label", [1, 2], names=["home", "work"]) == [1, 0]
    with pytest.raises(dc.InputError, match="must be one of"):
        checked(data[:2], "label", [1, 2], names=["home", "school"])
    renamed = data.replace({"married": {1: "home", 2: "work", 9: "home"}})
    assert checked(renamed, "label", ["home", "work"]) == [0, 1, 0]


def test_labels_that_are_other_numbers_are_mentioned():
    table = Checker(survey([1, 2], {1: "1990", 2: "1995"}))
    assert table.number("married").tolist() == [1, 2]
    assert "numbers other than its codes" in table.notes[0]


@pytest.mark.parametrize("codes", [(1, 2, 8), ("a", "b", "x")], ids=["numbers", "text"])
def test_spss_labels_with_codes_and_missing(tmp_path, codes):
    path, labels = tmp_path / "a.sav", dict(zip(codes, ["Yes", "No", "Refused"]))
    table = pd.DataFrame({"id": [1, 2, 3], "q": codes})
    pyreadstat.write_sav(table, str(path), variable_value_labels={"q": labels})
    data = dc.read(path).merge(REGIONS).rename(columns={"q": "married"})
    assert data["married"].tolist() == list(codes)
    assert checked(data[:2]) == [1, 0]
    assert checked(data[:2], "label", ["no", "yes"]) == [1, 0]
    with pytest.raises(dc.InputError, match="Refused"):
        checked(data)
    assert dc.read(path, missing=["refused"])["q"].isna().tolist() == [False, False, True]
    recoded = dc.read(
        path, columns={"q": "married"}, codes={"married": {"yes": 2, "no": 1, codes[2]: 0}}
    )
    assert checked(recoded) == [2, 1, 0]


def test_labels_that_pandas_has_read_as_categories():
    file = io.BytesIO()
    labels = {"married": {1: "1.yes", 5: "5.no"}}
    pd.DataFrame({"id": range(4), "married": [1, 5, 5, 1]}).to_stata(file, value_labels=labels)
    assert checked(pd.read_stata(io.BytesIO(file.getvalue()))) == MARRIED


def test_a_conversion_that_drops_yes_and_no_is_mentioned():
    for convert in (lambda t: t.astype(int), lambda t: t.astype(float), lambda t: t.to_parquet()):
        with pytest.warns(dc.FitWarning, match="'No' is now the plain code 2"):
            convert(survey())


@pytest.mark.parametrize(
    "move", ["merge", "melt", "pivot", "first", "index", "category", "rebuild"]
)
def test_labels_of_text_codes_follow_their_cells(move):
    assert checked(MOVES[move](survey(list("1221"), {"1": "Yes", "2": "No"}))) == MARRIED


def test_a_wave_without_the_question():
    stacked = pd.concat([survey(), pd.DataFrame({"id": [4]})])
    np.testing.assert_equal(checked(stacked, optional=True), [*MARRIED, np.nan])
