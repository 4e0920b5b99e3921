"""Tracing the ridge: the other parameters' mode and curvature on a grid of the weak ones.

The grid starts at the highest mode, grows until its edges hold no mass, and is refined where
interpolation misses the ridge. A rough grid costs the sampler only time, but it also
blurs the neutral prior, which is computed on it.

Measuring a node's curvature takes a gradient for each parameter. So where the posterior has no
mass it is not measured, but changed from the last line's as the nearest measured node's was.

A model may add a last axis, along which the ridge bends again. Curvature is then measured only on
the two planes that cross at the mode, and composed from them elsewhere.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.optimise import Point
from bayes_dcdp.inference.posterior.posterior import Posterior
from bayes_dcdp.ops.splines import MAX_WEAK, smooth_coordinate
from bayes_dcdp.runtime.parallel import run_all

Key = tuple[float, ...]  # A node's weak coordinates.

MAX_KNOTS = {1: 24, 2: 14, 3: 7}
COVER = 7.0  # Log points below the peak at which the grid may end.
TOLERANCE = 2e-3
LIKELY = 2.5  # Log points below the peak.


def half_log_det(precision: np.ndarray) -> float:
    return 0.5 * float(np.linalg.slogdet(precision)[1])


def resample(
    values: np.ndarray, knots: Sequence[np.ndarray], points: Sequence[np.ndarray]
) -> np.ndarray:
    """Cubic interpolation of the leading axes from one tensor grid to another."""
    for axis, (old, new) in enumerate(zip(knots, points)):
        values = CubicSpline(old, values, axis=axis)(new)
    return values


def _composed(one: Point, other: Point, corner: Point) -> np.ndarray:
    """The precision at the fourth corner of a rectangle, if each side changes it by one factor."""
    roots = [linalg.cholesky(point.precision) for point in (one, other, corner)]
    root = roots[0] @ linalg.solve_triangular(roots[2], roots[1])
    return root.T @ root


@dataclass(frozen=True)
class Node:
    point: Point  # In the other coordinates.
    volume: float  # Minus half the log determinant of their precision.


class Ridge:
    """Attributes:
    weak, others: Positions in the unconstrained vector; time preferences lead `weak`.
    cover: Log points below the peak at which the grid may end; `reach` times the usual.
    knots: The grid along each weak coordinate.
    volume_counts: Whether the others' volume moves the time preferences; neutral priors cancel it.
    """

    def __init__(
        self,
        posterior: Posterior,
        modes: list[Point],
        scale: np.ndarray,
        neutral: bool,
        reach: float = 1,
        strays: Callable[[np.ndarray], bool] = lambda _: False,
        bend_axes: Sequence[str] = (),
    ):
        space, self.cover = posterior.space, reach * COVER
        self.posterior, self.mode, self.scale = posterior, modes[0], scale
        self.weak = space.weak[:MAX_WEAK] if len(space.weak) < space.size else []
        self._most_knots = round(MAX_KNOTS.get(len(self.weak), 0) * reach**0.6)
        self._strays = strays  # Whether a search has left this mode for another.
        self.time_axes = sum(i in space.neutral for i in self.weak)
        offered = [space.names.index(name) for name in bend_axes if name in space.names]
        added = [i for i in offered if self._can_add(i)][:1]
        self._bent, self.weak = bool(added), [*self.weak, *added]
        self.others = np.setdiff1d(np.arange(space.size), self.weak)
        self.bounded = [bool(space.interval[i]) for i in self.weak]
        # Where the mass will lie: with the volume cancelled, not cancelled, or either.
        is_cancelled = neutral and self.time_axes > 0 and bool(posterior.priors.scalable.any())
        self.volume_counts = not is_cancelled or bool(posterior.priors.given[self.others].any())
        self.knots = [np.array([self.mode.x[i]]) for i in self.weak]
        self._nodes: dict[Key, Node] = {}
        x, precision = self.mode.x, self.mode.precision[np.ix_(self.others, self.others)]
        self._nodes[tuple(x[self.weak])] = self._settle(
            tuple(x[self.weak]), x[self.others], precision
        )
        peaks = [m.x[self.weak] for m in modes if m.value > self.mode.value - self.cover]
        self._grow(np.min(peaks, axis=0), np.max(peaks, axis=0))
        self._refine()

    def _can_add(self, last: int) -> bool:
        """Composing from planes is sound only if the later axes hardly trade off."""
        if not self.time_axes or last in self.weak or len(self.weak) >= MAX_WEAK:
            return False
        at = [*self.weak, last]
        precision = np.linalg.inv(np.linalg.inv(self.mode.precision)[np.ix_(at, at)])[1:, 1:]
        tied = precision[-1, :-1] ** 2 > 0.25 * precision[-1, -1] * np.diag(precision)[:-1]
        return len(at) < len(self.mode.x) and not tied.any()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.knots))

    @property
    def keys(self) -> list[Key]:
        return list(itertools.product(*self.knots))

    @property
    def nodes(self) -> list[Node]:
        return [self._nodes[key] for key in self.keys]

    def smooth(self, knots: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [smooth_coordinate(k, bounded) for k, bounded in zip(knots, self.bounded)]

    def full(self, weak: Sequence[float], others: np.ndarray) -> np.ndarray:
        x = np.empty(len(self.mode.x))
        x[self.weak], x[self.others] = weak, others
        return x

    def conditional(self, weak: Sequence[float], log_scale: float = 0.0) -> optimise.Objective:
        x = self.full(weak, self.mode.x[self.others])
        return optimise.holding(self.posterior.objective(log_scale), x, self.others)

    def _settle(
        self,
        weak: Key,
        guess: np.ndarray,
        precision: np.ndarray,
        measure: bool = True,
    ) -> Node:
        objective, scale = self.conditional(weak), self.scale[self.others]
        point = optimise.bfgs(objective, guess, precision, 0.02, 40)
        # Lower down, the neighbour's curvature will do.
        if measure and point.value > self.mode.value - 4 * COVER:
            point = optimise.maximise(
                objective, point.x, scale, 0.02, precision=precision, rounds=3
            )
            point = optimise.bfgs(objective, point.x, point.precision, TOLERANCE)
        if self._strays(self.full(weak, point.x)):
            point = Point(
                guess, min(objective(guess)[0], self.mode.value - COVER), point.gradient, precision
            )
        if not np.isfinite(point.value):
            point = Point(guess, self.mode.value - 20 * COVER, point.gradient, precision)
        return Node(point, -half_log_det(point.precision))

    def _predict(self, key: Key, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The mode and precision at a new knot, from the existing ones in its line."""
        knots = self.knots[axis]
        line = [self._nodes[(*key[:axis], k, *key[axis + 1 :])].point for k in knots]
        nearest = line[int(np.abs(knots - key[axis]).argmin())]
        if len(knots) == 1:  # The tangent at the mode. A steep ridge is lost without it.
            whole = self.mode.precision[self.others]
            tangent = -np.linalg.solve(whole[:, self.others], whole[:, self.weak[axis]])
            return nearest.x + (key[axis] - knots[0]) * tangent, nearest.precision
        u, at = (smooth_coordinate(v, self.bounded[axis]) for v in (knots, np.array(key[axis])))
        spline = CubicSpline(u, [point.x for point in line], bc_type="natural")
        edge = np.clip(at, u[0], u[-1])
        return spline(edge) + (at - edge) * spline(edge, 1), nearest.precision

    def between(self, key: Key, axis: int) -> Node:
        """A node that is off the grid along one axis, with its neighbour's curvature."""
        return self._settle(key, *self._predict(key, axis), measure=False)

    def _on_planes(self, key: Key) -> list[Key]:
        """A node's images on the two planes, and on the line where they cross; or else itself."""
        if not (self._bent and len(key) == 3):
            return [key]
        _, middle, last = self.mode.x[self.weak]
        return [(key[0], key[1], last), (key[0], middle, key[2]), (key[0], middle, last)]

    def _compose(self, key: Key) -> Node:
        a, b, both = (self._nodes[image].point for image in self._on_planes(key))
        guess, value = a.x + b.x - both.x, a.value + b.value - both.value
        precision = _composed(a, b, both)
        if value > self.mode.value - 2 * self.cover:
            return self._settle(key, guess, precision, measure=False)
        return Node(Point(guess, value, a.gradient, precision), -half_log_det(precision))

    def _insert(self, axis: int, knot: float) -> None:
        keys = list(itertools.product(*self.knots[:axis], [knot], *self.knots[axis + 1 :]))
        between = [key for key in keys if key not in self._on_planes(key)]
        self._nodes.update(self._line([key for key in keys if key not in between], axis))
        self._nodes.update(zip(between, run_all(self._compose, between)))
        self.knots[axis] = np.sort(np.append(self.knots[axis], knot))

    def _line(self, keys: list[Key], axis: int) -> dict[Key, Node]:
        """The nodes at a new knot of an axis, from those at the nearest old one."""
        nearest = self.knots[axis][np.abs(self.knots[axis] - keys[0][axis]).argmin()]
        beside = {key: (*key[:axis], nearest, *key[axis + 1 :]) for key in keys}
        old, importance = {key: self._nodes[beside[key]] for key in keys}, self._importance()
        leader = max(keys, key=lambda key: importance[beside[key]])
        new = {leader: self._settle(leader, *self._predict(leader, axis))}

        def precision_by(measured: Key, key: Key) -> np.ndarray:
            precision = _composed(new[measured].point, old[key].point, old[measured].point)
            return optimise.positive(precision, self.scale[self.others], 0.25)

        def settle(key: Key) -> Node:
            guess, _ = self._predict(key, axis)
            return self._settle(key, guess, precision_by(leader, key), measure=False)

        def measure(key: Key) -> Node:
            return self._settle(key, new[key].point.x, new[key].point.precision)

        def has_mass(key: Key) -> bool:
            rise = new[key].point.value - old[key].point.value
            widening = max(new[key].volume - old[key].volume, 0) if self.volume_counts else 0
            return importance[beside[key]] + rise + widening > -COVER

        rest = [key for key in keys if key != leader]
        new |= zip(rest, run_all(settle, rest))
        measured = list(filter(has_mass, rest))
        new |= zip(measured, run_all(measure, measured))
        measured.append(leader)
        place = {key: np.array([*map(np.searchsorted, self.knots, key)]) for key in keys}
        for key in (key for key in keys if key not in measured):
            distances = [np.abs(place[key] - place[other]).sum() for other in measured]
            precision = precision_by(measured[np.argmin(distances)], key)
            new[key] = Node(replace(new[key].point, precision=precision), -half_log_det(precision))
        return new

    def _importance(self) -> dict[Key, float]:
        """The greatest relevance of a node and of any that is composed from it."""
        importance: dict[Key, float] = {}
        for key, relevance in zip(self.keys, self._relevance().flat):
            for image in self._on_planes(key):
                importance[image] = max(importance.get(image, -np.inf), relevance)
        return importance

    def _relevance(self) -> np.ndarray:
        """Each node's approximate log marginal density, relative to the greatest."""
        height = np.reshape([node.point.value for node in self.nodes], self.shape)
        plain = height + np.reshape([node.volume for node in self.nodes], self.shape)
        rest = tuple(range(self.time_axes, len(self.shape)))
        cancelled = plain - plain.max(rest, keepdims=True) + height.max(rest, keepdims=True)
        # Prior × profile is always covered, because the report draws it.
        scores = [cancelled, plain] if self.volume_counts else [cancelled]
        return np.max([score - score.max() for score in scores], axis=0)

    def _grow(self, lowest: np.ndarray, highest: np.ndarray) -> None:
        spread = np.sqrt(np.diag(np.linalg.inv(self.mode.precision)))[self.weak]
        first = np.minimum(1.2 * spread, np.where(self.bounded, 0.9, 0.5 * self.scale[self.weak]))
        steps = {(axis, side): first[axis] for axis in range(len(self.weak)) for side in (-1, 1)}
        limit = self._most_knots - 2
        grown = True
        while grown:
            grown = False
            for (axis, side), step in steps.items():
                edge = self.knots[axis][0 if side < 0 else -1]
                heights = np.moveaxis(self._relevance(), axis, 0)[::-side]
                height = heights.reshape(len(heights), -1).max(axis=1)  # From this edge inwards.
                peak_beyond = edge > lowest[axis] if side < 0 else edge < highest[axis]
                saturated = self.bounded[axis] and side * edge > 12 and step > first[axis]
                # Chains crawl through any mass that lies off the grid, so that overrides the limit.
                room = len(self.knots[axis]) < limit + 4 * (height[0] > 1.5 - self.cover)
                if (height[0] > -self.cover or peak_beyond) and room and not saturated:
                    plateau = step > 1.5 * first[axis] and abs(height[0] - height[1]) < 0.7
                    step *= 1.6 if plateau and not self.bounded[axis] else 1
                    self._insert(axis, edge + side * step)
                    steps[axis, side], grown = step * 1.3, True

    def _refine(self) -> None:
        for _ in range(2):
            for axis in range(len(self.weak)):
                misses = self._misses(axis)
                room = max(self._most_knots - len(self.knots[axis]), 1)
                for miss, knot in sorted(misses, reverse=True)[:room]:
                    if miss > 0.3:
                        self._insert(axis, knot)

    def _likeliest(self, relevance: np.ndarray, axis: int) -> set[tuple[int, ...]]:
        """Where a slice across an axis has most mass and, if the ridge bends, most patience."""
        found = {np.unravel_index(relevance.argmax(), relevance.shape)}
        if self._bent and axis:
            likely = np.flatnonzero(relevance.reshape(len(relevance), -1).max(axis=1) > -2 * LIKELY)
            rest = relevance.shape[1:]
            found |= {(i, *np.unravel_index(relevance[i].argmax(), rest)) for i in likely[-1:]}
        return found  # type: ignore[return-value]

    def _misses(self, axis: int) -> list[tuple[float, float]]:
        """Log points lost to interpolation midway between knots, and those midpoints."""
        relevance, knots, keys = np.moveaxis(self._relevance(), axis, 0), self.knots[axis], []
        for i in range(len(knots) - 1):
            pair = np.maximum(relevance[i], relevance[i + 1])
            for at in sorted(self._likeliest(pair, axis)) if pair.max() > 2 - self.cover else ():
                rest = [k[j] for k, j in zip(self.knots[:axis] + self.knots[axis + 1 :], at)]
                keys.append((*rest[:axis], (knots[i] + knots[i + 1]) / 2, *rest[axis:]))

        def miss(key: Key) -> float:
            guess, precision = self._predict(key, axis)
            objective = self.conditional(key)
            top = optimise.bfgs(objective, guess, precision, 0.02, 20).value
            heights = [self._nodes[(*key[:axis], k, *key[axis + 1 :])].point.value for k in knots]
            expected = CubicSpline(knots, heights)(key[axis])
            return float(np.nan_to_num(max(top - objective(guess)[0], abs(top - expected))))

        worst: dict[float, float] = {}
        for key, lost in zip(keys, run_all(miss, keys)):
            worst[key[axis]] = max(lost, worst.get(key[axis], 0.0))
        return [(lost, knot) for knot, lost in worst.items()]

    def fine(self, points: int = 161) -> list[np.ndarray]:
        count = points if len(self.weak) < 3 else 81
        return [np.linspace(knots[0], knots[-1], count) for knots in self.knots]

    def integrate_rest(self, values: np.ndarray) -> np.ndarray:
        """log ∫ exp over the weak coordinates that are not time preferences, the leading axes."""
        rest = slice(self.time_axes, None)
        fine = resample(values, self.knots[rest], self.fine()[rest])
        return (
            logsumexp(fine, axis=tuple(range(len(self.knots[rest])))) if self.knots[rest] else fine
        )
