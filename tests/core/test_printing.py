import numpy as np
import pandas as pd
import pytest

from bayes_dcdp.core.printing import number, percent, table_text


@pytest.mark.parametrize("decimals", [0, 1, 3, 10])
def test_only_zero_and_one_are_printed_as_such(decimals):
    gaps = 10 ** np.random.default_rng(0).uniform(-13, -1, 100)
    for landmark in (-1, 0, 1):
        assert float(number(landmark, decimals)) == landmark
        for gap in [*gaps, *-gaps]:
            assert 0.5 < (float(number(landmark + gap, decimals)) - landmark) / gap <= 2


def test_other_numbers_are_rounded_as_usual():
    assert [number(2.0001), percent(0.456), percent(0.9996)] == ["2.000", "46%", "99.96%"]
    assert table_text(pd.DataFrame({"mean": [0.99999, 0.12345]})).split()[2::2] == [
        "0.99999",
        "0.123",
    ]


def test_diagnostics_are_rounded_plainly():
    row = {"mean": 0.99999, "ess_bulk": 1802.54, "ess_tail": float("nan"), "r_hat": 1.000048}
    printed = table_text(pd.DataFrame([row])).split()[-4:]
    assert printed == ["0.99999", "1803", "–", "1.000"]
