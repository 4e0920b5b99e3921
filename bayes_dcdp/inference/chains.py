"""NUTS, by PyMC and nutpie, on the standardised posterior.

Each chain is its own run with its own seed, so its draws do not depend on where it runs or on
what runs beside it.
"""

import dataclasses
import threading
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayes_dcdp.inference.optimise import Objective
from bayes_dcdp.inference.posterior import Posterior
from bayes_dcdp.inference.rivals import log_shares
from bayes_dcdp.inference.transport import Transport
from bayes_dcdp.ops.evaluate import interpret

Draws = dict[str, np.ndarray]  # "standard" and the sampler's statistics, by draw.
STATISTICS = ("diverging", "n_steps", "energy", "step_size", "depth", "mean_tree_accept")
TARGET_ACCEPT = 0.85
SAVE_SECONDS = 3.0
_EMBEDDED_BYTES = 900_000
_PREPARING = threading.Lock()
_latest: dict[tuple[str, bool], Any] = {}  # So that a worker prepares once for all of its chains.


def _with_large_constants_shared(graph: Any) -> Any:
    """Numba cannot cache a function that holds a constant of a megabyte or more."""
    large = [
        variable
        for variable in ancestors([graph])
        if isinstance(variable, Constant) and getattr(variable.data, "nbytes", 0) > _EMBEDDED_BYTES
    ]
    shared = {c: pytensor.shared(c.data, shape=c.type.shape) for c in large}
    return graph_replace(graph, shared) if shared else graph


def _compiled(model: Any) -> Any:
    import nutpie

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot cache compiled function")
        return nutpie.compile_pymc_model(model)


def _objective(model: Any) -> Objective:
    (standard,) = model.value_vars
    density = model.logp()
    function = interpret([standard], [density, pt.grad(density, standard)])

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(x)
        # Samplers treat an infinite value as a divergence, and must be told of a bad gradient so.
        return float(value) if np.isfinite(gradient).all() else -np.inf, gradient

    return log_density


def _with_and_without_gradient(model: Any) -> tuple[Objective, Callable[[np.ndarray], float]]:
    function = interpret(model.value_vars, [model.logp()])
    return _objective(model), lambda x: float(function(x)[0])


def _interpreted(model: Any) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    log_density, size = _objective(model), model.value_vars[0].type.shape[0]
    return from_pyfunc(
        size, lambda: log_density, lambda *_: lambda x: {"standard": x.copy()},
        [np.dtype("float64")], [(size,)], ["standard"],
    )  # fmt: skip


def scattered(rng: np.random.Generator, size: int) -> np.ndarray:
    """Starting points are spread as widely as the posterior, or R-hat would mean little."""
    return rng.uniform(-1.7, 1.7, size)


class Sampler:
    """Of one mode's share of the posterior, which is all of it if there is one transport."""

    def __init__(
        self, posterior: Posterior, transports: list[Transport], mode: int, whole_graph: bool
    ) -> None:
        self.posterior, self.transports, self.mode, self.whole_graph = (
            posterior,
            transports,
            mode,
            whole_graph,
        )
        self._token = uuid.uuid4().hex

    def _map(self, standard: Any) -> tuple[Any, Any, Any]:
        xi, stretch, log_scale = self.transports[self.mode](standard)
        # The prior is one and the same for every mode.
        return xi, stretch, self.transports[0].widening(xi) if self.mode else log_scale

    def log_density(self, standard: Any) -> Any:
        xi, stretch, log_scale = self._map(standard)
        x = pt.specify_shape(self.posterior.axes @ xi, self.posterior.space.size)
        params, jacobian = self.posterior.space.expand(x)
        kept, rest = self.posterior.priors.log_density(x, params, jacobian, log_scale)
        share = log_shares(self.transports, xi)[self.mode] if len(self.transports) > 1 else 0
        return self.posterior.problem.loglik(params).sum() + kept + rest + stretch + share

    def function(self, build: Callable[[Any], Any]) -> Callable[..., list[np.ndarray]]:
        standard = pt.tensor(dtype="float64", shape=(self.posterior.space.size,))
        return interpret([standard], build(standard))

    def place(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained vector and log k of each row."""
        points, logs = zip(*map(self.function(lambda z: self._map(z)[::2]), standard))
        return np.array(points) @ self.posterior.axes.T, np.array(logs)

    def model(self) -> Any:
        import pymc as pm

        size = self.posterior.space.size
        placeholder = pt.tensor(dtype="float64", shape=(size,))
        density = self.log_density(placeholder)
        if self.whole_graph:
            density = _with_large_constants_shared(density)
        with pm.Model(check_bounds=False, model=None) as model:
            standard = pm.Flat("standard", shape=size)
            pm.Potential("posterior", graph_replace(density, {placeholder: standard}))
        return model

    def prepared(self, careful: bool = False) -> Any:
        """The model as nutpie takes it, or as a careful chain does."""
        with _PREPARING:
            if (key := (self._token, careful)) not in _latest:
                _latest.clear()
                build = _compiled if self.whole_graph else _interpreted
                _latest[key] = (_with_and_without_gradient if careful else build)(self.model())
            return _latest[key]

    def run(
        self,
        seed: list[int],
        draws: int,
        tune: int,
        start: np.ndarray | None = None,
        accept: float = TARGET_ACCEPT,
        watch: Callable[[int], None] | None = None,
        save: Callable[[Draws], None] | None = None,
        stop: threading.Event | None = None,
    ) -> Draws:
        """One chain. `save` receives the draws so far every few seconds."""
        import nutpie

        compiled, rng = self.prepared(), np.random.default_rng(seed)
        chain_seed, size = int(rng.integers(2**62)), self.posterior.space.size
        given = [] if start is None else [start]
        field = "initial_point_func" if self.whole_graph else "_make_initial_points"
        compiled = dataclasses.replace(
            compiled, **{field: lambda _: given.pop() if given else scattered(rng, size)}
        )
        finished = 0

        def observe(chains: list[Any]) -> None:
            nonlocal finished
            finished = chains[0].finished_draws
            if watch is not None:
                watch(finished)

        running = nutpie.sample(
            compiled, draws=draws, tune=tune, chains=1, cores=1, seed=chain_seed, blocking=False,
            target_accept=accept,
            maxdepth=8, progress_bar=False,
            progress_callback=observe,
        )  # fmt: skip
        waited = 0.0
        while True:
            try:
                return _extract(running.wait(timeout=0.25), tune)
            except TimeoutError:
                waited += 0.25
            except BaseException:
                running.cancel()
                raise
            if stop is not None and stop.is_set():
                if finished > tune:
                    return _extract(running.abort(), tune)
                running.cancel()
                return {}
            if save is not None and waited >= SAVE_SECONDS and finished > tune:
                save(_extract(running.inspect(), tune))
                waited = 0.0


def _extract(trace: Any, tune: int) -> Draws:
    standard, stats = trace["posterior"]["standard"].to_numpy()[0], trace["sample_stats"]
    found = {name: stats[name].to_numpy()[0] for name in STATISTICS}
    warm_up = trace["warmup_sample_stats"]["n_steps"].sum().item() if tune else 0
    untuned = np.empty((0, 2 + standard.shape[1]))  # Only careful chains keep their tuning.
    return found | {"standard": standard, "warm_up_steps": np.array([warm_up]), "tunings": untuned}
