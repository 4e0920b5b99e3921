import numpy as np
import pandas as pd
import pytest

import bayes_dcdp as dc


@pytest.mark.parametrize("form", ["reduced", "structural"])
def test_a_first_years_probabilities_are_its_likelihood(form):
    model = dc.models.WorkMarriage(form=form)
    woman = {"age": 40, "education": 12, "nonwhite": 0, "south": 1, "manufacturing_wage": 30.0}
    woman |= {"experience": 9, "marriage_duration": 0, "worked_last_year": 1, "child": 0}
    table = model.decision_rule(pd.DataFrame([woman]))(model.published())
    assert list(table) == [*woman, "choice", "probability", "value"]
    assert table["probability"].sum() == pytest.approx(1)
    if form == "reduced":
        rows = pd.DataFrame(
            {"id": range(4), "work": [0, 0, 1, 1], "married": [0, 1, 0, 1], **woman}
        )
        likelihood = np.exp(model.loglik(model.published(), rows))
        np.testing.assert_allclose(table["probability"], likelihood)
