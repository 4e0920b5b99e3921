"""The checks that R-hat cannot make: whether the likelihood that was sampled is the right one."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods import projection
from bayes_dcdp.models.volunteering.likelihoods.anchors import FEWEST, NEAR
from bayes_dcdp.models.volunteering.likelihoods.linearised import Linearised
from bayes_dcdp.models.volunteering.likelihoods.synthetic import Summaries
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, MIXING

MAX_NOISE, MAX_LINEARISATION, CHECKED_DRAWS = 0.5, 1.0, 3
FEW_MATCHES, MOST_WITH_FEW = 10, 0.01
_MOST_EXTRAPOLATED, _MOST_SMOOTHING, _MOST_HELD_Z = 4, 2.0, 4.5
_ENOUGH_WOMEN = 1000  # For the summaries to be near enough to normal.
_USUAL_MISFIT = 1.3  # Per degree of freedom: the summaries have heavy tails.


def _worst(figures: np.ndarray, elements: np.ndarray) -> tuple[float, str]:
    return float(np.abs(figures).max()), ELEMENTS[elements[np.abs(figures).argmax()]]


def _finding(topic: str, passed: bool | np.bool_, verdict: str, remedy: str) -> Finding:
    return Finding(topic, bool(passed), verdict, "" if passed else remedy)


def anchor(local: Linearised) -> Finding:
    distance, name = _worst(local.distance, local.free)
    verdict = f"The mode is {distance:.1f} s.d. from the anchor at which the likelihood was simulated ({name})."
    remedy = "Raise the option anchors, or set start to these estimates."
    return _finding("Anchor", distance <= NEAR, verdict, remedy)


def noise_ratios(local: Linearised) -> np.ndarray:
    """Each parameter's simulation s.d., over what its posterior s.d. would be without it."""
    share = np.sum(local.influence @ local.noise * local.influence, axis=1)
    return np.sqrt(share / np.maximum(1 - share, 1e-6))


def noise(local: Linearised) -> Finding:
    ratio, name = _worst(noise_ratios(local), local.free)
    verdict = (
        f"Independent sets of histories put the simulation noise at up to {ratio:.2f} posterior s.d. ({name}). "
        f"The intervals include it, and are up to {np.hypot(1, ratio) - 1:.0%} wider for it."
    )
    options = "histories or rounds" if local.scores.size else "histories"
    remedy = f"Another seed will move the means. Raise the option {options}."
    return _finding("Simulation noise", ratio <= MAX_NOISE, verdict, remedy)


def smoothing(local: Linearised) -> Finding:
    shifts = local.influence @ local.whiten @ local.smoothing
    size, name = _worst(shifts, local.free)
    verdict = (
        f"Smoothing the choices would have moved the estimates by up to {size:.2f} s.d. ({name}). "
        "That is removed to first order."
    )
    remedy = "What remains may matter. Lower the option temperature, and raise histories."
    return _finding("Smoothing", size <= _MOST_SMOOTHING, verdict, remedy)


def misfit(local: Linearised) -> Finding:
    value, freedom = local.misfit
    verdict = (
        f"The summaries that estimation leaves unused have chi-square {value:.0f} on "
        f"{freedom:.0f} degrees of freedom."
    )
    remedy = (
        "The model misses these data, or a held parameter is wrong. Free more, and do not trust "
        "the intervals."
    )
    limit = _USUAL_MISFIT * stats.chi2.ppf(0.99, max(freedom, 1))
    return _finding("Summaries", value <= limit, verdict, remedy)


def misfit_at(values: Values, summaries: Summaries, seed: int) -> Finding:
    """A local maximum of equation 24 has a zero score too, but leaves the summaries unexplained."""
    value, freedom = summaries.chi_square(values, [seed, 0])
    verdict = f"At the mode, {freedom} summaries of the reports have chi-square {value:.0f}."
    remedy = (
        "The search may have ended at a local maximum, or the model misses these data. Try other "
        "values of the option start, above all for income_share and child_cost, and do not trust "
        "these intervals."
    )
    return _finding("Summaries", value <= stats.chi2.ppf(0.999, freedom), verdict, remedy)


