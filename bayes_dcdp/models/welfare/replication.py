"""The paper's figures beside ours. Its women are not available, so samples are synthetic."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import product
from types import ModuleType
from typing import cast

import numpy as np
import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.parameters import as_values
from bayes_dcdp.core.policy import Policy
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.engine.simulation.scenarios import Solved
from bayes_dcdp.models.welfare.experiments import cells
from bayes_dcdp.models.welfare.outcomes import expected_lives
from bayes_dcdp.models.welfare.women import CHOICES

Row = tuple[str, float, float, float, str]  # As `targets` takes it.
WOMEN, DECISIONS, HELD_OUT = 483, 4487, 101  # The sizes of the paper's samples.
_SYNTHETIC = "on a synthetic sample"
_IN_SAMPLE = "the readings of Table 3 were chosen on this table"
# Each quantity in words, and the gap from the paper beyond which we call it a miss.
_QUANTITIES = {
    "type1": ("P(type 1)", 0.005),
    "type2": ("P(type 2)", 0.005),
    "utility": ("utility ($)", 1500),
    "gain": ("gain in utility ($)", 200),
    "work_change": ("change in % of years worked", 1.0),
    "utility_change": ("% change in utility", 0.5),
}
# By table, and whether the percentages are of last year's choice or of this year's.
_TRANSITIONS = {
    ("5", "row"): [84.4, 4.2, 11.4, 10.9, 74.2, 14.9, 25.9, 17.1, 57.0],
    ("5", "column"): [78.4, 7.4, 19.8, 5.6, 72.7, 14.5, 15.9, 19.9, 65.7],
    ("B5", "row"): [84.4, 4.2, 11.4, 10.7, 74.5, 14.8, 25.7, 17.0, 57.2],
    ("B5", "column"): [78.5, 7.4, 19.7, 5.6, 72.8, 14.3, 16.0, 19.8, 66.0],
}


def _printed(name: str) -> pd.DataFrame:
    with (files(__package__) / name).open() as file:
        return pd.read_csv(file, dtype={"table": str})


def _for_table(model: Model, table: str) -> Model:
    """Appendix B is about the naive agent."""
    return model.with_options(agent="naive" if table.startswith("B") else "sophisticated")


def _solved(model: Model, policy: Policy) -> Solved:
    """At the published estimates. The policy has its own people, so any data will do."""
    problem = model.bind(cells().assign(choice="home", wage=np.nan))
    return cast(Solved, problem.scenarios(policy)(as_values(problem.parameters, model.published())))


def policy_effects(model: Model, experiments: Iterable[tuple[str, str]]) -> pd.DataFrame:
    """Each quantity, for these pairs of a table and a policy, and by cell."""

    @cache
    def lives(agent: Model, policy: str) -> pd.DataFrame:
        solved = _solved(agent, agent.policies().get(policy, Policy(people=cells())))
        table, discount = expected_lives(solved), solved.fitted["discount"]
        table["coherent"] = table["flow"] + table["terminal"]
        table["utility"] = discount * table["flow"] + table["terminal"] / discount  # The paper's.
        return table.assign(type1=solved.starting[0], type2=solved.starting[1])

    effects = {}
    for table, policy in experiments:
        before, after = (lives(_for_table(model, table), name) for name in ("baseline", policy))
        effects[table, policy] = after.assign(
            gain=after["utility"] - before["utility"],
            work_change=after["work"] - before["work"],
            utility_change=100 * (after["utility"] / before["utility"] - 1),
            coherent_change=100 * (after["coherent"] / before["coherent"] - 1),
        )
    return pd.concat(effects)


def _policy_rows(model: Model) -> Iterator[Row]:
    printed = _printed("paper_tables.csv").set_index(["table", "policy", "quantity"])
    effects = policy_effects(model, printed.index.droplevel("quantity").unique())
    for (table, policy, quantity, cell), paper in printed.stack().items():
        (words, slack), ours = _QUANTITIES[quantity], effects.loc[(table, policy, cell)]
        notes = [] if table.startswith("B") else [_IN_SAMPLE]
        if quantity == "utility_change" and ours[quantity] * ours["coherent_change"] < 0:
            notes.append(f"coherent utility has the other sign, {ours['coherent_change']:+.2f}")
        target = f"Table {table}, {policy}, {words}, {cell}"
        yield target, paper, ours[quantity], slack, "; ".join(notes)


def _transition_rows(samples: Mapping[str, pd.DataFrame]) -> Iterator[Row]:
    for (table, base), printed in _TRANSITIONS.items():
        later = samples[table][samples[table].duplicated("id")]
        normalize = "index" if base == "row" else "columns"
        moves = 100 * pd.crosstab(later["previous_choice"], later["choice"], normalize=normalize)
        for (last, choice), paper in zip(product(CHOICES, CHOICES), printed):
            target = f"Table {table}, {base} % from {last} to {choice}"
            yield target, paper, moves.loc[last, choice], 2, _SYNTHETIC


def _sample_rows(model: Model, data: pd.DataFrame) -> Iterator[Row]:
    for choice, paper in zip(CHOICES, (47.1, 23.8, 29.1)):
        share = 100 * (data["choice"] == choice).mean()
        yield f"Table 1, % choosing {choice}", paper, share, 2, _SYNTHETIC
    yield "Table A1, mean accepted wage ($)", 10_030, data["wage"].mean(), 400, _SYNTHETIC
    agents = model, model.with_options(agent="exponential")
    biased, unbiased = (agent.loglik(agent.published(), data).sum() for agent in agents)
    per_row = (biased + np.log(data["wage"]).sum()) / len(data)
    yield "Table 4, log-likelihood per row with log wages", -0.778, per_row, 0.03, _SYNTHETIC
    loss = (biased - unbiased) * DECISIONS / len(data)
    yield "Table 4, log-likelihood lost by the time-consistent column", 16.16, loss, 4, _SYNTHETIC


def _age_rows(model: Model, women: pd.DataFrame) -> Iterator[Row]:
    """Our shares by age against the paper's simulated ones, and against its data in Table 1."""

    def shares(policy: Policy) -> pd.DataFrame:
        lives = _solved(model, replace(policy, people=women)).lives(np.random.default_rng(0))
        return 100 * pd.crosstab(lives["age"], lives["choice"], normalize="index")[CHOICES]

    ours, myopic = shares(Policy()), shares(model.policies()["myopia"])
    yield "Figure 3, % working at 32, sophisticated", 46, ours.loc[32, "work"], 2, _SYNTHETIC
    yield "Figure 3, % working at 32, myopic", 31, myopic.loc[32, "work"], 2, _SYNTHETIC
    note = f"Table 1's data against our model {_SYNTHETIC}"
    for age, printed in _printed("paper_ages.csv").set_index("age").iterrows():
        counts, total = printed[CHOICES], printed[CHOICES].sum()
        for figure, (choice, share) in enumerate((100 * counts / total).items(), start=2):
            target = f"Figure {figure}, % choosing {choice} at {age}"
            error = np.sqrt(share * (100 - share) / total)
            if_myopic = f"{note}; {myopic.loc[age, choice]:.1f} if myopic"
            yield target, share, ours.loc[age, choice], 2 * error, if_myopic
        expected = total * ours.loc[age] / 100
        pearson = ((counts - expected) ** 2 / expected)[counts >= 5].sum()
        yield f"Table A4, Pearson's chi-square at {age}", printed["chi_square"], pearson, 6, note


