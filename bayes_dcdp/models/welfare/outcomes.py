"""A policy's default outcomes, as exact expectations over types, shocks and births."""

from typing import cast

import numpy as np
import pandas as pd

from bayes_dcdp.core.scenario import Breakdown
from bayes_dcdp.engine.simulation.scenarios import Solved
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.models.welfare.solver import WelfareSolver

MOST_LISTED = 20  # A policy for this few women of its own reports each.


def expected_lives(solved: Solved) -> pd.DataFrame:
    """By id, the fields of `Expected`, with years as percentages.

    Both arms of a policy are discounted at the fitted rate, so that their utilities can be compared.
    """
    simulator, starting = solved.simulator, solved.starting
    solver, starts = cast(WelfareSolver, simulator.solver), simulator.starts
    person = np.tile(starts.person, len(starting))
    expected = solver.solve(solved.values).expected(
        Situations(solver.space.entries.ravel(), solver.group.ravel()),
        (simulator.time + simulator.length - 1)[person],
        float(solved.fitted["discount"]),
        simulator.announced,
        solver.solve(solved.earlier) if solved.earlier else None,
    )
    table = pd.DataFrame(expected._asdict()).mul(starting.ravel(), axis=0).groupby(person).sum()
    table[["welfare", "work"]] *= 100 / simulator.length[:, None]
    return table.set_axis(pd.Index(starts.people["id"]))


def default_outcomes(
    solved: Solved, rng: np.random.Generator, copies: int, by: Breakdown
) -> pd.DataFrame:
    lives = expected_lives(solved)
    table = pd.DataFrame(
        {
            "% of years working": lives["work"],
            "% of years on welfare": lives["welfare"],
            "lifetime utility ($)": lives["flow"] + lives["terminal"],
        }
    )
    if solved.arm.policy.people is None or len(table) > MOST_LISTED or by.group.any():
        return pd.DataFrame(by.shares @ table.to_numpy(), columns=table.columns)
    listed = {f"{what}: {who}": value for (what, who), value in table.T.stack().items()}
    return pd.DataFrame([listed])
