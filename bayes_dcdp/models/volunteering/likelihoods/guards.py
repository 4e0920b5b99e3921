"""The checks that R-hat cannot make: whether the likelihood that was sampled is the right one."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.core.printing import Noun
from bayes_dcdp.errors import Finding
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.nonlinearity import score_errors
from bayes_dcdp.models.volunteering.likelihoods.summaries import chi_square
from bayes_dcdp.models.volunteering.options import VolunteeringOptions
from bayes_dcdp.models.volunteering.parameters import ELEMENTS
from bayes_dcdp.models.volunteering.women import Sample

# In s.d. of the estimates.
NEAR, MOST_NOISE, _MOST_SMOOTHING, _MOST_LINEARISATION = 1.0, 0.5, 2.0, 1.0
MOST_NOISE_SHARE = 0.5
FEW_MATCHES, MOST_WITH_FEW = 10, 0.01
_MOST_UNSMOOTHING, _MOST_HELD_Z, _SAME_HEIGHT = 4.0, 4.5, 3.0  # Standard errors.
_SAME_TYPES = 4.0  # S.d. of the estimates. Searches that end at one mode differ by up to three.
_CHECKED_DRAWS = 6
_CLIMB = Noun("climb", "climbs")
_USUAL_MISFIT = 1.3  # Per degree of freedom: scores have heavy tails.
_GO_ON = "To go on, fit again with a larger option rounds, and these estimates as the option start."


def _worst(figures: np.ndarray, elements: np.ndarray) -> tuple[float, str]:
    return float(np.abs(figures).max()), ELEMENTS[elements[np.abs(figures).argmax()]]


def _finding(topic: str, passed: bool | np.bool_, verdict: str, remedy: str) -> Finding:
    return Finding(topic, bool(passed), verdict, "" if passed else remedy)


def anchor(local: Linearised) -> Finding:
    distance, name = _worst(local.distance, local.free)
    verdict = f"The mode is {distance:.1f} s.d. from the anchor at which the likelihood was simulated ({name})."
    return _finding("Anchor", distance <= NEAR, verdict, _GO_ON)


def noise(local: Linearised) -> Finding:
    ratio, name = _worst(local.noise, local.free)
    verdict = (
        f"Independent sets of histories put the simulation noise at up to {ratio:.2f} s.d. ({name}). "
        f"The intervals include it, and are up to {np.hypot(1, ratio) - 1:.0%} wider for it."
    )
    return _finding("Simulation noise", ratio <= MOST_NOISE, verdict, _GO_ON)


def curvature(local: Linearised) -> Finding:
    """Where noise is most of the scores' outer product, a search stalls however far the mode is."""
    verdict = (
        f"In the worst direction, simulation noise is {local.noise_share:.0%} of the curvature."
    )
    return _finding("Curvature", float(local.noise_share) <= MOST_NOISE_SHARE, verdict, _GO_ON)


def matches(local: Linearised) -> Finding:
    few = np.mean(local.matches < FEW_MATCHES)
    verdict = (
        f"The median woman has {np.median(local.matches):,.0f} effective matches among her "
        f"particles, and {few:.1%} have fewer than {FEW_MATCHES}."
    )
    remedy = f"Few matches bias the estimates by more than the noise shows. {_GO_ON}"
    return _finding("Matches", few <= MOST_WITH_FEW, verdict, remedy)


def is_precise(local: Linearised) -> bool:
    """Whether it passes the guards that more rounds would help."""
    return all(guard(local).passed for guard in (noise, curvature, matches))


def smoothing(local: Linearised) -> Finding:
    """At the true values the hard maximum fits better, so a fall marks a fit to the smoothing."""
    size, name = _worst(local.smoothing_shift, local.free)
    change, error = local.unsmoothing.sum(), np.linalg.norm(local.unsmoothing)
    verdict = (
        f"Removing the smoothing, at temperature {local.temperature:g}, changes the log-likelihood "
        f"by {change:.0f} ± {error:.0f}. It moves the estimates by up to {size:.2f} s.d. ({name}), "
        "and they allow for that to first order."
    )
    remedy = "What remains may matter. Lower the option temperature, and raise the option rounds."
    passed = size <= _MOST_SMOOTHING and change >= -_MOST_UNSMOOTHING * error
    return _finding("Smoothing", passed, verdict, remedy)


