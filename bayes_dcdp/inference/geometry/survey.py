"""Everything that is worked out before sampling: modes, the ridge, neutrality and the transport."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_dcdp.errors import Finding
from bayes_dcdp.inference.geometry import neutrality
from bayes_dcdp.inference.geometry.modes import lopsided_modes, many_maxima, other_transports
from bayes_dcdp.inference.geometry.profile import Profile, as_dataset, highest, profile, slices
from bayes_dcdp.inference.geometry.ridge import Node, Ridge
from bayes_dcdp.inference.geometry.transport import Transport
from bayes_dcdp.inference.posterior.explored import Explored, coordinates_of
from bayes_dcdp.inference.posterior.mode_search import find_modes
from bayes_dcdp.inference.posterior.optimise import Point, distinct, maximise
from bayes_dcdp.inference.posterior.posterior import Posterior


@dataclass(frozen=True)
class Geometry:
    """`profile` holds the profile likelihood, and prior × profile, over the time preferences."""

    transports: list[Transport]  # One for each separate mode, the highest first.
    profile: xr.Dataset
    findings: list[Finding]
    explored: Explored | None

    def to_arrays(self) -> dict[str, np.ndarray]:
        text = json.dumps(
            asdict(self) | {"profile": self.profile.to_dict()}, default=np.ndarray.tolist
        )
        return {"json": np.frombuffer(text.encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Geometry":
        saved = json.loads(arrays["json"].tobytes())
        transports = [Transport.from_lists(*fields.values()) for fields in saved["transports"]]
        findings = [Finding(**finding) for finding in saved["findings"]]
        explored = Explored.from_lists(**saved["explored"]) if saved.get("explored") else None
        return cls(transports, xr.Dataset.from_dict(saved["profile"]), findings, explored)


def neutral_nodes(ridge: Ridge, neutral: bool) -> tuple[list[Node], np.ndarray, Profile | None]:
    """The ridge under the widened priors, log k, and the profile."""
    nodes, log_scale = ridge.nodes, np.empty(0)
    found = profile(ridge) if ridge.time_axes else None
    if found and neutral and ridge.posterior.priors.scalable.any():
        log_scale = neutrality.neutral_log_scale(ridge, found)
        nodes = neutrality.widened_nodes(ridge, log_scale)
    return nodes, log_scale, found


def _explored(ridge: Ridge, modes: list[Point], profiled: Profile | None) -> Explored | None:
    """Nothing under the user's priors, which may have hidden a maximum of the likelihood."""
    posterior, peaks = ridge.posterior, distinct(modes)
    if posterior.priors.given.any():
        return None
    if profiled:
        key, node = highest(slices(ridge)[profiled.loglik.argmax()])
        peaks.append(replace(ridge.mode, x=ridge.full(key, node.point.x)))
    inverse = np.linalg.inv(posterior.axes)
    peaks = [
        Point(
            posterior.axes @ p.x, p.value, p.gradient @ inverse, inverse.T @ p.precision @ inverse
        )
        for p in peaks
    ]
    lower, upper = np.outer([-np.inf, np.inf], np.ones(posterior.space.size))
    for i, knots in zip(ridge.weak[: ridge.time_axes], ridge.knots):
        lower[i], upper[i] = knots[[0, -1]]
    return Explored(coordinates_of(posterior.space), peaks, lower, upper)


def survey(posterior: Posterior, prior_draws: np.ndarray, neutral: bool, executor: Any) -> Geometry:
    """It does not depend on the sampler's seed, so neither does the prior."""
    modes, scale = find_modes(posterior, prior_draws, executor)
    # A search's last Hessian is from just off the mode, where a thin, curved ridge looks too short.
    top, problem = modes[0], posterior.problem
    modes[0] = maximise(posterior.objective(), top.x, scale, 1e-3, precision=top.precision)
    bend_axes = problem.hints.bend_axes
    ridge = Ridge(posterior, modes, scale, neutral, bend_axes=bend_axes)
    nodes, log_scale, found = neutral_nodes(ridge, neutral)
    others, findings = other_transports(
        ridge, modes[1:] + lopsided_modes(ridge), neutral, log_scale
    )
    findings += many_maxima(modes, problem.observations)
    dataset = as_dataset(ridge, found) if found else xr.Dataset()
    transports = [Transport.along(ridge, nodes, log_scale), *others]
    return Geometry(transports, dataset, findings, _explored(ridge, modes, found))
