import numpy as np
import pandas as pd
import pytest

from bayes_dcdp.results.draws import Spread


@pytest.mark.parametrize("count", [20, 50, 200])
def test_an_interval_from_few_draws_holds_nine_tenths_of_the_distribution(count):
    uniform = pd.DataFrame(np.random.default_rng(0).random((count, 5_000)))
    table = Spread(uniform).intervals()
    assert (table["q95"] - table["q05"]).mean() == pytest.approx(0.9, abs=0.003)
