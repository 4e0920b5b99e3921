"""What a declared model's gradient costs, and whether it has kept its speed.

    python inference/own_models.py [CHECKOUT [CASE ...]]

With the path of an earlier checkout, its likelihoods and gradients are timed in turn with this
one's, on the same simulated data. Each case runs in a process of its own for each version, whose
peak memory is given too. Times are CPU times, on one core.
"""

import os
import pickle
import resource
import runpy
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import bayes_dcdp as dc

ROUNDS, SPELL = 20, 0.02  # Seconds for which a function is repeated in each round.
BUILT_IN = {
    "replacement": ("replacement", {}, 37),
    "work_marriage": ("work_marriage", {}, 548),
    "work_marriage, structural": ("work_marriage", {"form": "structural"}, 548),
}
CONTINUOUS = "continuous covariate"  # On 10,000 people, who each have a solution of their own.
VALUES = {"pay": 0.5, "cost": 1, "discount": 0.9, "present_bias": 0.7, "active_nesting": 0.6}
LAW = {"mean": 0.1, "persistence": 0.7, "sd": 0.3}


def functions(model: Any, data: pd.DataFrame, params: Any) -> list[Callable[[], Any]]:
    """The likelihood, and the likelihood with its gradient in every parameter.

    Each version is timed through its own copy of this function, so it makes its own imports.
    """
    from bayes_dcdp.core.parameters import by_element
    from bayes_dcdp.inference.posterior.likelihood import Likelihood
    from bayes_dcdp.inference.posterior.space import Space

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


def two_processes(periods: range | None) -> Any:
    process = dc.AR1(np.linspace(-2, 2, 31), start=0)
    return dc.DynamicModel(
        periods=periods,
        states={"price": process, "demand": process},
        utility={"rest": 0, "work": lambda x, p: p.pay * x.demand - p.cost * x.price},
        parameters={"pay": "Normal(0, 3)", "cost": "Normal(0, 3)"},
    )


def models() -> dict[str, Callable[[], Any]]:
    points, nests = np.linspace(-1, 1, 9), {"active": ["work", "train"]}
    rouwenhorst = {"price": dc.AR1(points, method="rouwenhorst", start=0)}
    features = {
        "none": {},
        CONTINUOUS: {},
        "terminal choice and value": {
            "terminal": ["rest"],
            "terminal_value": lambda x, p: p.pay * x.skill,
        },
        "estimated Markov chain": {"states": {"price": dc.Markov(points, start=0)}},
        "Markov chain of two values": {"states": {"price": dc.Markov([0, 1], start=0)}},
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
        "AR(1), no horizon": {"states": {"price": dc.AR1(points, start=0)}, "periods": None},
        "present bias, no horizon": {"agent": "sophisticated", "periods": None},
    }
    return {
        **{case: partial(trainees, **changes) for case, changes in features.items()},
        "two AR(1)s of 31 points": partial(two_processes, range(10)),
        "two AR(1)s, no horizon": partial(two_processes, None),
        **{
            case: partial(dc.models.by_name(name), **options)
            for case, (name, options, _) in BUILT_IN.items()
        },
    }


def simulated(case: str) -> tuple[pd.DataFrame, Any]:
    model = models()[case]()
    if case in BUILT_IN:
        return model.simulate(model.published(), n=BUILT_IN[case][2], seed=0), model.published()
    values = VALUES | {f"{name}_{key}": LAW[key] for name in model.states for key in LAW}
    equal = 1 / len(model.states["price"].values)  # For the rows of an estimated chain.
    params = {name: values.get(name, equal) for name in model.all_parameters}
    fees = np.linspace(0, 4, 10_000) if case == CONTINUOUS else np.arange(1000) % 40 / 10
    people = pd.DataFrame({"fee": fees})
    return model.simulate(params, people=people, periods=15, seed=0), params


def serve(root: Path, case: str, file: Path) -> None:
    """In a process of either version: time the case once for each line of input."""
    own = runpy.run_path(str(root / "inference" / "own_models.py"))["functions"]
    timed = own(models()[case](), *pickle.loads(file.read_bytes()))
    for _ in sys.stdin:
        times = [milliseconds(function) for function in timed]
        print(*times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, flush=True)


def ask(worker: Any) -> list[float]:
    print(file=worker.stdin, flush=True)
    return [float(number) for number in worker.stdout.readline().split()]


def measure(case: str, roots: list[Path]) -> dict[str, float]:
    with TemporaryDirectory() as folder:
        file = Path(folder, "case")
        file.write_bytes(pickle.dumps(simulated(case)))
        workers = [
            subprocess.Popen(
                [sys.executable, __file__, "--serve", str(root), case, str(file)],
                env=os.environ | {"PYTHONPATH": str(root)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for root in roots
        ]
        rounds = np.array([[ask(worker) for worker in workers] for _ in range(ROUNDS)])
        for worker in workers:
            worker.communicate()
    names = ["likelihood ms", "gradient ms", "MB"]
    row = dict(zip(names, np.median(rounds[:, 0], axis=0)))
    if len(roots) > 1:
        ratios = np.median(rounds[:, 0] / rounds[:, 1], axis=0)
        row |= {
            f"{name.removesuffix(' ms')} ÷ earlier": ratio for name, ratio in zip(names, ratios)
        }
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.FitWarning)
    if sys.argv[1:2] == ["--serve"]:
        serve(Path(sys.argv[2]), sys.argv[3], Path(sys.argv[4]))
    else:
        roots = [
            Path(__file__).resolve().parent.parent,
            *(Path(a).resolve() for a in sys.argv[1:2]),
        ]
        rows = {case: measure(case, roots) for case in sys.argv[2:] or models()}
        print(pd.DataFrame(rows).T.round(3).to_string())
