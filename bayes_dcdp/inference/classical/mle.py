"""Maximum likelihood from several starts, with three kinds of standard error."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.abilities import (
    EstimatedInSteps,
    HasNoisySolver,
    finer_of,
)
from bayes_dcdp.core.base import Problem
from bayes_dcdp.core.parameters import labelled
from bayes_dcdp.data.arguments import check_count
from bayes_dcdp.errors import InputError, listing
from bayes_dcdp.inference.classical.estimate import PointEstimate
from bayes_dcdp.inference.classical.in_steps import estimate_in_steps
from bayes_dcdp.inference.classical.stand_in import for_maximum
from bayes_dcdp.inference.classical.standard_errors import standard_errors
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.explored import Explored, coordinates_of
from bayes_dcdp.inference.posterior.guided_starts import guided
from bayes_dcdp.inference.posterior.leverage import require_effective_sample
from bayes_dcdp.inference.posterior.likelihood import Likelihood, require_finite
from bayes_dcdp.inference.posterior.optimise import Point, have_met
from bayes_dcdp.inference.posterior.plateaus import higher_ground
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.inference.posterior.refinement import Refiner, refinement_notes
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.inference.posterior.units import suited_scale
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread, threads_if
from bayes_dcdp.runtime.progress import Progress

TOLERANCE = 1e-10
SAME_MAXIMUM = 0.01  # Log points within which two searches count as having met.
MOST_RESTARTS = 4
UNFINISHED = 1e-3  # Log points that a Newton step may still promise.
SOLVER_NOISE = 1.0  # Log points by which a finer solver must prefer a lower maximum.


def estimate_problem(
    problem: Problem,
    fixed: Mapping[str, Any] | None,
    starts: int = 4,
    seed: int = 0,
    executor: Any = None,
    *,
    same_solver: bool = False,
    explored: Explored | None = None,
    also_from: Mapping[str, float] | None = None,
    progress: bool = False,
) -> PointEstimate:
    """With `same_solver`, the problem is refined only if it cannot be solved at the maximum.

    What a posterior has `explored` takes the place of the starts that lie within it.
    `also_from` is one more start, by element.
    `progress` shows the steps of a model that must first simulate a stand-in.
    """
    check_count("starts", starts)
    check_count("seed", seed, 0)
    began = time.perf_counter()
    held = {**problem.hints.held_in_mle, **held_values(problem, fixed, set())}
    space = Space(problem.parameters, held)
    require_effective_sample(problem, space.size)
    if isinstance(problem, EstimatedInSteps):
        return estimate_in_steps(problem, space)
    problem, unidentified = for_maximum(problem, held, seed, Progress(progress), executor)
    space = Space(problem.parameters, held | unidentified) if unidentified else space
    likelihood = Likelihood(problem, space)
    centre, declared = space.default_start()
    centre = space.with_starts(centre, problem.hints.start)
    problem.validate(likelihood.values(centre))
    with single_blas_thread(), threads_if(likelihood.is_heavy()):
        scale = suited_scale(likelihood, centre, declared, enlarge=True)
        rng = np.random.default_rng(seed)
        points = optimise.scattered_starts(centre, scale, space.weak, int(starts), rng)
        peaks = []
        # Where the scales had to change, the default priors did not suit the data either.
        if explored and explored.coordinates == coordinates_of(space) and all(scale == declared):
            peaks, points = explored.peaks, [x for x in points if not explored.covers(x)]
        begun: list[Point | np.ndarray] = [*guided(likelihood, points, scale)]
        if also_from:
            x = space.with_starts(centre, also_from)
            begun.append(replace(peaks[0], x=x) if peaks else x)  # With the curvature near it.
        ends, doubts = _true_maxima(likelihood, _search(likelihood, peaks, begun, scale, executor))
        require_finite(likelihood, ends[0])
        refiner = Refiner(scale, only_if_unsound=same_solver)
        while finer := refiner.finer_if_needed(likelihood, ends[0].x):
            likelihood = Likelihood(finer, space, likelihood.gradients)
            ends = _finish_all(likelihood, ends, scale, executor)
        best, solved = ends[0], likelihood.problem
        scale = suited_scale(likelihood, best.x, declared, enlarge=True)
        errors = standard_errors(likelihood, best, scale)

    maxima = _distinct(likelihood, ends)
    messages = errors.messages + doubts + _doubts(likelihood, best, maxima)
    if unidentified:
        messages.append(
            f"The data say less than the default priors about {listing(list(unidentified), 30)}. They "
            "are held at the posterior's mode, and the standard errors are conditional on that."
        )
    estimates = pd.Series(likelihood.reported(best.x), likelihood.reported_names, name="mle")
    return PointEstimate(
        params=labelled(problem.parameters, likelihood.values(best.x)),
        loglik=best.value,
        loglik_parts={name: float(part.sum()) for name, part in likelihood.terms(best.x).items()},
        table=pd.concat([estimates, errors.table], axis=1).rename_axis("parameter"),
        covariance=errors.covariance,
        joint_covariance=errors.joint_covariance,
        irregular=errors.irregular,
        maxima=maxima,
        fixed=space.fixed,
        warnings=messages,
        notes=problem.notes + refinement_notes(solved),
        refinements=solved.refinements,
        data_hash=data_hash(problem.data),
        people=problem.data["id"].nunique(),
        rows=problem.observations,
        **problem.sampling_columns,
        problem=solved,
        gradients=likelihood.gradients,
        seconds=time.perf_counter() - began,
    )


def _doubts(likelihood: Likelihood, best: Point, maxima: pd.DataFrame) -> list[str]:
    problem, values, messages = likelihood.problem, likelihood.values(best.x), []
    if len(maxima) > 1:
        heights = ", ".join(f"{value:.2f}" for value in maxima["loglik"])
        messages.append(
            f"The searches ended at {len(maxima)} distinct local maxima (log-likelihoods {heights}). "
            "The highest is reported; see `maxima`, and try more starts."
        )
    if best.headroom > UNFINISHED:
        messages.append(
            f"The search stopped while it could still gain about {best.headroom:.2g} log points. "
            "Try more starts, or fix a parameter that the data say little about."
        )
    if isinstance(problem, HasNoisySolver):
        messages += problem.doubts(values)
    return messages + [str(finding) for finding in problem.audit([]) if not finding.passed]


def _search(
    likelihood: Likelihood,
    peaks: list[Point],
    starts: Sequence[Point | np.ndarray],
    scale: np.ndarray,
    executor: Any,
) -> list[Point]:
    """Where each search ends, the highest first. A posterior's `peaks` were crossed already."""
    approach = partial(_approach, likelihood, scale)
    near = run_all(approach, [*peaks, *starts], executor)
    if len(optimise.distinct(near)) > len(optimise.distinct(near[: len(peaks)])):
        near += run_all(approach, optimise.crossed_starts(near, likelihood.space.weak), executor)
    ends = _finish_all(likelihood, near, scale, executor)
    best = ends[0]
    for _ in range(MOST_RESTARTS if np.isfinite(best.value) else 0):
        start = higher_ground(likelihood, best.x, scale)
        if start is None and best.headroom <= UNFINISHED:
            break
        again = optimise.maximise(likelihood, best.x if start is None else start, scale, 1e-2)
        again = _finish(likelihood, scale, again)
        if not again.value > best.value + UNFINISHED:
            break
        best = again
    # The searches that ended level with the first stopped short of a maximum too.
    stalled = ends[0].value - SAME_MAXIMUM if best is not ends[0] else np.inf
    return [best if end.value > stalled else end for end in ends]


