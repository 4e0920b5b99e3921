import sys

import pytest

from bayes_dcdp.cli import main

MODEL = """from small_models import training
model = training(utility={{"work": 0, "train": lambda x, p: {train}}})
"""


@pytest.fixture
def attempt(tmp_path, data, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    data.query("id <= 20").to_csv(tmp_path / "data.csv", index=False)

    def run(source):
        (tmp_path / "mine.py").write_text(source)
        model = f"{tmp_path}/mine.py:model"
        status = main(["describe", model, "--data", str(tmp_path / "data.csv")])
        return status, capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = 1\nmodel = (", ["SyntaxError", "line 2"]),
        ("import no_such_package", ["No module named 'no_such_package'", "line 1"]),
        ("\n\nopen('taxes.csv')", ["taxes.csv", "line 3"]),
        ("raise ValueError('beyond the tax table')", ["beyond the tax table", "line 1"]),
        ("import bayes_dcdp as dc\ndc.Parameter(lower=1, upper=0)", ["lower", "line 2"]),
        (MODEL.format(train="p.money * wage"), ["'wage' is not defined", "line 2"]),
        (MODEL.format(train="p.taste").replace("model =", "mine ="), ["It defines mine"]),
    ],
)
def test_an_error_is_told_with_its_line_and_none_of_ours(attempt, source, expected):
    status, shown = attempt(source)
    assert status == 2 and all(part in shown.err for part in expected)
    assert "Traceback" not in shown.err and "bayes_dcdp/" not in shown.err.replace("\\", "/")


def test_a_model_file_imports_its_neighbours_and_prints_to_standard_error(attempt, tmp_path):
    (tmp_path / "my_tax_schedule.py").write_text("print('loading')\nRATE = 0.3\n")
    source = "from my_tax_schedule import RATE\n" + MODEL.format(train="p.money * RATE + p.taste")
    status, shown = attempt(source)
    assert status == 0 and "loading" in shown.err and "loading" not in shown.out


def test_a_fault_of_ours_keeps_its_traceback(attempt, monkeypatch):
    monkeypatch.setattr("bayes_dcdp.report.describe.description", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        attempt(MODEL.format(train="p.money + p.taste"))