def published_targets(model: Model) -> pd.DataFrame:
    """What follows from the published estimates, with ten times the paper's women."""
    agents = {table: _for_table(model, table) for table in ("5", "B5")}
    samples = {t: agent.simulate(agent.published(), 10 * WOMEN, 0) for t, agent in agents.items()}
    rows = [*_policy_rows(model), *_transition_rows(samples), *_sample_rows(model, samples["5"])]
    return targets([*rows, *_age_rows(model, samples["5"].drop_duplicates("id"))])


def _estimated_rows(model: Model, dc: ModuleType) -> Iterator[Row]:
    note, truth = "on one sample simulated from the model itself", model.published()
    data = model.simulate(truth, n=WOMEN, seed=1)
    biased, unbiased = dc.mle(model, data), dc.mle(model.with_options(agent="exponential"), data)
    bias, discount = biased.table.loc["present_bias"], unbiased.params["discount"]
    yield "Table 3, present bias", 0.33802, bias["mle"], 0.14, note
    yield "Table 3, its outer-product s.e.", 0.06943, bias["se_outer_product"], 0.02, note
    yield "Table 3, time-consistent discount factor", 0.41488, discount, 0.15, note

    def with_p(p_value: float) -> str:
        return f"{note}; p = {p_value:.2g}"

    wald, ratio = dc.wald_test(biased, {"present_bias": 1}), dc.lr_test(biased, unbiased)
    yield (
        "Section 5.2, Wald's t against no bias",
        9.53,
        wald.statistic**0.5,
        2,
        with_p(wald.p_value),
    )
    yield (
        "Table 4, likelihood ratio against no bias",
        32.32,
        ratio.statistic,
        6,
        with_p(ratio.p_value),
    )
    fit, printed = dc.fit_test(biased), _printed("paper_ages.csv")["chi_square"].sum()
    yield (
        "Table A4, chi-square of fit over all ages",
        printed,
        fit.statistic,
        15,
        with_p(fit.p_value),
    )

    # The paper prints no figures for its holdout, but finds welfare too high throughout.
    check = biased.predictive_check(model.simulate(truth, n=HELD_OUT, seed=2))
    by_age = check.loc["share choosing welfare"].loc["age"].loc["20":"29"]
    too_high = (by_age["predicted"] > by_age["observed"]).sum()
    yield "Figure 7, ages from 20 to 29 with too much welfare in a holdout", 10, too_high, 2, note


def estimated_targets(model: Model, dc: ModuleType) -> pd.DataFrame:
    """The paper's tests, on as many women simulated at its estimates. `dc` is this package."""
    return targets(list(_estimated_rows(model, dc)))
