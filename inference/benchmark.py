"""Every model's speed and memory, and ours beside JAX, `econirl` and `dcegm`.

    python inference/benchmark.py [models] [demos] [threads] [games] [jax] [econirl] [dcegm]

The peers need the `benchmark` extra and the real data. But for `demos`, `threads` and `games`,
times are CPU times on one core.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import peak_gigabytes, real, run
from entry import games
from whole_runs import demos, threads

import bayes_dcdp as dc
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.sampling import chain_set, convergence
from bayes_dcdp.inference.sampling.settings import Settings
from bayes_dcdp.inference.sampling.until_converged import sample_until_converged
from bayes_dcdp.results.sample import with_stand_in
from bayes_dcdp.runtime.parallel import single_blas_thread
from bayes_dcdp.solvers.kernel import Kernel

SIZES = {"replacement": 37, "giving": 3512, "work_marriage": 548, "welfare": 483}
DRAWS, TUNE = 250, 100


def interleaved(tasks: list[Callable[[], Any]], budget: float = 4) -> np.ndarray:
    """Median seconds. Taking turns means that a busy spell on the machine touches all alike."""
    times: list[list[float]] = []
    while len(times) < 3 or (np.sum(times) < budget and len(times) < 100):
        times.append([])
        for task in tasks:
            task()  # Each is timed with its own data in cache.
            began = time.process_time()
            task()
            times[-1].append(time.process_time() - began)
    return np.median(times, axis=0)


def clock(owner: Any, name: str, spent: Counter) -> None:
    function = getattr(owner, name)

    def timed(*arguments: Any, **named: Any) -> Any:
        began = time.process_time() - spent["func"]  # Compiling is counted once, on its own.
        found = function(*arguments, **named)
        spent[name] += time.process_time() - spent["func"] - began
        return found

    setattr(owner, name, timed)


def measure(name: str, path: str) -> dict[str, float]:
    """One short chain, from which the time to 400 effective draws is projected."""
    spent: Counter = Counter()
    clock(Kernel.compiled, "func", spent)
    clock(chain_set, "run_reporting", spent)
    clock(chain_set, "nearly_normal", spent)
    began = time.process_time()
    problem = dc.models.by_name(name)().bind(dc.read(path))
    priors, reading = PriorSet(problem, None, None), time.process_time() - began
    settings = Settings(draws=DRAWS, tune=TUNE, chains=1, seed=1)
    posterior = Posterior(with_stand_in(problem, priors, settings), priors)
    found = sample_until_converged(posterior, priors.draw(4000, np.random.default_rng(0)), settings)
    total, likelihood = time.process_time() - began - spent["func"], posterior.likelihood
    # The pilot and the warm-up take their share of the chain's time, by their gradients.
    kept, in_chain = found.stats["n_steps"].sum().item(), found.gradients - likelihood.gradients
    drawing = (spent["nearly_normal"] + spent["run_reporting"]) * kept / in_chain
    ess = convergence.ess_and_r_hat(likelihood.dataset(found.x))["ess_bulk"].min()
    value, gradient = interleaved(
        [lambda: likelihood.pointwise(found.x[0, 0]), lambda: likelihood(found.x[0, 0])]
    )
    return {
        "read (s)": reading,
        "gradient (ms)": 1e3 * gradient,
        "gradient / likelihood": gradient / value,
        "gradients / effective draw": kept / ess,
        "before drawing (s)": total - drawing,
        "to ESS 400 (s)": total + drawing * (400 / ess - 1),
        "compiling (s)": spent["func"],
        "peak (GB)": peak_gigabytes(),
    }


def models() -> None:
    """Each in a fresh process; the first starts with no cache and the second uses the first's."""
    rows = {}
    for name, size in SIZES.items():
        model = dc.models.by_name(name)()
        with tempfile.TemporaryDirectory() as folder:
            path, settings = (
                Path(folder) / "data.parquet",
                {"NUMBA_CACHE_DIR": folder, "BAYES_DCDP_CORES": "1"},
            )
            for n in (size, 10 * size):
                model.simulate(model.published(), n=n, seed=0).to_parquet(path)
                command = [sys.executable, __file__, "--measure", name, str(path)]
                rows[name, n] = json.loads(
                    subprocess.check_output(command, env=os.environ | settings)
                )
                print(
                    name,
                    n,
                    {key: round(value, 2) for key, value in rows[name, n].items()},
                    flush=True,
                )
    print(pd.DataFrame(rows).T.round(2))


def jax() -> None:
    import jax as peer
    from peer_jax import make_loglik

    problem = dc.models.WorkMarriage().bind(real("nlsy79_women.csv"))
    likelihood = Posterior(problem, PriorSet(problem, None, None)).likelihood
    space = likelihood.space
    x = space.default_start()[0] + 0.05 * space.default_start()[1] * np.cos(np.arange(space.size))
    values = likelihood.values(x)
    function = peer.jit(peer.value_and_grad(make_loglik(problem.data, values.pop("birth"))))
    (theirs, slopes), (ours, gradient) = function(values), likelihood(x)
    slopes["discount"] *= values["discount"] * (1 - values["discount"])
    np.testing.assert_allclose(theirs, ours, rtol=1e-10)
    np.testing.assert_allclose(
        np.hstack([slopes[name] for name in values]), gradient, rtol=1e-7, atol=1e-6
    )
    numbers = np.random.default_rng(0).standard_normal(
        len(problem.solver.space) * problem.solver.group_count
    )
    tasks = [lambda: np.exp(numbers), lambda: likelihood.pointwise(x), lambda: likelihood(x)]
    # Not in turns, as JAX's threads go on working for a while and would be charged to us.
    exp, value, fast = interleaved(tasks)
    (slow,) = interleaved([lambda: peer.block_until_ready(function(values))])
    print(f"Both give {ours:.6f}, and the same gradient.")
    print(
        f"JAX takes {slow:.2f} s a gradient and we take {1e3 * fast:.1f} ms: {slow / fast:.0f} times less."
    )
    print(
        f"That is {fast / value:.2f} times our likelihood, and {fast / exp:.1f} times "
        "np.exp per state and group."
    )


def econirl() -> None:
    from peer_econirl import main

    main()


def dcegm() -> None:
    from peer_dcegm import main

    main()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with single_blas_thread():
        if sys.argv[1:2] == ["--measure"]:
            print(json.dumps(measure(*sys.argv[2:])))
        else:
            # The peers go last, since no chain is forked once JAX has run.
            studies = models, demos, threads, games, jax, econirl, dcegm
            run({study.__name__: study for study in studies})
