"""Study files and flags. Under fuzzing, every input gives a result or an `InputError`, promptly."""

import contextlib
import json
from datetime import timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from small_models import ROOT

import bayes_dcdp as dc
from bayes_dcdp.cli import flags
from bayes_dcdp.cli.arguments import parser
from bayes_dcdp.cli.policies import build_policies
from bayes_dcdp.cli.study import read_study, study_from
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.inference.sampling.settings import Settings


def study_of(*arguments):
    return study_from(parser().parse_args(["fit", *map(str, arguments)]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3", 3), (".5", 0.5), ("−0.5", -0.5), ("1e-3", 0.001), ("TRUE", True), ("none", None),
        ("[1, 2]", [1, 2]), ("'7'", "7"), ("naive", "naive"), ("2020-01-01", "2020-01-01"),
        ("1#2", "1#2"), ("1\nother = 2", "1\nother = 2"), ("0,9", "0,9"),
    ],
)  # fmt: skip
def test_values(text, expected):
    assert flags.value(text) == expected and type(flags.value(text)) is type(expected)


def test_names_may_hold_the_separator():
    study = study_of(
        "giving", "--fix", "charity[a=b]=1", "--prior", "charity[<=5]=Normal(mu=0, sigma=1)",
        "--column", "wage=1=earnings", "--code", "size:<=5=0", "--fix", "amount=[1, 2]",
    )  # fmt: skip
    assert study.fixed == {"charity[a=b]": 1, "amount": [1, 2]}
    assert study.priors == {"charity[<=5]": "Normal(mu=0, sigma=1)"}
    assert study.read == {"columns": {"wage=1": "earnings"}, "codes": {"size": {"<=5": 0}}}


@pytest.mark.parametrize("text", ["discount=true", "discount=nan", "discount=", "=1", "x=[[1]]"])
def test_a_parameter_is_held_only_at_numbers(text):
    with pytest.raises(dc.InputError):
        study_of("replacement", "--fix", text)


def test_flags_choose_among_a_studys_policies(tmp_path):
    file = tmp_path / "study.toml"
    file.write_text('model = "giving"\n[policies]\nA = "a"\nB = { tiers = "menu.csv", amount = 0 }')
    changes = {"tiers": str(tmp_path / "menu.csv"), "amount": 0}
    assert study_of(file).policies == {"A": "a", "B": changes}
    assert study_of(file, "--policy", "B", "--policy", "c").policies == {"B": changes, "c": "c"}
    assert study_of(file, "--no-policies").policies == {}
    file.write_text('model = "replacement"\npolicies = ["half_price"]')
    assert study_of(file).policies == {"half_price": "half_price"}
    assert study_of("replacement").policies is None


def test_a_public_data_set_by_flag_or_study_file(real, tmp_path, capsys):
    (tmp_path / "study.toml").write_text('model = "replacement"\ndata = "dataset:rust_buses"')
    expected = real("rust_buses.csv")
    for arguments in (["replacement", "--data", "dataset:rust_buses"], [tmp_path / "study.toml"]):
        assert study_of(*arguments).read_data()["replace"].sum() == expected["replace"].sum()
        assert "Rust" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--data", "dataset:rust_bus"], "Did you mean 'rust_buses'"),
        (["--data", "dataset:rust_buses", "--column", "a=b"], "Drop the settings"),
    ],
)
def test_a_public_data_set_is_refused_before_any_download(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        study_of("replacement", *arguments).read_data()


@pytest.mark.parametrize("name", dc.models.BUILT_IN)
def test_a_quoted_option_is_refused_by_name_or_read_as_its_value(name, tmp_path):
    """As in bins = "90". Text that got through would fail later, or "false" would count as true."""
    file = tmp_path / "study.toml"
    for option, default in dc.models.by_name(name)().options().items():
        if isinstance(default, int | float):
            file.write_text(f'model = "{name}"\n[options]\n{option} = "{toml(default)}"')
            try:
                assert read_study(file).build_model().options()[option] == default
            except dc.InputError as error:
                assert option in str(error)


def fuzz(examples):
    return settings(
        max_examples=examples, derandomize=True, database=None, deadline=timedelta(seconds=20),
        suppress_health_check=list(HealthCheck),
    )  # fmt: skip


OPTIONS = sorted(
    {key for name in dc.models.BUILT_IN for key in dc.models.by_name(name)().options()}
)
NAMES = st.sampled_from(["discount", "usage", "usage[0]", "replacement_cost", "state", *OPTIONS])
NAMES |= st.text(max_size=6)
TEXT = st.text(max_size=12) | st.text("[]{}()=,.:'\"\\#~/\0\n-+e019 ", max_size=12)
TEXT |= st.sampled_from(
    ["Beta(8, 2)", "Normal(1e999, 1)", "Normal(" + "9" * 400 + ", 1)", "[" * 3000, "-" * 3000 + "1",
     "9" * 5000, "9" * 400, "~nobody/x.csv", "x" * 300 + ".csv", "nan", "half_price", "buses.csv",
     "welfare:discount", "dataset:", "1979-05-27", "true", "-1", "0", "3", "0.5", "[]", "{}"]
)  # fmt: skip
SCALARS = TEXT | st.integers() | st.integers(-1, 5) | st.floats() | st.booleans() | st.dates()
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=4,
)  # fmt: skip


