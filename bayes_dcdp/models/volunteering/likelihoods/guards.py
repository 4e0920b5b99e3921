"""The checks that R-hat cannot make: whether the likelihood that was sampled is the right one."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.errors import Finding, InputError
from bayes_dcdp.models.volunteering import coefficients
from bayes_dcdp.models.volunteering.likelihoods import projection
from bayes_dcdp.models.volunteering.likelihoods.anchors import FEWEST, NEAR
from bayes_dcdp.models.volunteering.likelihoods.synthetic import Summaries
from bayes_dcdp.models.volunteering.parameters import ELEMENTS, MIXING

Stored = Mapping[str, np.ndarray]
MAX_NOISE, MAX_LINEARISATION, CHECKED_DRAWS = 0.5, 1.0, 3
FEW_MATCHES, MOST_WITH_FEW = 10, 0.01
_MOST_EXTRAPOLATED, _MOST_SMOOTHING, _MOST_HELD_Z = 4, 2.0, 4.5
_ENOUGH_WOMEN = 1000  # For the summaries to be near enough to normal.
_USUAL_MISFIT = 1.3  # Per degree of freedom: the summaries have heavy tails.


def _worst(figures: np.ndarray, elements: np.ndarray) -> tuple[float, str]:
    return float(np.abs(figures).max()), ELEMENTS[elements[np.abs(figures).argmax()]]


def _finding(topic: str, passed: bool | np.bool_, verdict: str, remedy: str) -> Finding:
    return Finding(topic, bool(passed), verdict, "" if passed else remedy)


def anchor(arrays: Stored) -> Finding:
    distance, name = _worst(arrays["distance"], arrays["free"])
    verdict = f"The mode is {distance:.1f} s.d. from the anchor at which the likelihood was simulated ({name})."
    remedy = "Raise the option anchors, or set start to these estimates."
    return _finding("Anchor", distance <= NEAR, verdict, remedy)


def noise_ratios(arrays: Stored) -> np.ndarray:
    """Each parameter's simulation s.d., over what its posterior s.d. would be without it."""
    share = np.sum(arrays["influence"] @ arrays["noise"] * arrays["influence"], axis=1)
    return np.sqrt(share / np.maximum(1 - share, 1e-6))


def noise(arrays: Stored) -> Finding:
    ratio, name = _worst(noise_ratios(arrays), arrays["free"])
    verdict = (
        f"Independent sets of histories put the simulation noise at up to {ratio:.2f} posterior s.d. ({name}). "
        f"The intervals include it, and are up to {np.hypot(1, ratio) - 1:.0%} wider for it."
    )
    options = "histories or rounds" if "scores" in arrays else "histories"
    remedy = f"Another seed will move the means. Raise the option {options}."
    return _finding("Simulation noise", ratio <= MAX_NOISE, verdict, remedy)


def smoothing(arrays: Stored) -> Finding:
    shifts = arrays["influence"] @ arrays["whiten"] @ arrays["smoothing"]
    size, name = _worst(shifts, arrays["free"])
    verdict = (
        f"Smoothing the choices would have moved the estimates by up to {size:.2f} s.d. ({name}). "
        "That is removed to first order."
    )
    remedy = "What remains may matter. Lower the option temperature, and raise histories."
    return _finding("Smoothing", size <= _MOST_SMOOTHING, verdict, remedy)


def misfit(arrays: Stored) -> Finding:
    value, freedom = arrays["misfit"]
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


def held_values(arrays: Stored) -> Finding:
    value, freedom = arrays["held_test"]
    z, name = _worst(arrays["held_z"], arrays["held"])
    verdict = (
        f"The score test of the held values has chi-square {value:.0f} on {freedom:.0f} degrees of "
        f"freedom. The data object most to {name}, by {z:.1f} s.e."
    )
    remedy = "Free that parameter, or all of them, and do not trust these intervals."
    # One wrong value among many hardly moves the joint test.
    passed = value <= _USUAL_MISFIT * stats.chi2.ppf(0.99, freedom) and z <= _MOST_HELD_Z
    return _finding("Held values", passed, verdict, remedy)


