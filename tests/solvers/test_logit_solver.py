"""The logit solver alone, against dense arrays over the product of all the states."""

import numpy as np
import pandas as pd
import plain_solver
import pytensor.tensor as pt
import pytest
from scipy.special import expit

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_tensors, as_values
from bayes_dcdp.engine.logit import indices
from bayes_dcdp.engine.logit.solver import LogitSolver
from bayes_dcdp.engine.solver import Cells, Entrants, Situations
from bayes_dcdp.ops import dynamic_logit
from bayes_dcdp.ops.evaluate import evaluate, interpret_gradient

CHAIN = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0.2, 0, 0.8]])
POINTS = np.array([-2.5, 0, 1])  # The first lies beyond Rouwenhorst's nodes.
FEATURES = ["endless", "nests", "biased", "survival", "terminal", "nodes", "offers", "personal"]
BIAS = ["present_bias", "naivety"]
VALUES = {"a": 0.4, "b": -0.3, "discount": 0.8, "v_mean": 0.1, "v_persistence": 0.6, "v_sd": 0.5}


def solver_for(model, states):
    """The solver, and where these people stand; `states` holds positions in the grids."""
    people = pd.DataFrame({"period": 0} | states)
    solver = LogitSolver(model, Entrants(people, people[list(model.states)].to_numpy(), 0))
    return solver, Situations(solver.space.entries[0], solver.group[0])


def declared(has):
    def odds(x, p):
        up = pt.sigmoid(p.b * x.choice + 0.3 * x.u + (x.z if "personal" in has else 0))
        return [1 - up, up]

    def alive(x, p):
        return pt.sigmoid(2 + p.a * x.s - x.chose("c1"))

    return dc.DynamicModel(
        periods=None if "endless" in has else range(4),
        covariates=["z"],
        states={
            "u": dc.Markov(range(3), CHAIN),
            "s": dc.State(range(5), next=lambda x: np.minimum(x.s * x.chose("c0") + x.e, 3)),
            "v": dc.AR1(POINTS, method="rouwenhorst" if "nodes" in has else "tauchen"),
        },
        shocks={"e": dc.Shock([0, 1], odds)},
        utility={
            "c0": lambda x, p: p.a * x.s * x.v,
            "c1": lambda x, p: p.b * x.z + 0.5 * x.u,
            "c2": lambda x, p: p.a * x.z * x.u - x.v,
        },
        parameters={"a": "Normal(0, 1)", "b": "Normal(0, 1)"},
        terminal=["c2"] * ("terminal" in has),
        terminal_value=None if "endless" in has else lambda x, p: p.b * x.s * x.u + x.v,
        survival=alive if "survival" in has else None,
        offers=[dc.Offer(["c1"], lambda x, p: pt.sigmoid(p.a + x.z))] * ("offers" in has),
        nests={"n": ["c0", "c1"]} if "nests" in has else {},
        agent="partly_naive" if "biased" in has else "exponential",
    )


def plainly_solved(model, has, values, z):
    """By period: probabilities, choice values and lifetime utility, over (u, s, v)."""
    process, params = model.processes["v"], as_tensors(model.all_parameters, values)
    (matrix,) = evaluate(process.transitions("v", params))
    levels = evaluate(process.levels("v", params))[0] if "nodes" in has else POINTS
    assert (matrix < 0).any() == ("nodes" in has)
    u, s, place = np.indices((3, 5, len(levels))).reshape(3, -1)
    a, b, v, choice = values["a"], values["b"], levels[place], np.arange(3)
    utility = np.column_stack([a * s * v, b * z + 0.5 * u, a * z * u - v])
    up = expit(b * choice + 0.3 * u[:, None] + z * ("personal" in has))
    transition = sum(
        probability[..., None] * (np.minimum(s[:, None] * (choice == 0) + e, 3)[..., None] == s)
        for e, probability in enumerate([1 - up, up])
    )
    transition *= (CHAIN[np.ix_(u, u)] * matrix[np.ix_(place, place)])[:, None]
    if "survival" in has:
        transition *= expit(2 + a * s[:, None] - (choice == 1))[..., None]
    if "terminal" in has:
        transition[:, 2] = 0
    arrives = np.full(len(s), expit(a + z) if "offers" in has else 1)
    menus = [(arrives, choice >= 0), (1 - arrives, choice != 1)]
    bias = values.get("present_bias", 1)
    return plain_solver.solve(
        lambda period: (utility, transition, menus),
        None if "endless" in has else 4,
        b * s * u + v,
        [([0, 1], values.get("n_nesting", 1)), ([2], 1)],
        values["discount"],
        bias,
        bias + values.get("naivety", 0) * (1 - bias),
    )


