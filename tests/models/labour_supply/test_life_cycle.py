"""The solver of step 3."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from plain_life_cycle import BruteForce
from scipy import optimize, special
from small_models import assert_recovers

import bayes_dcdp as dc
from bayes_dcdp.core import summaries
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.core.weights import bind_for_estimation
from bayes_dcdp.models.labour_supply import replication, targets
from bayes_dcdp.models.labour_supply.life_cycle import environment as env
from bayes_dcdp.models.labour_supply.life_cycle.households import Economy, State, decide
from bayes_dcdp.models.labour_supply.life_cycle.kernels import envelope
from bayes_dcdp.models.labour_supply.life_cycle.solve import GRIDS, LifeCycle, Solution
from bayes_dcdp.models.labour_supply.parameters import CURVATURES, SHIFTERS, parameters_of
from bayes_dcdp.ops.evaluate import interpret
from bayes_dcdp.results.counterfactual import counterfactual

Model = dc.models.LabourSupply
TRUTH = Model().published()
THIRD = Model(steps=3, grid="rough")
LEARNING = THIRD.with_options(experience=True, utility_shifters=True)


def values_of(model, **changes):
    return as_values(parameters_of(model, SHIFTERS), model.published() | changes)


def inputs(model=THIRD, **changes):
    return LifeCycle(model, SHIFTERS).inputs(values_of(model, **changes))


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (THIRD, {}),
        (LEARNING, {}),
        (THIRD, dict.fromkeys([*CURVATURES, "intertemporal_curvature"], 1)),
    ],
)
def test_the_jacobian_in_every_parameter_against_central_differences(model, changes):
    life_cycle, values = LifeCycle(model, SHIFTERS), values_of(model, **changes)
    parameters, se = parameters_of(model, SHIFTERS), model.moment_table["se"].to_numpy()
    numbers = by_element(parameters, values, True)
    for (name, number), column in zip(
        numbers.items(), life_cycle.linearised(values)[1].T, strict=True
    ):
        step = 1e-7 * max(abs(number), 0.1 if "shifters" in name else 0.01)
        up, down = (
            life_cycle.solve(as_values(parameters, numbers | {name: number + move})).moments
            for move in (step, -step)
        )
        error = np.linalg.norm(((up - down) / (2 * step) - column) / se)
        assert error <= 1e-5 * np.linalg.norm(column / se), name


@pytest.mark.parametrize("model", [THIRD, pytest.param(LEARNING, marks=pytest.mark.slow)])
def test_the_ops_gradient_is_the_jacobians(model):
    problem, values = model.bind(model.moment_table), values_of(model)
    residuals, blocks = problem.matching.linearised(values)
    params = {name: pt.tensor(dtype="float64", shape=np.shape(v)) for name, v in values.items()}
    total = problem.loglik(params).sum()
    outputs = [total, *pt.grad(total, list(params.values()))]
    found, *slopes = interpret(list(params.values()), outputs)(*values.values())
    assert found == pytest.approx(-residuals @ residuals / 2)
    np.testing.assert_allclose(
        np.hstack(slopes), -residuals @ np.hstack([*blocks.values()]), rtol=1e-7
    )


@pytest.mark.slow
def test_the_life_cycle_op_compiles():
    discount = pt.dscalar()
    logp = THIRD.logp(TRUTH | {"discount": discount}, THIRD.moment_table)
    assert logp.eval({discount: 0.99}) == pytest.approx(
        THIRD.loglik(TRUTH, THIRD.moment_table).to_numpy()
    )


@pytest.mark.parametrize("curvatures", [(1.75, 0.76, 2.07), (1, 1, 1), (0.6, 1.4, 0), (5, 0.5, 3)])
def test_a_periods_choices_against_direct_maximisation(curvatures):
    theta, phi, gamma = curvatures
    v = inputs(**dict(zip([*CURVATURES, "intertemporal_curvature"], curvatures)))
    alpha, wage, cost, price = np.exp(v.log_alpha - 0.2), 12.0, 70.0, 1000.0**-phi

    def index(c, leisure, weight=alpha):
        return special.boxcox(c, 1 - phi) + weight * special.boxcox(leisure, 1 - theta)

    usual = index(1400, 63, np.exp(v.log_alpha))

    def loss(c, hours):  # In dollars.
        return (
            c
            - wage * hours
            - usual * special.boxcox(index(c, 100 - hours) / usual, 1 - gamma) / price
        )

    home = optimize.minimize_scalar(
        lambda c: loss(c, 0), bounds=(50, 9000), options={"xatol": 1e-7}
    )
    work = optimize.minimize(
        lambda x: loss(*x), [1000, 30], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}
    )
    works = special.expit(np.log((home.fun - work.fun) / cost) / 0.15)
    found = decide(v, np.log(wage), np.log(alpha), cost, np.log(price))
    found = np.r_[found.consumption_at_home, found.consumption_at_work, found.hours, found.works]
    np.testing.assert_allclose(found, [home.x, *work.x, works], rtol=1e-4)


def test_saving_against_a_plain_solution_without_risk():
    """Then λ grows by 1/βR, and one lifetime budget fixes its level."""
    v = inputs(wage_shock_sd=1e-4, husband_shock_sd=1e-4, discount=0.98)
    economy, kind, node, years = Economy(v, (5, 3, 72)), 4, 7, np.arange(50)
    solved = np.minimum(years, 48)
    log_alpha, _, cost, _ = economy.families[solved, kind].T
    log_wage, income = economy.log_wage[solved, node], economy.earnings[solved, 1]

    def spending(level):
        return decide(v, log_wage, log_alpha, cost, level - years * np.log(0.98 * 1.015)).spending

    level = optimize.brentq(lambda level: (income - spending(level)) @ 1.015**-years, -9, -2)
    found = economy.choices(0, State(np.array([kind]), np.array([node]), np.zeros(1))).spent_if_idle
    assert found == pytest.approx(spending(level)[0], rel=3e-3)


def test_experience_against_a_global_search_by_brute_force():
    kind = 4
    economy = Economy(inputs(LEARNING, first_births=np.eye(env.KINDS)[kind]), (9, 3, 96))
    plain, (states, choices, _) = BruteForce(economy, kind), economy.live(128)
    best = [plain.best(year, states.node[year], states.assets[year]) for year in range(40)]
    limits = {"works": 0.001, "hours": 0.1, "spent_if_idle": 5, "spent_if_working": 5}
    for name, limit in limits.items():
        assert np.abs(getattr(choices, name) - [year[name] for year in best]).mean() < limit, name
    assert 0.3 < choices.works.mean() < 0.9


def test_the_envelope_keeps_the_best_branch_of_a_folded_grid():
    option, assets = np.zeros((envelope.FIELDS, 8)), np.arange(8.0)
    option[envelope.WEALTH] = [0, 2, 4, 6, 1, 3, 5, 7]
    option[envelope.WORTH] = [0, 2, 4, 6, -1.5, 2.5, 6.5, 10.5]  # The branches cross at 3.5.
    option[envelope.LEVEL] = [10] * 4 + [5] * 4
    numba.njit(lambda assets, option: envelope.upper_envelope(assets, 0, option))(assets, option)
    np.testing.assert_allclose(option[envelope.BEST], np.maximum(assets, 2 * assets - 3.5))
    np.testing.assert_allclose(option[envelope.ON_GRID], np.where(assets < 3.5, 10, 5))


@pytest.mark.parametrize(
    "model", [THIRD, THIRD.with_options(experience=True, utility_shifters=True)]
)
def test_the_moments_against_simulated_households(model):
    v, shape = inputs(model), (39, 9, 24)
    whole = Economy(v, shape).live(30_000)
    lives = whole.choices._asdict() | whole.states._asdict()
    lives["infant"] = whole.by_children()["youngest child 0 to 2"]
    lives = {name: x[3:34] for name, x in lives.items()}
    works, log_wage = lives["works"], np.log(lives["wage"])
    mean, both = np.average(log_wage, 1, works), works[1:] * works[:-1]
    income = (
        lives["earnings"]
        + (works > np.random.default_rng(0).random(works.shape)) * lives["hours"] * lives["wage"]
    )
    simulated = [
        np.average(lives["hours"], weights=works), works.mean(), np.average(works, weights=lives["infant"]),
        np.exp(np.average(log_wage, weights=works) - np.log(lives["earnings"] / 40).mean()),
        np.cov(np.diff(log_wage, axis=0).ravel(), aweights=both.ravel()),
        np.cov(log_wage[0], aweights=works[0]),
        (mean[15] - mean[0]) / 15, (mean[30] - mean[15]) / 15,
        np.median(lives["assets"][1:] + lives["assets"][:-1]) / 2 / np.median(income),
    ]  # fmt: skip
    errors = (Solution(v, shape).moments - simulated) / targets.paper_moments()["se"]
    assert errors.abs().max() < 2, errors


@pytest.mark.slow
@pytest.mark.parametrize(("grid", "passes"), [(None, True), ("rough", False)])
def test_the_default_grid_is_within_a_quarter_of_a_standard_error(grid, passes):
    model = Model(steps=3, grid=grid)
    assert model.bind(model.moment_table).matching.grid_error([values_of(model)]).passed == passes


def test_moment_matching_recovers_all_nine():
    assert_recovers(dc.mle(THIRD, THIRD.simulate(TRUTH, seed=0)), TRUTH)


def test_replication_agrees_with_an_independent_implementation():
    rows = replication.statistic_rows(Model(), 8192) + replication.response_rows(Model(), 8192)
    table = summaries.targets(rows).set_index("target")
    independent = {
        "Table 5, ": ([37.08, 0.687, 0.563, 0.732, 0.0041, 0.159, 0.007, -0.002, 1.15],
                      [0.2, 0.007, 0.01, 0.005, 0.0002, 0.008, 0.001, 0.001, 0.05]),
        "Table 6, (part|.*corr)": ([0.680, 0.710, 0.59], [0.01, 0.01, 0.03]),
        "Table 6, hours": ([25.2, 30.9, 37.5, 43.5, 48.0], 0.7),
        "Table 6, wage_p": ([9.4, 16.2, 30.2], [0.65, 1.1, 2.1]),
        "Table 8.*participation": ([0.63, 0.69, 0.70, 0.72, 0.72, 0.66], 0.015),
        "Table 8.*extensive": ([0.75, 0.63, 0.60, 0.55, 0.55, 0.64], 0.05),
        "Table 8.*intensive_median": ([0.84, 0.82, 0.82, 0.84, 0.88, 0.94], 0.03),
        "Table 8.*aggregate": ([1.77, 1.49, 1.43, 1.35, 1.37, 1.57], 0.08),
        "Table 9.*extensive": ([1.29, 0.69, 0.40, 0.10], 0.07),
        "Table 10, Frisch, all": ([0.62, 0.85, 1.49, 1.10], 0.04),
        "Table 11, Marshallian, all, (?!intensive_q)": ([0.48, 0.44, 0.92, 0.64], 0.03),
        "Table 11.*quartile.*participation": ([0.27, 0.64, 0.86, 0.97], 0.03),
        "Table 25.*aggregate": ([0.34], 0.03),
    }  # fmt: skip
    for pattern, (values, slack) in independent.items():
        computed = table["computed"].filter(regex=pattern)
        assert (np.abs(computed - values) <= slack).all(), computed
    assert table.loc["Table 5, wealth_to_income", "note"] == "miss"
    assert "choose an input" in table.loc["Table 5, hours", "note"]


def test_a_policy_is_solved_on_a_grid_that_is_fine_enough_for_it():
    """The rough grid makes the effect of a wage rise on hours over a third too large."""
    problem, values = THIRD.bind(THIRD.moment_table), values_of(THIRD)
    table = counterfactual(problem, [values], "wage_rise")
    fine = LifeCycle(THIRD.with_options(grid="fine"), SHIFTERS)
    raised = values | {"offered_gap": 1.1 * values["offered_gap"]}
    effect = fine.moments(raised) - fine.moments(values)
    assert table.at["hours", "difference"] == pytest.approx(effect["hours"], rel=0.02)
    with pytest.raises(dc.InputError, match="always applied"):
        counterfactual(problem, [values], dc.Policy(parameters={"fixed_cost": 0}, start=30))


def test_impatient_households_are_not_stopped_at_the_end_of_the_asset_grid():
    life_cycle, values = LifeCycle(THIRD, SHIFTERS), values_of(THIRD, discount=0.95)
    far = Solution(life_cycle.inputs(values)._replace(asset_unit=40_000.0), (13, 5, 96))
    assert far.at_edges < 1e-6
    np.testing.assert_allclose(
        life_cycle.moments(values)[[*targets.MOMENTS[:3]]], far.moments[:3], 0.01
    )
    assert life_cycle.moments(values)["wealth_to_income"] == pytest.approx(
        far.moments[-1], rel=0.03
    )
    with pytest.raises(dc.InputError, match="ends of the life cycle's grid"):
        life_cycle.moments(values_of(THIRD, discount=0.8))
    with pytest.raises(dc.InputError, match="ends of the life cycle's grid"):
        THIRD.bind(THIRD.moment_table).audit([values])


@pytest.mark.slow
def test_precise_moments_get_a_finer_grid(monkeypatch):
    for name, shape in [("default", "rough"), ("fine", "coarse"), ("finest", "coarse")]:
        monkeypatch.setitem(GRIDS, name, GRIDS[shape])
    table = THIRD.moment_table
    assert bind_for_estimation(Model(steps=3), table, None).model.grid is None
    precise = bind_for_estimation(Model(steps=3), table.assign(se=table["se"] / 2), None)
    assert precise.model.grid == precise.matching.life_cycle.model.grid == "fine"