def held_values(local: Linearised) -> Finding:
    value, freedom = local.held_test
    z, name = _worst(local.held_z, local.held)
    verdict = (
        f"The score test of the held values has chi-square {value:.0f} on {freedom:.0f} degrees of "
        f"freedom. The data object most to {name}, by {z:.1f} s.e."
    )
    remedy = "Free that parameter, or all of them, and do not trust these intervals."
    # One wrong value among many hardly moves the joint test.
    passed = value <= _USUAL_MISFIT * stats.chi2.ppf(0.99, freedom) and z <= _MOST_HELD_Z
    return _finding("Held values", passed, verdict, remedy)


def matches(local: Linearised) -> Finding:
    found = local.matches
    few = np.mean(found < FEW_MATCHES)
    verdict = (
        f"The median woman has {np.median(found):.0f} effective matches among her particles, and "
        f"{few:.1%} have fewer than {FEW_MATCHES}."
    )
    remedy = (
        "Few matches bias the estimates by more than the noise shows. Raise the option histories."
    )
    return _finding("Matches", few <= MOST_WITH_FEW, verdict, remedy)


def _weights(local: Linearised, summaries: Summaries) -> np.ndarray:
    """From the summaries to the whitened statistics."""
    if local.weights.size:
        return local.weights
    return local.whiten @ summaries.regression(local.scores)


def linearisation(local: Linearised, summaries: Summaries, draws: Sequence[Values]) -> Finding:
    """The summaries are simulated again at some draws, with the anchor's shocks.

    Equation 24's own score is too costly for that. There the curvature is that of the part of
    the score which the summaries predict.
    """
    line, x, sample = projection.line_of(local), local.anchor, summaries.sample
    count = int(np.clip(local.histories[0] // 4, 4 * FEWEST, 4000))
    seed = [int(local.seed[0]), 0]
    by_scores, names = local.scores.size, local.free
    weights = _weights(local, summaries)

    def simulated(values: Values) -> np.ndarray:
        coefficients.validate(values)
        means = summaries.means(values, count, 4, seed).mean(axis=0)
        return weights @ summaries.total(values, means)

    def error(values: Values) -> np.ndarray:
        if not by_scores:
            predicted = local.jacobian @ projection.moves(local, sample, values)
            return simulated(values) - centre - predicted
        move = projection.move_to(local, line.of(values)) * ~np.isin(line.names, MIXING)
        ends = [simulated(line.values(projection.moved(local, way * move))) for way in (1, -1)]
        return np.mean(ends, axis=0) - centre

    centre = simulated(line.values(x))
    remedy = "Free fewer parameters, or raise the option histories."
    try:
        chosen = [draws[i] for i in np.linspace(0, len(draws) - 1, CHECKED_DRAWS).astype(int)]
        errors = np.abs([local.influence @ error(values) for values in chosen]).max(axis=0)
    except InputError as problem:
        verdict = f"The model is undefined at some draws: {problem}"
        return Finding("Numerical error", False, verdict, remedy)
    size, name = _worst(errors, names)
    verdict = (
        f"Simulating again at {CHECKED_DRAWS} draws, the linearisation errs by up to {size:.2f} "
        f"s.d. ({name})."
    )
    remedy = f"Do not report these intervals. {remedy}"
    return _finding("Numerical error", size <= MAX_LINEARISATION, verdict, remedy)


def beyond_the_anchor(local: Linearised, values: Values) -> list[str]:
    """A warning if a maximum lies where the likelihood was only extrapolated."""
    with np.errstate(divide="ignore"):
        distances = (projection.line_of(local).of(values) - local.anchor) / local.sd
    far = np.abs(distances) > _MOST_EXTRAPOLATED
    if not far.any():
        return []
    return [
        f"For {far.sum()} of the parameters, {_worst(distances, local.free)[1]} most of all, the "
        f"maximum is over {_MOST_EXTRAPOLATED} posterior s.d. from where the likelihood was "
        "simulated, so it is an extrapolation. The data barely identify them; fix some, or report "
        "the posterior."
    ]


def all_guards(local: Linearised, summaries: Summaries, draws: Sequence[Values]) -> list[Finding]:
    findings = [anchor(local), noise(local)]
    further = {
        "misfit": misfit,
        "matches": matches,
        "smoothing": smoothing,
        "held_test": held_values,
    }
    for key, guard in further.items():
        if getattr(local, key).size:
            findings.append(guard(local))
    if len(local.scores) >= _ENOUGH_WOMEN:
        mode = projection.line_of(local).values(local.anchor + local.distance * local.sd)
        findings.append(misfit_at(mode, summaries, int(local.seed[0])))
    if len(draws):
        findings.append(linearisation(local, summaries, draws))
    return findings