def assert_gradient(solver, cells, values):
    """Along one random direction, of a random weighting of the cells. Returns their logs."""
    rng, x = np.random.default_rng(0), pt.vector(shape=(len(values),))
    logs = solver.likelihood(cells).log_prob(dict(zip(values, x)))["choices"]
    function = interpret_gradient([x], (logs * rng.random(len(cells.choice))).sum(), also=[logs])
    point, step = np.array(list(values.values())), 1e-5 * rng.normal(size=len(values))
    _, gradient, result = function(point)
    difference = (function(point + step)[0] - function(point - step)[0]) / 2
    assert gradient @ step == pytest.approx(difference, rel=1e-6)
    return result


@pytest.mark.parametrize("seed", range(12))
def test_features_in_combination(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    flags = [seed % 2, seed // 2 % 2, *rng.integers(2, size=len(FEATURES) - 2)]
    has = {feature for feature, flag in zip(FEATURES, flags) if flag}
    # With no horizon: by Newton's method alone, after sweeps that fall short, or by sweeps alone.
    sweeps = [0, 3, 500][seed // 4]
    monkeypatch.setattr(indices.Indices, "_sweeps", lambda _, states, __: 0 * states + sweeps)
    model = declared(has)
    given = VALUES | {"present_bias": 0.7, "naivety": 0.4, "n_nesting": 0.6}
    values = as_values(model.all_parameters, {name: given[name] for name in model.all_parameters})
    # Nothing leads to s = 4, so people only enter there.
    people = {name: rng.integers(size, size=40) for name, size in {"u": 3, "s": 5, "v": 3}.items()}
    people["period"] = rng.integers(1 if "endless" in has else 4, size=40)
    people["z"] = np.arange(40) % 10 / 5
    solver, at = solver_for(model, people)
    solution, choice = solver.solve(values), rng.integers(3, size=40)
    table, lifetime = solution.decisions(at), solution.lifetime_utility(at)
    logs = assert_gradient(solver, Cells(at, choice), values)
    np.testing.assert_allclose(np.exp(logs), table["probability"][range(40), choice], rtol=1e-10)

    state = (people["u"] * 5 + people["s"]) * len(model.states["v"].grid) + people["v"]
    for z in (0.4, 1.8):
        plain = plainly_solved(model, has, values, z)
        for i in np.flatnonzero(people["z"] == z):
            results = table["probability"][i], table["value"][i], lifetime[i]
            for result, right in zip(results, plain[people["period"][i]]):
                np.testing.assert_allclose(result, right[state[i]], atol=1e-9)


def test_draws_sum_to_survival():
    model = declared({"survival"})
    solver, at = solver_for(model, {"u": [1], "s": [2], "v": [0], "z": [0.0]})
    solution = solver.solve(as_values(model.all_parameters, VALUES))
    up, alive = expit(-0.3 + 0.3), expit(2 + 0.4 * 2 - 1)
    drawn = solution.draw_probabilities(at, np.array([1]))
    np.testing.assert_allclose(drawn, [[alive * (1 - up), alive * up]])


def test_survival_must_be_a_probability():
    model = declared(set()).with_options(survival=lambda x, p: 0.5 * x.s)
    solver, _ = solver_for(model, {"u": [1], "s": [3], "v": [0], "z": [0.0]})
    with pytest.raises(dc.InputError, match=r"s=3.*survival is not between 0 and 1"):
        solver.solve(as_values(model.all_parameters, VALUES))


def machines(make, **changes):
    wear = dc.State(range(30), next=lambda x: np.minimum(x.wear + 1, 29) * x.chose("keep"))
    parts = {
        "periods": None,
        "states": {"wear": wear} | ({} if make is None else {"make": make}),
        "covariates": ["make"] if make is None else [],
        "utility": {"keep": lambda x, p: -p.cost * x.wear * (1 + x.make), "replace": -5},
        "parameters": {"cost": "Normal(0, 2)"},
    }
    model = dc.DynamicModel(**parts | changes)
    return solver_for(model, {"wear": [5, 10] * 2, "make": [0, 0, 1, 1]})


def probabilities(solver, at, **values):
    return solver.solve(as_values(solver.model.all_parameters, values)).probabilities(at)


@pytest.mark.parametrize("discount", [1 - 1e-11, 1])
@pytest.mark.parametrize("make", [dc.State([0, 1]), dc.Markov([0, 1], np.eye(2))])
def test_a_state_that_never_changes_is_a_covariate_at_any_discount(make, discount):
    values = {"cost": 0.1, "discount": discount}
    right = probabilities(*machines(None), **values)
    np.testing.assert_allclose(probabilities(*machines(make), **values), right, atol=1e-12)


def test_the_gradient_of_separate_sets_of_states():
    solver, at = machines(dc.State([0, 1]), agent="sophisticated")
    values = {"cost": 0.1, "discount": 0.999, "present_bias": 0.8}
    assert_gradient(solver, Cells(at, np.array([0, 1, 1, 0])), values)


@pytest.mark.parametrize(
    "changes",
    [
        # Two classes of states that are never left, though the declaration cannot show it.
        {
            "make": dc.State([0, 1], next=lambda x: x.e),
            "shocks": {"e": dc.Shock([0, 1], lambda x, p: [1 - x.make, x.make])},
        },
        # She can leave the better make for good.
        {
            "make": dc.State([0, 1], next=lambda x: x.make * x.chose("keep")),
            "utility": {"keep": lambda x, p: 20 * p.cost * x.make, "replace": 0},
        },
        # Never stopping pays.
        {
            "make": None,
            "terminal": ["replace"],
            "utility": {"keep": lambda x, p: p.cost, "replace": 2},
        },
    ],
)
def test_infinite_differences_in_value_are_refused(changes):
    solver, at = machines(**changes)
    assert np.isfinite(probabilities(solver, at, cost=0.1, discount=0.99999)).all()
    for discount in (1 - 1e-12, 1):
        with pytest.raises(dc.InputError, match="discount at or next to 1"):
            probabilities(solver, at, cost=0.1, discount=discount)


@pytest.mark.parametrize("prize", [2, -45])
def test_undiscounted_search_that_ends(prize):
    """V = log(exp(prize) + exp(V − cost)), so she stops with probability 1 − exp(−cost)."""
    utility = {"keep": lambda x, p: -p.cost, "replace": prize}
    solver, at = machines(None, terminal=["replace"], utility=utility)
    stopping = probabilities(solver, at, cost=1, discount=1)[:, 1]
    np.testing.assert_allclose(stopping, -np.expm1(-1), rtol=1e-10)


def test_tables_do_not_multiply_processes_or_groups():
    process = dc.AR1(np.linspace(-2, 2, 15))
    model = dc.DynamicModel(
        periods=range(10),
        states={"u": process, "v": process, "s": dc.State([0, 1], next=lambda x: x.e)},
        shocks={"e": dc.Shock([0, 1], [0.3, 0.7])},
        covariates=["z"],
        utility={"a": 0, "b": lambda x, p: p.slope * x.z + x.u + x.v},
        parameters={"slope": "Normal(0, 1)"},
    )
    solver, at = solver_for(model, {"u": 7, "v": 7, "s": 0, "z": np.linspace(0, 1, 1000)})
    law = {"mean": 0, "persistence": 0.5, "sd": 0.5}
    values = {f"{name}_{key}": law[key] for name in "uv" for key in law}
    values = as_values(model.all_parameters, values | {"slope": 1, "discount": 0.9})
    tables = solver.tables.evaluate(values)
    assert tables.transition.shape == (3, 8) and tables.moves.size == 2 * 15 * 15
    # Her choice changes nothing, so its probability is that of a static logit.
    buying = solver.solve(values).probabilities(at)[:, 1]
    np.testing.assert_allclose(buying, expit(np.linspace(0, 1, 1000)))


@pytest.mark.parametrize(
    "has", [{"personal", "offers"}, {"endless", "biased"}], ids=["finite", "endless"]
)
def test_blocks_of_tiles_give_the_whole_gradient_and_the_same_on_any_cores(has, monkeypatch):
    model, rng, count = declared(has), np.random.default_rng(0), 75
    states = {name: rng.integers(3, size=count) for name in "usv"}
    solver, at = solver_for(model, states | {"z": rng.normal(size=count)})
    cells = Cells(at, rng.integers(3, size=count))
    values = as_values(model.all_parameters, VALUES | dict.fromkeys(BIAS * ("biased" in has), 0.7))
    x = pt.dvector()
    params = {name: x[i] for i, name in enumerate(values)}
    total = solver.likelihood(cells).log_prob(params)["choices"] @ rng.normal(size=count)
    function = interpret_gradient([x], total)

    def on(cores):
        monkeypatch.setenv("BAYES_DCDP_CORES", cores)
        return np.hstack(function(list(values.values())))

    whole = on("1")
    monkeypatch.setattr(dynamic_logit, "LEAST_STATES", 1)
    assert len(dynamic_logit._blocks(solver.indices.arguments(cells)[0][-2])) == 4
    np.testing.assert_allclose(on("1"), whole, rtol=1e-11)
    np.testing.assert_array_equal(on("3"), on("1"))
