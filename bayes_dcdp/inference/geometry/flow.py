"""A normalising flow that straightens the bends which the ridge leaves.

The ridge follows two or three weak parameters. Where many more are loose enough to curve, the
transport's standard coordinates are turned so that the most curved come first, as y, and

    y_i = polynomial_i(u) + z_i · exp(linear_i(u)),     u = the leading y before i, softly clipped.

The coefficients match the flow's score to the posterior's at draws from the flow and then on
Hamiltonian trajectories, which reach the tails that the flow misses. The
Jacobian is included, so the posterior is exact however poor the fit.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, optimize

from bayes_dcdp.inference.posterior.optimise import Objective
from bayes_dcdp.runtime.parallel import run_all

LEADING, CUBIC = 24, 6  # Coordinates that the polynomials read, and those among them in all cubes.
RADII = (0.5, 0.8, 1.0, 1.0)  # Until the flow has the main bends, wide draws land far off.
DRAWS_A_COORDINATE, TRAJECTORIES, _LEAPFROGS = 4, 4, 8
_STEPS, _LOST = (0.1, 0.35), 5.0  # The range of step sizes, and the energy error of a lost path.
_CLIP, _PENALTY, _OUTLYING = 6.0, 300.0, 200.0


@cache
def _terms(size: int) -> np.ndarray:
    """[terms, 3]: each term's factors, as places in (1, u). The constant and linear ones lead."""
    count = min(LEADING, size)
    triples = itertools.combinations_with_replacement(range(count + 1), 3)
    return np.array([t for t in triples if t[0] == 0 or t[2] <= CUBIC or t[0] == t[2]])


def _features(y: Any, size: int, xp: Any = np) -> Any:
    """The terms, along the last axis, of the leading coordinates `y`."""
    u = xp.concatenate([xp.ones_like(y[..., :1]), _CLIP * xp.tanh(y / _CLIP)], axis=-1)
    first, second, third = (u[..., places] for places in _terms(size).T)
    return first * second * third / np.where(_terms(size)[:, 0] > 0, 3, 1)


def _feature_slopes(y: np.ndarray, size: int) -> np.ndarray:
    """[draws, terms, leading], by complex steps."""
    steps = 1e-20j * np.eye(y.shape[1])
    return np.ascontiguousarray(_features(y[:, None] + steps, size).imag.swapaxes(1, 2)) * 1e20


@dataclass(frozen=True)
class Flow:
    """`shift` is [coordinates, terms], and `stretch` has the constant and linear terms alone."""

    turn: np.ndarray
    shift: np.ndarray
    stretch: np.ndarray

    @classmethod
    def straight(cls, turn: np.ndarray) -> "Flow":
        size = len(turn)
        shapes = (size, len(_terms(size))), (size, min(LEADING, size) + 1)
        return cls(turn, *map(np.zeros, shapes))

    def turned(self, z: Any, xp: Any) -> tuple[Any, Any]:
        """y, and the log Jacobian."""
        size, linear = self.stretch.shape
        leading = 0 * z[: linear - 1]
        for i, unit in enumerate(np.eye(linear - 1)):
            terms = _features(leading, size, xp)
            log_scale = self.stretch[i] @ terms[:linear]
            leading = leading + unit * (self.shift[i] @ terms + z[i] * xp.exp(log_scale))
        terms = _features(leading, size, xp)
        log_scales = self.stretch @ terms[:linear]
        return self.shift @ terms + z * xp.exp(log_scales), log_scales.sum()

    def __call__(self, z: Any) -> tuple[Any, Any]:
        """The transport's standard coordinates, and the log Jacobian."""
        y, jacobian = self.turned(z, pt)
        return pt.specify_shape(self.turn @ y, len(self.turn)), jacobian