def matches(arrays: Stored) -> Finding:
    found = arrays["matches"]
    few = np.mean(found < FEW_MATCHES)
    verdict = (
        f"The median woman has {np.median(found):.0f} effective matches among her particles, and "
        f"{few:.1%} have fewer than {FEW_MATCHES}."
    )
    remedy = (
        "Few matches bias the estimates by more than the noise shows. Raise the option histories."
    )
    return _finding("Matches", few <= MOST_WITH_FEW, verdict, remedy)


def _weights(arrays: Stored, summaries: Summaries) -> np.ndarray:
    """From the summaries to the whitened statistics."""
    if "weights" in arrays:
        return arrays["weights"]
    return arrays["whiten"] @ summaries.regression(arrays["scores"])


def linearisation(arrays: Stored, summaries: Summaries, draws: Sequence[Values]) -> Finding:
    """The summaries are simulated again at some draws, with the anchor's shocks.

    Equation 24's own score is too costly for that. There the curvature is that of the part of
    the score which the summaries predict.
    """
    line, x, sample = projection.line_of(arrays), arrays["anchor"], summaries.sample
    count = int(np.clip(arrays["histories"][0] // 4, 4 * FEWEST, 4000))
    seed = [int(arrays["seed"][0]), 0]
    by_scores, names = "scores" in arrays, arrays["free"]
    weights = _weights(arrays, summaries)

    def simulated(values: Values) -> np.ndarray:
        coefficients.validate(values)
        means = summaries.means(values, count, 4, seed).mean(axis=0)
        return weights @ summaries.total(values, means)

    def error(values: Values) -> np.ndarray:
        if not by_scores:
            predicted = arrays["slopes"] @ projection.moves(arrays, sample, values)
            return simulated(values) - centre - predicted
        move = projection.move_to(arrays, line.of(values)) * ~np.isin(line.names, MIXING)
        ends = [simulated(line.values(projection.moved(arrays, way * move))) for way in (1, -1)]
        return np.mean(ends, axis=0) - centre

    centre = simulated(line.values(x))
    remedy = "Free fewer parameters, or raise the option histories."
    try:
        chosen = [draws[i] for i in np.linspace(0, len(draws) - 1, CHECKED_DRAWS).astype(int)]
        errors = np.abs([arrays["influence"] @ error(values) for values in chosen]).max(axis=0)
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


def beyond_the_anchor(arrays: Stored, values: Values) -> list[str]:
    """A warning if a maximum lies where the likelihood was only extrapolated."""
    with np.errstate(divide="ignore"):
        distances = (projection.line_of(arrays).of(values) - arrays["anchor"]) / arrays["sd"]
    far = np.abs(distances) > _MOST_EXTRAPOLATED
    if not far.any():
        return []
    return [
        f"For {far.sum()} of the parameters, {_worst(distances, arrays['free'])[1]} most of all, the "
        f"maximum is over {_MOST_EXTRAPOLATED} posterior s.d. from where the likelihood was "
        "simulated, so it is an extrapolation. The data barely identify them; fix some, or report "
        "the posterior."
    ]


def all_guards(arrays: Stored, summaries: Summaries, draws: Sequence[Values]) -> list[Finding]:
    findings = [anchor(arrays), noise(arrays)]
    further = {
        "misfit": misfit,
        "matches": matches,
        "smoothing": smoothing,
        "held_test": held_values,
    }
    for key, guard in further.items():
        if key in arrays:
            findings.append(guard(arrays))
    if "scores" in arrays and len(arrays["scores"]) >= _ENOUGH_WOMEN:
        mode = projection.line_of(arrays).values(
            arrays["anchor"] + arrays["distance"] * arrays["sd"]
        )
        findings.append(misfit_at(mode, summaries, int(arrays["seed"][0])))
    if len(draws):
        findings.append(linearisation(arrays, summaries, draws))
    return findings