def tables(keys, values=VALUES):
    return st.dictionaries(
        st.sampled_from(keys) if isinstance(keys, list) else keys, values, max_size=2
    )


ENTRIES = st.one_of(
    tables(["model", "data", "out", "weights", "prior_files", "paper_priors", "policies", "read"]),
    tables(["options", "fixed", "priors", "policies"], tables(NAMES)),
    tables(["policies"], tables(NAMES, tables(NAMES | st.sampled_from(["options", "covariates"])))),
    tables(["read"], tables(["columns", "codes", "missing", "encoding", "decimal", "sheet"])),
    tables(["sampler"], tables(["draws", "tune", "chains", "seed", "neutral", "target_accept"])),
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool) else str(value)


@pytest.fixture(scope="module")
def buses(tmp_path_factory):
    """A folder with data, and the model bound to them."""
    folder, model = tmp_path_factory.mktemp("fuzz"), dc.models.Replacement()
    data = model.simulate(model.published(), n=2, seed=0, periods=5)
    data.to_csv(folder / "buses.csv", index=False)
    return folder, model.bind(data)


def use(make_study, problem):
    """All that a command does with a study before it starts to estimate."""
    try:
        study = make_study()
    except dc.InputError:
        return
    steps = [
        study.build_model,
        study.read_data,
        study.all_priors,
        lambda: list(map(dc.Parameter, study.priors.values())),
        lambda: Settings(**{"seed": 0} | study.sampler),
        lambda: by_element(problem.parameters, study.fixed, strict=True),
        lambda: build_policies(problem, study.policies),
    ]
    for step in steps:
        with contextlib.suppress(dc.InputError, OSError):  # The command explains both.
            step()


@pytest.mark.slow
@fuzz(1500)
@given(st.sampled_from(list(dc.models.BUILT_IN)), ENTRIES)
def test_fuzzed_entries_of_a_study_file(buses, model, entries):
    folder, problem = buses
    entries = {"model": model, "data": "buses.csv"} | entries
    text = "".join(f"{key} = {toml(value)}\n" for key, value in entries.items())
    (folder / "study.toml").write_text(text, encoding="utf-8")
    use(lambda: read_study(folder / "study.toml"), problem)


@pytest.mark.slow
@fuzz(1000)
@given(st.integers(0, 600), st.integers(0, 12), st.binary(max_size=6) | TEXT.map(str.encode))
def test_a_damaged_study_file(buses, at, length, inserted):
    folder, problem = buses
    whole = (ROOT / "models/replacement/study.toml").read_bytes()
    (folder / "study.toml").write_bytes(whole[:at] + inserted + whole[at + length :])
    use(lambda: read_study(folder / "study.toml"), problem)


FLAGS = [
    "option", "option", "option", "fix", "prior", "paper-prior", "prior-file", "column", "code",
    "missing", "encoding", "sheet", "policy", "data", "out",
]  # fmt: skip


@pytest.mark.slow
@fuzz(2500)
@given(
    st.sampled_from(list(dc.models.BUILT_IN)),
    st.sampled_from(FLAGS),
    TEXT
    | st.builds("{}={}".format, NAMES, TEXT | VALUES.map(toml))
    | st.builds("{}:{}={}".format, NAMES, TEXT, TEXT),
)
def test_fuzzed_flags(buses, model, flag, text):
    folder, problem = buses
    use(lambda: study_of(model, "--data", folder / "buses.csv", f"--{flag}={text}"), problem)


@pytest.mark.slow
@fuzz(1000)
@given(st.sampled_from(list(dc.models.BUILT_IN)), st.data())
def test_fuzzed_values_of_each_models_own_options(buses, model, data):
    name = data.draw(st.sampled_from(sorted(dc.models.by_name(model)().options())))
    use(lambda: study_of(model, f"--option={name}={data.draw(TEXT | VALUES.map(toml))}"), buses[1])