def _finish_all(
    likelihood: Likelihood, near: list[Point], scale: np.ndarray, executor: Any
) -> list[Point]:
    """The highest first. Searches that have met are finished only once."""
    leader = [next(j for j, other in enumerate(near) if have_met(point, other)) for point in near]
    leaders = sorted(set(leader))
    ends = run_all(partial(_finish, likelihood, scale), [near[j] for j in leaders], executor)
    return sorted((ends[leaders.index(j)] for j in leader), key=lambda point: -point.value)


def _true_maxima(likelihood: Likelihood, ends: list[Point]) -> tuple[list[Point], list[str]]:
    """Without those that lead only by the solver's error, and a warning if there were any."""
    peaks = optimise.distinct(ends)
    try:
        finer = finer_of(likelihood.problem) if len(peaks) > 1 else None
    except InputError:  # It is over the size limit, which is no reason to lose the estimate.
        finer = None
    if finer is None:
        return ends, []
    heights = finer.total_logliks([likelihood.values(peak.x) for peak in peaks])
    heights = np.nan_to_num(heights, nan=-np.inf).tolist()
    first = next(i for i, height in enumerate(heights) if height >= max(heights) - SOLVER_NOISE)
    if first == 0:
        return ends, []
    message = (
        f"A search reached a higher log-likelihood, {peaks[0].value:.2f}, by climbing the solver's "
        f"error: a finer solver gives {heights[0]:.2f} there, and {heights[first]:.2f} at the "
        "estimate. Such maxima are left out."
    )
    return [point for point in ends if point.value <= peaks[first].value], [message]


def _finish(likelihood: Likelihood, scale: np.ndarray, near: Point) -> Point:
    return optimise.maximise(likelihood, near.x, scale, TOLERANCE, 1e-6, near.precision)


def _approach(likelihood: Likelihood, scale: np.ndarray, start: Point | np.ndarray) -> Point:
    tethered = optimise.tethered(likelihood, likelihood.space.default_start()[0], scale)
    if isinstance(start, Point):
        return optimise.maximise(tethered, start.x, scale, 1e-2, precision=start.precision)
    return optimise.maximise_from(tethered, scale, likelihood.space.weak, 1e-2, start)


def _distinct(likelihood: Likelihood, ends: list[Point]) -> pd.DataFrame:
    rows: list[dict[str, float]] = []
    for point in (point for point in ends if np.isfinite(point.value)):
        if rows and rows[-1]["loglik"] - point.value < SAME_MAXIMUM:
            rows[-1]["starts"] += 1
        else:
            names = [
                f"{n} (parameter)" if n in ("loglik", "starts") else n
                for n in likelihood.reported_names
            ]
            values = dict(zip(names, likelihood.reported(point.x)))
            rows.append({"loglik": point.value, "starts": 1, **values})
    return pd.DataFrame(rows)
