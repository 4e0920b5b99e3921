"""A damaged prior file gives a prior that works, or a clear error."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_models import TESTS

import bayes_dcdp as dc

PLAIN = (TESTS / "formats/prior_v1.toml").read_text()
RIDGE = """
format = 1
source = "a test"
[[parameter]]
name = "discount"
centre = 2.0
scale = 1.0
lower = 0.0
upper = 1.0
[[parameter]]
name = "money"
centre = 0.0
scale = 1.0
[ridge]
knots = [[0.0, 1.0, 2.0]]
shear = [[0.0, 0.0]]
log_density = [-1.0, 0.0, -1.0]
nodes = [[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]]
"""
HUGE = "1" + "0" * 400
VALUES = [
    "0", "-1", "2", "1e-320", "1e308", HUGE, "nan", "inf", "-inf", "true", '""', '"discount"',
    '"usage[2]"', "1979-05-27", "[]", "[[]]", "[1, 2]", '[["a"]]', f"[[0, {HUGE}]]", "[[1, 1]]",
    "[{}]", "{}", '{ "1" = "a" }', '{ "1" = [1] }', f'{{ "1" = {HUGE} }}', '{ "z9" = 1 }',
    '{ "" = 1 }', f'{{ "z{"1" * 5000}" = 1 }}',
]  # fmt: skip


def edited(text, edits):
    lines = [line for line in text.splitlines() if line and not line.startswith("#")]
    for place, value in edits:
        key, equals, _ = lines[place % len(lines)].partition(" = ")
        lines[place % len(lines)] = f"{key} = {value}" if equals and value else ""
    return "\n".join(lines)


def works_or_is_refused(text, file):
    file.write_text(text)
    try:
        prior = dc.load_prior(file)
    except dc.InputError:
        return False
    assert np.isfinite(prior.draws(50, seed=0)).all(axis=None) and prior.text in repr(prior)
    prior.save(file, overwrite=True)
    assert dc.load_prior(file).text == prior.text
    return True


def test_numbers_that_no_float_holds_are_refused(tmp_path):
    assert works_or_is_refused(RIDGE, tmp_path / "prior.toml")
    for old in ("centre = 0.0", "log_density = [-1.0"):
        text = RIDGE.replace(old, old.rstrip("-01.") + HUGE)
        assert not works_or_is_refused(text, tmp_path / "prior.toml")


@pytest.mark.slow
@settings(max_examples=3000, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from([PLAIN, RIDGE]),
    st.lists(st.tuples(st.integers(0, 60), st.sampled_from(["", *VALUES])), min_size=1, max_size=3),
)
def test_any_edit_gives_a_prior_or_an_input_error(tmp_path_factory, text, edits):
    works_or_is_refused(edited(text, edits), tmp_path_factory.getbasetemp() / "prior.toml")
