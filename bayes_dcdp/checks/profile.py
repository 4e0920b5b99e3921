"""`dc.profile`: a parameter's profile likelihood beside its marginal posterior."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from bayes_dcdp.core.abilities import EstimatedInSteps
from bayes_dcdp.errors import InputError, unknown
from bayes_dcdp.inference.geometry.profile import checked_spline
from bayes_dcdp.inference.geometry.ridge import COVER
from bayes_dcdp.inference.posterior import optimise
from bayes_dcdp.inference.posterior.labels import to_frame
from bayes_dcdp.inference.posterior.likelihood import Likelihood
from bayes_dcdp.inference.posterior.space import Space
from bayes_dcdp.inference.posterior.units import suited_scale
from bayes_dcdp.results.fit import Fit, require_fit
from bayes_dcdp.runtime.parallel import run_all, single_blas_thread
from bayes_dcdp.runtime.settings import entry_point


@entry_point
def profile(fit: Fit, name: str) -> pd.DataFrame:
    """By value of the parameter: `loglik`, maximised over all the others, and `mass`, the
    probability that its prior times that profile gives each row.

    Time preferences were profiled while sampling. Others take some hundreds of gradients.
    """
    require_fit(fit, "dc.profile")
    if name in fit._profiled:
        stored = fit.idata["profile"]
        rest = [dim for dim in stored["mass"].dims if dim != name]
        columns = {"loglik": stored["loglik"].max(rest), "mass": stored["mass"].sum(rest)}
        return pd.DataFrame({key: column.to_series() for key, column in columns.items()})
    if isinstance(fit._problem, EstimatedInSteps):
        raise InputError("A model that is estimated in steps has no one likelihood to profile.")
    space = Space(fit._problem.parameters, fit.record["fixed"])
    if name not in space.free:
        raise unknown("free parameter", name, space.free)
    if name not in space.names or space.tied[space.names.index(name)]:
        raise InputError(
            f"{name!r} is tied to the other elements of its vector and has no profile."
        )
    likelihood = Likelihood(fit._problem, space)
    scale = suited_scale(likelihood, *space.default_start(), enlarge=True)
    x, prior = (space.unconstrain(to_frame(fit.idata[group])) for group in ("posterior", "prior"))
    i = space.names.index(name)
    others = np.delete(np.arange(space.size), i)
    precision = np.linalg.inv(np.atleast_2d(np.cov(x.T)))[np.ix_(others, others)]

    def highest(knot: float) -> float:
        start = x[np.abs(x[:, i] - knot).argmin()].copy()
        start[i] = knot
        if not len(others):
            return likelihood(start)[0]
        objective = optimise.holding(likelihood, start, others)
        return optimise.maximise(
            objective, start[others], scale[others], 0.01, 1e-3, precision, 4
        ).value

    knots = x[:, i].mean() + x[:, i].std() * np.linspace(-4.5, 4.5, 11)
    with single_blas_thread():
        heights = np.array(run_all(highest, knots))
        usable = np.isfinite(heights)
        curve = checked_spline(
            knots[usable], heights[usable], highest, heights[usable].max() - COVER
        )
    fine = np.linspace(knots[0], knots[-1], 161)
    loglik = curve(fine)
    mass = softmax(loglik + stats.gaussian_kde(prior[:, i]).logpdf(fine))
    at = likelihood.reported_names.index(name)
    values = [likelihood.reported(np.where(np.arange(space.size) == i, s, x[0]))[at] for s in fine]
    return pd.DataFrame({"loglik": loglik, "mass": mass}, pd.Index(values, name=name)).sort_index()