def held_values(local: Linearised) -> Finding:
    value, freedom = float(local.held_chi_square), len(local.held)
    z, name = _worst(local.held_z, local.held)
    verdict = (
        f"The score test of the held values has chi-square {value:.0f} on {freedom} degrees of "
        f"freedom. The data object most to {name}, by {z:.1f} s.e."
    )
    # One wrong value among many hardly moves the joint test.
    passed = value <= _USUAL_MISFIT * stats.chi2.ppf(0.99, freedom) and z <= _MOST_HELD_Z
    return _finding("Held values", passed, verdict, "Free that parameter, or all of them.")


def _are_level(heights: np.ndarray) -> np.ndarray:
    """Which searches reached the best one's height. Each row is a height and its s.d., best first."""
    return heights[0, 0] - heights[:, 0] < _SAME_HEIGHT * heights[0, 1]


def ended_level(heights: np.ndarray) -> bool:
    return len(heights) > 1 and bool(_are_level(heights)[1])


def local_maxima(local: Linearised) -> Finding:
    """The approximation covers one mode, so it is wrong if other types fit as well."""
    are_rivals = _are_level(local.heights) & (local.apart > _SAME_TYPES)
    rivals, others = are_rivals[1:].sum(), len(are_rivals) - 1  # The first led to the anchor.
    verdict = (
        f"The search made {_CLIMB.counted(others)} from other starts, and {rivals} ended with "
        "other types that fit as well."
        if others
        else "On a grid of wage levels, no other types fit nearly as well as these."
    )
    remedy = (
        "The likelihood has several maxima, and the intervals cover only one. Hold the types' wage "
        "effects, or give them priors from another study."
    )
    return _finding("Local maxima", rivals == 0, verdict, remedy)


def summaries(model: VolunteeringOptions, sample: Sample, values: Values, seed: int) -> Finding:
    """A local maximum of equation 24 has a zero score too, but leaves the summaries unexplained."""
    value, freedom = chi_square(sample, values, model.look_ahead_draws, seed)
    verdict = f"At the anchor, {freedom} summaries of the reports have chi-square {value:.0f}."
    remedy = (
        "The search may have ended at a local maximum, or the model misses these data. Fit again "
        "with another seed, or with other values of the option start."
    )
    return _finding("Summaries", value <= stats.chi2.ppf(0.999, max(freedom, 1)), verdict, remedy)


def misfit(model: VolunteeringOptions, sample: Sample, local: Linearised) -> Finding:
    """A wrong model leaves them unexplained too, and is the likelier cause if searches end level."""
    found = summaries(model, sample, local.anchor_values, local.seed[0])
    if found.passed or not ended_level(local.heights):
        return found
    remedy = "Separate searches ended level, so it is the model that misses these data."
    return Finding("Misfit", False, found.verdict, remedy)


def linearisation(
    model: VolunteeringOptions, sample: Sample, local: Linearised, draws: Sequence[Values]
) -> Finding:
    """At some of the `draws`. The intervals were widened for the error at other draws than these."""
    chosen = [
        draws[i] for i in np.unique(np.linspace(0, len(draws) - 1, _CHECKED_DRAWS).astype(int))
    ]
    moves = np.array([local.move(draw) for draw in chosen])
    shifts = score_errors(sample, model.look_ahead_draws, local, moves) @ local.influence.T
    remedy = "Hold the parameters that the data say least about, or give them narrower priors."
    if len(shifts) < len(moves):
        return Finding("Numerical error", False, "The model is undefined near some draws.", remedy)
    size, name = _worst(np.sqrt(np.mean(shifts**2, axis=0)), local.free)
    verdict = (
        f"Simulating again at {len(chosen)} draws, the linearisation's root mean square error is up "
        f"to {size:.2f} s.d. ({name})."
    )
    return _finding("Numerical error", size <= _MOST_LINEARISATION, verdict, remedy)


def all_guards(
    model: VolunteeringOptions, sample: Sample, local: Linearised, draws: Sequence[Values]
) -> list[Finding]:
    if not local.has_guards:
        verdict = "This likelihood was simulated by an earlier release, whose search could stall."
        return [Finding("Anchor", False, verdict, "Fit the model again.")]
    findings = [guard(local) for guard in (anchor, noise, curvature, matches, smoothing)]
    findings += [held_values(local)] if local.held.size else []
    findings += [local_maxima(local)] if local.apart.size else []
    findings.append(misfit(model, sample, local))
    if len(draws) and not model.reweighted:
        findings.append(linearisation(model, sample, local, draws))
    return findings
