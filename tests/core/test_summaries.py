import numpy as np
import pandas as pd
import pytest

from bayes_dcdp.core.population import Population
from bayes_dcdp.core.summaries import cell_means, persistence, statistics

NAMES = {"h": "home", "w": "work"}


def summarise(rows, population):
    return statistics(persistence(population, rows, rows["choice"], rows["year"], NAMES))


def test_transitions_and_hazards_match_a_plain_count_over_gaps_and_weights():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(200), 9), "year": np.tile(range(9), 200)})
    rows["choice"] = rng.choice(np.array(["h", "w", None]), len(rows), p=[0.3, 0.6, 0.1])
    rows = rows[rng.random(len(rows)) < 0.9]
    weights = rng.uniform(1, 5, 200)
    seen = {(i, t): c for i, t, c in rows.dropna().itertuples(index=False)}
    moves = []
    for (person, year), choice in seen.items():
        if (person, year + 1) in seen:
            length = next(k for k in range(10) if seen.get((person, year - k)) != choice)
            moves.append((choice, seen[person, year + 1], length, weights[person]))
    moves = pd.DataFrame(moves, columns=["a", "b", "length", "weight"])

    table = summarise(rows, Population.of(range(200), weights))
    home, long = moves.query("a == 'h'"), moves.query("a == 'w' and 2 <= length <= 3")
    assert table["transitions", "move", "home to work"] == pytest.approx(
        np.average(home["b"] == "w", weights=home["weight"])
    )
    assert table["hazard of leaving work", "duration", "2–3"] == pytest.approx(
        np.average(long["b"] != "w", weights=long["weight"])
    )


def test_a_cross_section_has_no_transitions():
    rows = pd.DataFrame({"id": range(4), "year": range(4), "choice": "h"})
    assert summarise(rows, Population.of(range(4))).empty


def test_no_mean_shows_the_value_of_one_person():
    rows = pd.DataFrame({"id": [1, 2, 3, 4, 4, 4], "group": [0, 0, 0, 1, 1, 1]})
    means = cell_means(Population.of([1, 2, 3, 4]), rows, [1, 2, 3, 9, 9, 9], rows["group"])
    assert means.to_dict() == {0: 2}
