"""`retirement` beside the `dcegm` package's own version of it, in one run and at equal accuracy.

Needs the `benchmark` extra. Both use `dcegm`'s five nodes of income. Accuracy is the largest error
in consumption and in the probability of work at 1,000 simulated rows, against 8,000 of our points.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, shapes_of
from bayes_dcdp.engine.saving.tables import TableBuilder
from bayes_dcdp.engine.simulation.decisions import DecisionTable
from bayes_dcdp.ops.evaluate import interpret_named
from bayes_dcdp.ops.saving import SOLVE_SAVING

jax.config.update("jax_enable_x64", True)
MODEL = dc.models.Retirement(income_nodes=5, quadrature="legendre")
TRUTH = MODEL.published()
THEIR_POINTS, OUR_POINTS, TOP = (200, 500), range(32, 1025, 16), 150
# The five parameters that are differenced, in our names and theirs.
NAMES = {
    "discount": "discount_factor",
    "risk_aversion": "rho",
    "disutility": "delta",
    "taste_scale": "taste_shock_scale",
    "income_sd": "income_shock_std",
}


def fastest(task: Callable[[], Any], repeats: int) -> float:
    """CPU seconds, after an untimed call."""
    task()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        task()
        times.append(time.process_time() - began)
    return min(times)


class Theirs:
    """On evenly spaced points, as in the package's examples. Choice 0 is work."""

    def __init__(self, points: int, rows: pd.DataFrame) -> None:
        import dcegm
        from dcegm import toy_models
        from dcegm.interfaces.sol_interface import model_solved

        name = "dcegm_paper_retirement_with_shocks"
        self.params, specs, config = toy_models.load_example_params_model_specs_and_config(name)
        config["continuous_states"] = {"assets_end_of_period": jnp.linspace(0, TOP, points)}
        functions = toy_models.load_example_model_functions(name)
        model = dcegm.setup_model(model_config=config, model_specs=specs, **functions)
        self._solve = model.get_solve_func()
        states = {
            "period": rows["period"].to_numpy(),
            "lagged_choice": rows["retired"].to_numpy(),
            "assets_begin_of_period": rows["wealth"].to_numpy(),
        }
        chosen = np.arange(len(rows)), (rows["choice"] == "retire").to_numpy().astype(int)

        @jax.jit
        def decide(params: dict[str, float], *arrays: Any) -> tuple[Any, Any]:
            solved = model_solved(model, params, *arrays)
            probability = solved.choice_probabilities_for_states(dict(states))
            return probability[chosen], solved.choice_policies_for_states(dict(states))[chosen]

        self._decide, self._seen = decide, rows["consumption"].to_numpy()

    def solve(self, params: dict[str, float]) -> Any:
        solved = self._solve(params)
        return jax.block_until_ready((solved.value, solved.policy, solved.endog_grid))

    def decide(self, params: dict[str, float]) -> np.ndarray:
        return np.array(self._decide(params, *self.solve(params)))

    def loglik(self, params: dict[str, float]) -> float:
        (probability, consumption), sd = self.decide(params), TRUTH["consumption_error_sd"]
        density = -0.5 * ((self._seen - consumption) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        return float(np.sum(np.log(probability) + density))

    def central_differences(self, step: float = 1e-6) -> np.ndarray:
        def moved(name: str, by: float) -> float:
            return self.loglik(self.params | {name: self.params[name] + by})

        return np.array([(moved(n, step) - moved(n, -step)) / (2 * step) for n in NAMES.values()])


def our_decisions(points: int, rows: pd.DataFrame) -> np.ndarray:
    states = rows[["id", "period", "wealth", "retired"]]
    table = DecisionTable(MODEL.with_options(grid_points=points), states)(TRUTH)  # Not refined.
    return rows[["id", "choice"]].merge(table)[["probability", "consumption"]].to_numpy().T


def our_tasks(points: int, rows: pd.DataFrame) -> tuple[Callable[[], Any], ...]:
    """From parameters to the solution, to the log-likelihood, and to that with its gradient."""
    problem: Any = MODEL.with_options(grid_points=points).bind(rows)
    tree, values = problem.solver.tree, as_values(problem.parameters, TRUTH)

    def solve(params: dict[str, Any]) -> list[Any]:
        tables, _ = TableBuilder(tree, params).build(points)
        return SOLVE_SAVING.make_node(*tables, *tree.links).outputs[:4]

    def with_gradient(params: dict[str, Any]) -> list[Any]:
        total = problem.loglik(params).sum()
        return [total, *pt.grad(total, [params[name] for name in dict.fromkeys([*NAMES, *params])])]

    builders = [
        solve,
        lambda params: [problem.loglik(params).sum()],
        with_gradient,
    ]
    functions = [interpret_named(shapes_of(problem.parameters), build) for build in builders]
    return tuple(lambda function=function: function(values) for function in functions)


def main() -> None:
    rows = MODEL.simulate(TRUTH, n=1000, seed=0).groupby("id").sample(1, random_state=0)
    reference = our_decisions(8000, rows)

    def errors(found: np.ndarray) -> np.ndarray:
        return np.abs(found - reference).max(axis=1)

    for their_points in THEIR_POINTS:
        theirs = Theirs(their_points, rows)
        allowed = errors(theirs.decide(theirs.params))
        points = next(n for n in OUR_POINTS if (errors(our_decisions(n, rows)) <= allowed).all())
        solve, loglik, gradient = our_tasks(points, rows)
        table = pd.DataFrame(
            {
                "points": [their_points, points],
                "error in P": [allowed[0], errors(our_decisions(points, rows))[0]],
                "error in c": [allowed[1], errors(our_decisions(points, rows))[1]],
                "log-likelihood": [theirs.loglik(theirs.params), loglik()[0]],
                "solve": [fastest(partial(theirs.solve, theirs.params), 5), fastest(solve, 50)],
                "with gradient": [fastest(theirs.central_differences, 1), fastest(gradient, 50)],
            },
            index=["dcegm", "ours"],
            dtype=float,
        )
        ratios = table.loc["dcegm"] / table.loc["ours"]
        print(table.to_string())
        print(f"Faster by {ratios['solve']:.0f} and {ratios['with gradient']:.0f} times")
        print("Their differences:", theirs.central_differences().round(2))
        print("Our gradient:     ", np.array(gradient()[1 : 1 + len(NAMES)]).round(2))
    solve, loglik, gradient = (fastest(task, 50) for task in our_tasks(MODEL.grid_points, rows))
    print(
        f"Our default {MODEL.grid_points} points: errors {errors(our_decisions(MODEL.grid_points, rows))}, "
        f"solve {solve:.5f}, with gradient {gradient:.5f}, or {gradient / loglik:.2f} log-likelihoods"
    )


if __name__ == "__main__":
    main()
