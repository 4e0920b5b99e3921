"""One chain of NUTS, by PyMC and nutpie."""

import contextlib
import dataclasses
import warnings
from typing import Any

import numpy as np

from bayes_dcdp.inference.sampling.chain import SAVE_SECONDS, STATISTICS, Draws, Request, Tuning
from bayes_dcdp.inference.sampling.standardised import Standardised, prepared, scattered
from bayes_dcdp.runtime.parallel import cores, on_cores

DEPTH = 8


def _compiled(target: Standardised) -> Any:
    import nutpie

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        return nutpie.compile_pymc_model(target.model(for_numba=True))


def _interpreted(target: Standardised, errors: list[Exception]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    objective, size = prepared(Standardised.objective, target), target.posterior.space.size
    threads = cores()  # nutpie calls from a thread that knows nothing of this chain's share.

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            return on_cores(threads, objective, x)
        except Exception as error:  # nutpie would turn it into a panic without its message.
            errors.append(error)
            return -np.inf, np.zeros(size)

    return from_pyfunc(
        size, lambda: log_density, lambda *_: lambda x: {"standard": x.copy()},
        [np.dtype("float64")], [(size,)], ["standard"],
    )  # fmt: skip


def prepare_nutpie(target: Standardised, compile: bool) -> None:
    prepared(_compiled if compile else Standardised.objective, target)


def run_nutpie(target: Standardised, request: Request, compile: bool) -> Draws:
    import nutpie

    rng, size = np.random.default_rng(request.seed), target.posterior.space.size
    seed, tune = int(rng.integers(2**62)), request.tune
    given = [] if request.start is None else [request.start]
    field = "initial_point_func" if compile else "_make_initial_points"
    errors: list[Exception] = []
    model = dataclasses.replace(
        prepared(_compiled, target) if compile else _interpreted(target, errors),
        **{field: lambda _: given.pop() if given else scattered(rng, size)},
    )
    finished, waited = 0, 0.0

    def observe(chains: list[Any]) -> None:
        nonlocal finished
        finished = chains[0].finished_draws
        request.watch(finished)

    running = nutpie.sample(
        model, draws=request.draws, tune=tune, chains=1, cores=1, seed=seed, blocking=False,
        target_accept=request.accept, maxdepth=DEPTH, progress_bar=False, progress_callback=observe,
    )  # fmt: skip
    while True:
        try:
            trace = running.wait(timeout=0.25)
        except TimeoutError:
            trace, waited = None, waited + 0.25
        except BaseException:
            if not errors:
                running.cancel()
                raise
        if errors:
            with contextlib.suppress(ValueError):  # It may have ended already.
                running.cancel()
            raise errors[0]
        if trace is not None:
            return _extract(trace, tune)
        if request.stopped():
            if finished > tune:
                return _extract(running.abort(), tune)
            running.cancel()
            return {}
        if waited >= SAVE_SECONDS and finished > tune:
            request.save(_extract(running.inspect(), tune))
            waited = 0.0


def _extract(trace: Any, tune: int) -> Draws:
    standard, stats = trace["posterior"]["standard"].to_numpy()[0], trace["sample_stats"]
    statistics = {name: stats[name].to_numpy()[0] for name in STATISTICS}
    warm_up = trace["warmup_sample_stats"]["n_steps"].sum().item() if tune else 0
    # Only WALNUTS chains keep their tuning and gradients.
    return statistics | {
        "standard": standard,
        "gradient": np.full_like(standard, np.nan),
        "warm_up_steps": np.array([warm_up]),
        "tunings": Tuning.no_rows(standard.shape[1]),
    }
