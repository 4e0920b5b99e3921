"""Draws from a classical estimate's sampling distribution, for the intervals of what follows from it.

With the estimate θ̂, loadings L such that LL' is its covariance, and standard normals e and z,

    θ = θ̂ + L e + D max(z, 0).

Draws that break a constraint are passed over. D has a column for each parameter on a boundary. It
points along the profile likelihood, and z = 1.645 reaches the end of the likelihood ratio's interval.
Directions that the data do not determine have no distribution. They get *probes*, which are points a
little way along them, and a figure that moves between those has no interval.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bayes_dcdp.core.parameters import Parameters, by_element, elements_of
from bayes_dcdp.inference.classical.estimate import Irregular, PointEstimate
from bayes_dcdp.inference.posterior import optimise

DRAWS = 2_000
_BATCH, _MOST_BATCHES, _FEWEST_DRAWS = 4_096, 32, 200
_Z95 = stats.norm.ppf(0.95)
_PROBE = 0.5  # In units of the default priors' scales.
_PROFILE_STEPS = np.arange(4.0, -6.0, -1.0)  # Unconstrained, from near the boundary to far from it.
_BISECTIONS = 4


@dataclass(frozen=True)
class SamplingDraws:
    """Each has a column for every element."""

    draws: pd.DataFrame
    probes: pd.DataFrame


def sampling_draws(point: PointEstimate) -> SamplingDraws:
    """Elements that the covariance lacks are known, and those whose row is empty are undetermined."""
    parameters, irregular = point.problem.parameters, point.irregular
    estimate = pd.Series(by_element(parameters, point.params, True))[elements_of(parameters)]
    names = estimate.index
    covariance = point.covariance if point.joint_covariance is None else point.joint_covariance
    covariance = covariance.reindex(index=names, columns=names, fill_value=0.0)
    variance = pd.Series(np.diag(covariance), names)
    probes = _nudged(parameters, estimate, names[variance.isna()])
    inward = np.empty((0, len(names)))
    if irregular is not None:
        steps = [way * _PROBE * step for step in irregular.undetermined.T for way in (1, -1)]
        probes += [_elements(irregular, irregular.best.x + step) for step in steps]
        ends = [_end_of_interval(irregular, int(i)) for i in np.flatnonzero(irregular.boundary)]
        inward = np.vstack([inward, *(_elements(irregular, x) - estimate for x in ends)]) / _Z95

    kept = pd.DataFrame(columns=names, dtype=float)
    for deviations in _deviations(covariance.fillna(0.0).to_numpy(), inward):
        batch = _on_simplexes(parameters, pd.DataFrame(deviations, columns=names) + estimate)
        kept = pd.concat([kept, batch[_is_allowed(parameters, batch, estimate)]], ignore_index=True)
        if len(kept) >= DRAWS:
            break
    if len(kept) < _FEWEST_DRAWS:  # The errors dwarf the parameters' ranges.
        probes += _nudged(parameters, estimate, names[variance > 0])
        kept = pd.DataFrame([estimate] * _FEWEST_DRAWS).reset_index(drop=True)
    return SamplingDraws(
        kept[:DRAWS], pd.DataFrame(np.reshape(probes, (-1, len(names))), None, names)
    )


def _elements(irregular: Irregular, x: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ravel(value) for value in irregular.likelihood.values(x).values()])


def _end_of_interval(irregular: Irregular, coordinate: int) -> np.ndarray:
    """Where the profile has fallen by half of 1.645², or else the far end of the range."""
    best, likelihood, moving = (
        irregular.best,
        irregular.likelihood,
        np.flatnonzero(~irregular.boundary),
    )
    floor = best.value - max(irregular.design_effect, 1) * _Z95**2 / 2

    def profile(start: np.ndarray, at: float) -> tuple[np.ndarray, bool]:
        x = start.copy()
        x[coordinate] = at
        if len(moving):
            objective = optimise.holding(likelihood, x, moving)
            precision = best.precision[np.ix_(moving, moving)]
            x[moving] = optimise.bfgs(objective, x[moving], precision, 1e-2).x
        return x, likelihood(x)[0] > floor

    inside, way = best.x, np.sign(best.x[coordinate])
    for step in _PROFILE_STEPS:
        outside, is_inside = profile(inside, way * step)
        if not is_inside:
            break
        inside = outside
    else:
        return inside
    for _ in range(_BISECTIONS):
        near = np.clip(inside[coordinate], outside[coordinate] - 6, outside[coordinate] + 6)
        middle, is_inside = profile(inside, (near + outside[coordinate]) / 2)
        inside, outside = (middle, outside) if is_inside else (inside, middle)
    return outside


def _deviations(covariance: np.ndarray, inward: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of L e + D max(z, 0). They are quasi-random, so the first few are evenly spread."""
    sd = np.sqrt(np.diag(covariance))
    unit = np.where(sd > 0, sd, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(unit, unit))
    loadings = (sd[:, None] * directions * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(len(inward) + len(sd)), rng=0)
    for _ in range(_MOST_BATCHES):
        z, e = np.split(normals.random(_BATCH), [len(inward)], axis=1)
        yield e @ loadings.T + np.maximum(z, 0) @ inward


def _on_simplexes(parameters: Parameters, points: pd.DataFrame) -> pd.DataFrame:
    for name, parameter in parameters.items():
        if parameter.simplex:
            shares = points[parameter.elements(name)]
            points[shares.columns] = shares.div(shares.sum(axis=1), axis=0)
    return points


def _is_allowed(parameters: Parameters, points: pd.DataFrame, estimate: pd.Series) -> np.ndarray:
    allowed = np.ones(len(points), bool)
    for name, parameter in parameters.items():
        values = points[parameter.elements(name)].to_numpy()
        lower, upper = np.transpose(parameter.bounds)
        allowed &= ((lower <= values) & (values <= upper)).all(axis=1)
        if parameter.ordered and estimate[parameter.elements(name)].is_monotonic_increasing:
            allowed &= (np.diff(values) >= 0).all(axis=1)
    return allowed


def _nudged(parameters: Parameters, estimate: pd.Series, elements: pd.Index) -> list[np.ndarray]:
    """For each of these elements, the estimate with it moved as far as is allowed, up to a limit."""
    steps = np.outer(_PROBE / 2.0 ** np.arange(20), [1, -1]).ravel()
    probes = []
    for element in elements:
        tried = pd.DataFrame([estimate] * len(steps)).reset_index(drop=True)
        tried[element] += steps * max(abs(estimate[element]), 1)
        tried = _on_simplexes(parameters, tried)
        probes += list(tried[_is_allowed(parameters, tried, estimate)].to_numpy()[:1])
    return probes
