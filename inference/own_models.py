"""What a declared model's gradient costs, and whether the built-in ones have kept their speed.

    python inference/own_models.py [CHECKOUT]

With the path of an earlier checkout, its likelihoods and gradients are timed in turn with this
one's, on the same simulated data. Times are CPU times, on one core.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space

ROUNDS, SPELL = 40, 0.02  # Seconds for which a function is repeated in each round.
BUILT_IN = {
    "replacement": ("replacement", {}, 37),
    "work_marriage": ("work_marriage", {}, 548),
    "work_marriage, structural": ("work_marriage", {"form": "structural"}, 548),
}


def functions(model: Any, data: pd.DataFrame, params: Any) -> list[Callable[[], Any]]:
    """The likelihood, and the likelihood with its gradient in every parameter."""
    problem = model.bind(data)
    space = Space(problem.parameters, {})
    x = space.unconstrain(by_element(problem.parameters, params, strict=False))
    likelihood = Likelihood(problem, space)
    return [partial(likelihood.pointwise, x), partial(likelihood, x)]


def milliseconds(function: Callable[[], Any]) -> float:
    function()
    began, calls = time.process_time(), 0
    while time.process_time() - began < SPELL:
        function()
        calls += 1
    return 1000 * (time.process_time() - began) / calls


def trainees(**changes: Any) -> Any:
    parts = {
        "periods": range(30),
        "covariates": ["fee"],
        "states": {
            "skill": dc.State(
                range(21), start=0, next=lambda x: np.minimum(x.skill + x.chose("train"), 20)
            ),
            "price": dc.State([0.0], start=0),
        },
        "utility": {
            "rest": 0,
            "work": lambda x, p: p.pay * (0.1 * x.skill + x.price),
            "train": lambda x, p: -p.cost * x.fee,
        },
        "parameters": {"pay": "Normal(0, 3)", "cost": "Normal(0, 3)"},
    }
    return dc.DynamicModel(**parts).with_options(**changes)


def gradient_costs() -> pd.DataFrame:
    points, nests = np.linspace(-1, 1, 9), {"active": ["work", "train"]}
    rouwenhorst = {"price": dc.AR1(points, method="rouwenhorst", start=0)}
    features = {
        "none": {},
        "terminal choice and value": {
            "terminal": ["rest"],
            "terminal_value": lambda x, p: p.pay * x.skill,
        },
        "estimated Markov chain": {"states": {"price": dc.Markov(points, start=0)}},
        "AR(1), Tauchen": {"states": {"price": dc.AR1(points, start=0)}},
        "AR(1), Rouwenhorst": {"states": rouwenhorst},
        "foreseen": {
            "foreseen": {"tax": np.linspace(0, 1, 30)},
            "utility": {"rest": lambda x, p: p.pay * x.tax},
        },
        "feasibility by covariate": {"feasible": {"train": lambda x: x.skill < 4 * x.fee}},
        "nests": {"nests": nests},
        "nests, AR(1), present bias": {"nests": nests, "states": rouwenhorst, "agent": "naive"},
        "nests, no horizon": {"nests": nests, "periods": None},
    }
    values = {"pay": 0.5, "cost": 1, "discount": 0.9, "present_bias": 0.7, "active_nesting": 0.6}
    values |= {"price_mean": 0.1, "price_persistence": 0.7, "price_sd": 0.3}
    people, rows = pd.DataFrame({"fee": np.arange(1000) % 40 / 10}), {}
    for feature, changes in features.items():
        model = trainees(**changes)
        params = {name: values.get(name, 1 / len(points)) for name in model.all_parameters}
        timed = functions(model, model.simulate(params, people=people, periods=15, seed=0), params)
        rows[feature] = np.median([list(map(milliseconds, timed)) for _ in range(ROUNDS // 4)], 0)
    table = pd.DataFrame(rows, index=["likelihood ms", "gradient ms"]).T
    return table.assign(ratio=table["gradient ms"] / table["likelihood ms"])


def serve(folder: Path) -> None:
    """In a process of either version: time the case that each line of input names."""
    cases = {}
    for case, (data, params) in pickle.loads((folder / "cases").read_bytes()).items():
        name, options, _ = BUILT_IN[case]
        cases[case] = functions(dc.models.by_name(name)(**options), data, params)
    for line in sys.stdin:
        print(*map(milliseconds, cases[line.strip()]), flush=True)


def against(earlier: Path) -> pd.DataFrame:
    cases = {}
    for case, (name, options, people) in BUILT_IN.items():
        model = dc.models.by_name(name)(**options)
        cases[case] = model.simulate(model.published(), n=people, seed=0), model.published()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cases").write_bytes(pickle.dumps(cases))
        workers = [
            subprocess.Popen(
                [sys.executable, __file__, "--serve", folder],
                env=os.environ | {"PYTHONPATH": str(root.resolve())},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for root in (earlier, Path(dc.__file__).parent.parent)
        ]
        rows = {}
        for case in cases:
            times = np.array([[ask(worker, case) for worker in workers] for _ in range(ROUNDS)])
            rows[case] = [*np.median(times[:, 1], 0), *np.median(times[:, 1] / times[:, 0], 0)]
        for worker in workers:
            worker.communicate()
    columns = ["likelihood ms", "gradient ms", "likelihood ÷ earlier", "gradient ÷ earlier"]
    return pd.DataFrame(rows, index=columns).T


def ask(worker: Any, case: str) -> list[float]:
    print(case, file=worker.stdin, flush=True)
    return [float(number) for number in worker.stdout.readline().split()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.FitWarning)
    if sys.argv[1:2] == ["--serve"]:
        serve(Path(sys.argv[2]))
    else:
        print(gradient_costs().round(2).to_string(), flush=True)
        if len(sys.argv) > 1:
            print(against(Path(sys.argv[1])).round(3).to_string())