class _Scores:
    """The posterior's gradients at some y, against which a flow's coefficients are fitted."""

    def __init__(self, y: np.ndarray, gradients: np.ndarray) -> None:
        self.y, self.gradients, size = y, gradients, y.shape[1]
        self.count = min(LEADING, size)
        self.terms = _features(y[:, : self.count], size)
        self.slopes = _feature_slopes(y[:, : self.count], size)
        self.linear = self.terms[:, : self.count + 1]

    def joined(self, other: "_Scores") -> "_Scores":
        return _Scores(np.vstack([self.y, other.y]), np.vstack([self.gradients, other.gradients]))

    def standardised(self, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
        shrink = np.exp(-self.linear @ flow.stretch.T)
        return (self.y - self.terms @ flow.shift.T) * shrink, shrink

    def jacobians(self, flow: Flow) -> np.ndarray:
        """dy / dz at each point."""
        z, shrink = self.standardised(flow)
        inverse = shrink[:, :, None] * np.eye(z.shape[1])
        inverse[..., : self.count] -= shrink[:, :, None] * (flow.shift @ self.slopes)
        inverse[..., : self.count] -= z[:, :, None] * (
            flow.stretch @ self.slopes[:, : self.count + 1]
        )
        return np.linalg.inv(inverse)

    def misses(self, flow: Flow, jacobians: np.ndarray) -> np.ndarray:
        """The posterior's score less the flow's, in z."""
        z, shrink = self.standardised(flow)
        by_term = z * shrink @ flow.shift
        by_term[:, : self.count + 1] += (z**2 - 1) @ flow.stretch
        in_y = self.gradients + z * shrink
        in_y[:, : self.count] -= np.vecmat(by_term, self.slopes)
        return np.vecmat(in_y, jacobians)

    def typical_miss(self, flow: Flow) -> float:
        squares = (self.misses(flow, self.jacobians(flow)) ** 2).sum(axis=1)
        return float(np.log1p(squares).mean())

    def loss(self, flow: Flow, jacobians: np.ndarray) -> tuple[float, np.ndarray]:
        """Robust to draws that hit a wall; with its gradient in `shift` and `stretch`, side by side."""
        (z, shrink), misses = self.standardised(flow), self.misses(flow, jacobians)
        damping = 1 + (misses**2).sum(axis=1, keepdims=True) / _OUTLYING
        in_y_bar = np.matvec(jacobians, misses / damping)
        term_bar = -np.matvec(self.slopes, in_y_bar[:, : self.count])
        linear_bar, product_bar = term_bar[:, : self.count + 1], in_y_bar + term_bar @ flow.shift.T
        z_bar = product_bar * shrink + 2 * z * (linear_bar @ flow.stretch.T)
        shift_bar = (z * shrink).T @ term_bar - (z_bar * shrink).T @ self.terms
        stretch_bar = (z**2 - 1).T @ linear_bar - (
            (product_bar * shrink + z_bar) * z
        ).T @ self.linear
        return _OUTLYING / 2 * np.log(damping).sum(), np.hstack([shift_bar, stretch_bar])

    def improved(self, flow: Flow) -> Flow:
        """With the Jacobians held as they are, which makes this a step of reweighted least squares."""
        size, terms = flow.shift.shape
        reads = _terms(size)[:, 2] <= np.arange(size)[:, None]
        free, jacobians = np.hstack([reads, reads[:, : self.count + 1]]), self.jacobians(flow)
        sizes = np.sqrt(np.mean(np.hstack([self.terms, 2 * self.linear]) ** 2, axis=0))
        units = np.broadcast_to(1 / (sizes * np.sqrt(len(self.y))), free.shape)[free]

        def with_coefficients(scaled: np.ndarray) -> Flow:
            table = np.zeros(free.shape)
            table[free] = scaled * units
            return replace(flow, shift=table[:, :terms], stretch=table[:, terms:])

        def penalised(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            (value, gradient), own = self.loss(with_coefficients(scaled), jacobians), scaled * units
            return value + _PENALTY / 2 * own @ own, (gradient[free] + _PENALTY * own) * units

        start = np.hstack([flow.shift, flow.stretch])[free] / units
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                penalised, start, jac=True, method="L-BFGS-B", options={"maxiter": 150}
            )
        return with_coefficients(found.x)


def _most_curved_first(objective: Objective, loadings: np.ndarray) -> np.ndarray:
    """A rotation whose axes move one parameter after another, by how much each bends the rest."""
    directions = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    ends = np.array(
        run_all(lambda z: objective(z)[1] + z, 2 * np.vstack([directions, -directions]))
    )
    bends = np.nan_to_num(np.linalg.norm(np.add(*np.split(ends, 2)), axis=1), nan=1e4)
    # The first coordinate stays first, since Metropolis proposals redraw it.
    first = 1e4 * np.eye(1, len(loadings))
    return linalg.qr(np.vstack([first, directions * np.sqrt(bends[:, None])]).T, pivoting=True)[0]


def _trajectories(
    objective: Objective, flow: Flow, y: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, _Scores]:
    """One Metropolis-adjusted trajectory from each y: where they end, and points along the way."""

    def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, _Scores]:
        points, jacobians = map(np.array, zip(*(flow.turned(row, np) for row in z)))
        values, gradients = map(np.array, zip(*run_all(objective, points @ flow.turn.T)))
        scores = _Scores(points, gradients @ flow.turn)
        return values + jacobians, scores.misses(flow, scores.jacobians(flow)) - z, scores

    z, momentum = _Scores(y, y).standardised(flow)[0], rng.standard_normal(y.shape)
    step, (value, slope, scores) = rng.uniform(*_STEPS, (len(y), 1)), at(z)
    energy, alive, passed = (momentum**2).sum(axis=1) / 2 - value, np.isfinite(value), []
    for _ in range(_LEAPFROGS):
        momentum = np.where(alive[:, None], momentum + step / 2 * slope, 0)
        z = z + step * momentum
        value, slope, scores = at(z)
        momentum = momentum + step / 2 * slope
        error = (momentum**2).sum(axis=1) / 2 - value - energy
        alive &= error < _LOST
        passed.append((scores.y[alive], scores.gradients[alive]))
    accepted = alive & (rng.exponential(size=len(y)) > error)
    return np.where(accepted[:, None], scores.y, y), _Scores(*map(np.vstack, zip(*passed[1::2])))


def fit_flow(objective: Objective, loadings: np.ndarray) -> Flow:
    """`objective` is in standard coordinates, and `loadings` holds the parameters' slopes in them.

    The flow is straight unless a bent one predicts the scores on fresh trajectories better.
    """
    turn = _most_curved_first(objective, loadings)
    size, rng = len(turn), np.random.default_rng(0)
    flow = straight = Flow.straight(turn)
    seen = _Scores(*np.empty((2, 0, size)))
    for radius in RADII:
        normals = radius * rng.standard_normal((DRAWS_A_COORDINATE * size, size))
        y = np.array([flow.turned(z, np)[0] for z in normals])
        values, gradients = map(np.array, zip(*run_all(objective, y @ turn.T)))
        y, gradients = y[np.isfinite(values)], gradients[np.isfinite(values)] @ turn
        if not len(y):
            return straight
        seen = seen.joined(_Scores(y, gradients))
        flow = seen.improved(seen.improved(flow))
    y, helps = y[::2], False
    for _ in range(TRAJECTORIES):
        with np.errstate(all="ignore"):
            y, new = _trajectories(objective, flow, y, rng)
        helps = bool(len(new.y)) and new.typical_miss(flow) < new.typical_miss(straight)
        seen = seen.joined(new)
        flow = seen.improved(seen.improved(flow))
    return flow if helps else straight
