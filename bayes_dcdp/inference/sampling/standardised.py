"""The posterior in the standard coordinates that chains move in."""

import dataclasses
import threading
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayes_dcdp.inference.geometry.flow import Flow
from bayes_dcdp.inference.geometry.modes import log_shares
from bayes_dcdp.inference.geometry.transport import Transport
from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.ops.evaluate import interpret, interpret_gradient

_EMBEDDED_BYTES = 900_000


def _with_large_constants_shared(graph: Any) -> Any:
    """Numba cannot cache a function that holds a constant of a megabyte or more."""
    large = [
        variable
        for variable in ancestors([graph])
        if isinstance(variable, Constant) and getattr(variable.data, "nbytes", 0) > _EMBEDDED_BYTES
    ]
    shared = {c: pytensor.shared(c.data, shape=c.type.shape) for c in large}
    return graph_replace(graph, shared) if shared else graph


def scattered(rng: np.random.Generator, size: int) -> np.ndarray:
    """Starting points are spread as widely as the posterior, or R-hat would mean little."""
    return rng.uniform(-1.7, 1.7, size)


@dataclasses.dataclass(frozen=True)
class Standardised:
    """One mode's share of the posterior, which is all of it if there is one transport."""

    posterior: Posterior
    transports: list[Transport]
    mode: int
    flow: Flow | None = None  # Comes before the transport.
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)  # Survives pickling.

    def _map(self, standard: Any) -> tuple[Any, Any, Any]:
        standard, jacobian = self.flow(standard) if self.flow else (standard, None)
        xi, stretch, log_scale = self.transports[self.mode](standard)
        stretch = stretch if jacobian is None else stretch + jacobian
        # The prior is one and the same for every mode.
        return xi, stretch, self.transports[0].widening(xi) if self.mode else log_scale

    def log_density(self, standard: Any) -> Any:
        xi, stretch, log_scale = self._map(standard)
        x = pt.specify_shape(self.posterior.axes @ xi, self.posterior.space.size)
        params, jacobian = self.posterior.space.expand(x)
        kept, rest = self.posterior.priors.log_density(x, params, jacobian, log_scale)
        share = log_shares(self.transports, xi)[self.mode] if len(self.transports) > 1 else 0
        return self.posterior.problem.weighted_loglik(params).sum() + kept + rest + stretch + share

    def function(self, build: Callable[[Any], Any]) -> Callable[..., list[np.ndarray]]:
        standard = pt.tensor(dtype="float64", shape=(self.posterior.space.size,))
        return interpret([standard], build(standard))

    def place(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained vector and log k of each row."""
        points, logs = zip(*map(self.function(lambda z: self._map(z)[::2]), standard))
        return np.array(points) @ self.posterior.axes.T, np.array(logs)

    def model(self, for_numba: bool = False) -> Any:
        import pymc as pm

        size = self.posterior.space.size
        placeholder = pt.tensor(dtype="float64", shape=(size,))
        density = self.log_density(placeholder)
        if for_numba:
            density = _with_large_constants_shared(density)
        with pm.Model(check_bounds=False, model=None) as model:
            standard = pm.Flat("standard", shape=size)
            pm.Potential("posterior", graph_replace(density, {placeholder: standard}))
        return model

    def objective(self) -> Objective:
        model = self.model()
        (standard,), density = model.value_vars, model.logp()
        function = interpret_gradient([standard], density)

        def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(x)
            # Samplers treat an infinite value as a divergence, and must be told of a bad gradient so.
            return float(value) if np.isfinite(gradient).all() else -np.inf, gradient

        log_density(np.zeros(self.posterior.space.size))  # Traced now, before any fork.
        return log_density


_PREPARING = threading.Lock()
_latest: dict[tuple[str, Any], Any] = {}


def prepared[T](build: Callable[[Standardised], T], target: Standardised) -> T:
    """`build(target)`, which a worker works out once for all of its chains."""
    with _PREPARING:
        if any(token != target.token for token, _ in _latest):
            _latest.clear()
        if (target.token, build) not in _latest:
            _latest[target.token, build] = build(target)
        return _latest[target.token, build]
