"""How the prior of `present_bias` decides the intervals of `welfare`, over many simulated samples.

Sampling each would take hours. But default priors are neutral, so the posterior of β and δ is their
prior times the profile likelihood, and that is found on a grid. The grid's axes are log β and
log K, where K = βδ / (1 − δ) is the total weight on the future, which the data tell best. A policy's
effect at a grid point is taken at the samples' mean of the other parameters there, so its
intervals are a little too narrow.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from common import RESULTS
from scipy import stats
from scipy.interpolate import RectBivariateSpline

import bayes_dcdp as dc
from bayes_dcdp.core.parameters import as_values, by_element
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space, held_values
from bayes_dcdp.results.counterfactual import counterfactual

MODEL = dc.models.Welfare()
TRUTH = MODEL.published()
SAMPLES = 20
LOG_BIAS = np.log([0.08, 0.14, 0.23, 0.37, 0.6, 1.0, 1.7, 3.0])
LOG_WEIGHT = np.log([0.4, 0.9, 1.5, 2.3, 3.4, 5.5])
PRIORS = {
    "Beta(2, 1.5)": stats.beta(2, 1.5),
    "Uniform(0, 1)": stats.uniform(),
    "LogNormal(0, 1)": stats.lognorm(1),
}
DISCOUNT_PRIOR = stats.beta(8, 2)


@dataclass(frozen=True)
class Surface:
    """One sample's profile likelihood, with a row for each grid point."""

    loglik: np.ndarray
    x: np.ndarray  # The maximum, in unconstrained coordinates.
    precision: np.ndarray  # Of the other parameters there.


def likelihood_of(seed: int) -> Likelihood:
    problem = MODEL.bind(MODEL.simulate(TRUTH, n=483, seed=seed))
    return Likelihood(problem, Space(problem.parameters, held_values(problem, None, set())))


def profile(likelihood: Likelihood, guide: Surface | None) -> Surface:
    """Each search starts from its neighbour's end, moved as the `guide` sample's maximum moves."""
    space = likelihood.space
    centre, scale = space.default_start()
    numbers = by_element(space.parameters, TRUTH, strict=False)
    weak = [space.names.index(name) for name in ("present_bias", "discount")]
    others = np.delete(np.arange(space.size), weak)
    points: list[optimise.Point] = []
    ends: list[np.ndarray] = []
    for i, (log_bias, log_weight) in enumerate(product(LOG_BIAS, LOG_WEIGHT)):
        neighbour = i - 1 if i % len(LOG_WEIGHT) else i - len(LOG_WEIGHT)
        x = ends[neighbour].copy() if i else space.unconstrain(numbers)
        if guide:
            x = x + guide.x[i] - guide.x[neighbour] if i else guide.x[0].copy()
        x[weak] = log_bias, log_weight - log_bias  # The second is the log odds of δ.
        # A tether ten times as wide as the priors ends the search where the likelihood is flat.
        held = optimise.holding(likelihood, x, others)
        objective = optimise.tethered(held, centre[others], 10 * scale[others])
        if guide:
            point = optimise.bfgs(objective, x[others], guide.precision[i], 0.02)
        else:
            precision = points[neighbour].precision if i else None
            point = optimise.maximise(objective, x[others], scale[others], 0.02, 0.01, precision)
        x[others] = point.x
        points.append(point)
        ends.append(x)
    return Surface(
        np.array([point.value for point in points]),
        np.array(ends),
        np.array([point.precision for point in points]),
    )


def surface_of(seed: int, guide: Surface | None) -> Surface:
    path = RESULTS / f"welfare_profile_{seed}.npz"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        np.savez(path, **vars(profile(likelihood_of(seed), guide)))
    return Surface(**np.load(path))


def main() -> None:
    surfaces = [surface_of(1, None)]
    surfaces += [surface_of(seed, surfaces[0]) for seed in range(2, SAMPLES + 1)]
    likelihood = likelihood_of(1)
    points = [likelihood.values(x) for x in np.mean([surface.x for surface in surfaces], axis=0)]
    points.append(as_values(likelihood.problem.parameters, TRUTH))
    effects = counterfactual(likelihood.problem, points, "commitment", summary=False)["difference"]
    effects = effects.filter(regex="(working|utility.*): cell [135]")

    fine = [np.linspace(axis[0], axis[-1], 200) for axis in (LOG_BIAS, LOG_WEIGHT)]

    def refined(values: np.ndarray) -> np.ndarray:
        table = np.reshape(values, (len(LOG_BIAS), len(LOG_WEIGHT)))
        return RectBivariateSpline(LOG_BIAS, LOG_WEIGHT, table)(*fine)

    bias, weight = np.exp(np.meshgrid(*fine, indexing="ij"))
    discount = weight / (weight + bias)
    # Where each quantity is below its true value.
    below = {"present_bias": bias < TRUTH["present_bias"], "discount": discount < TRUTH["discount"]}
    for name, effect in effects.items():
        below[str(name)] = refined(effect.to_numpy()[:-1]) < effect.iloc[-1]
    jacobian = bias * discount * (1 - discount)
    covered = {}
    for name, prior in PRIORS.items():
        density = prior.pdf(bias) * DISCOUNT_PRIOR.pdf(discount) * jacobian
        masses = [density * np.exp(refined(s.loglik - s.loglik.max())) for s in surfaces]
        ranks = pd.DataFrame(
            {what: [mass[at].sum() / mass.sum() for mass in masses] for what, at in below.items()}
        )
        covered[name] = ((ranks > 0.05) & (ranks < 0.95)).sum()
        biased = sum(mass[bias < 1].sum() > 0.95 * mass.sum() for mass in masses)
        print(f"Under {name}, present bias is over 95% probable in {biased} samples")
        covered[f"{name}: the truth's median rank"] = ranks.median().round(2)
    print(f"90% intervals that cover the truth, of {SAMPLES}", pd.DataFrame(covered).T, sep="\n")

    heights = [refined(surface.loglik) for surface in surfaces]
    unbiased = np.abs(fine[0]).argmin()
    ratios = np.array([2 * (height.max() - height[unbiased].max()) for height in heights])
    print("Likelihood ratios against present_bias = 1:", np.sort(ratios).round(1))
    print(
        f"Median {np.median(ratios):.1f}; {(ratios > stats.chi2.isf(0.05, 1)).sum()} reject at 5%"
    )


if __name__ == "__main__":
    main()
