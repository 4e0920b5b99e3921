"""Keeping a carried prior from the data that it came from, which it would count twice."""

import xarray as xr

from bayes_dcdp.core.base import Problem
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.prior_set import PriorSet
from bayes_dcdp.inference.posterior.provenance import data_hash
from bayes_dcdp.priors.carried import JointPrior
from bayes_dcdp.priors.fingerprint import fingerprint, overlap


def _carried(priors: PriorSet) -> list[JointPrior]:
    return [block.prior for block in priors.blocks if isinstance(block.prior, JointPrior)]


def own_sample(problem: Problem, explained: str) -> list[str]:
    """The fingerprint of the choices or, where those do not vary, of another explained column."""
    data = problem.data
    names = [getattr(problem.model, "choice", "choice"), explained]
    varying = [name for name in names if name in data and data[name].nunique() > 1]
    return [fingerprint(data["id"], data[name]) for name in varying[:1]]


def samples_behind(problem: Problem, priors: PriorSet, observed: xr.DataTree) -> list[str]:
    """The fingerprints of a fit's sample, and of those behind its priors."""
    own = own_sample(problem, observed["history"].attrs["column"])
    return list(dict.fromkeys(own + [s for prior in _carried(priors) for s in prior.samples]))


def refuse_own_data(problem: Problem, priors: PriorSet) -> None:
    data, carried = problem.data, _carried(priors)
    if not any(prior.samples or prior.data_hash for prior in carried):
        return
    columns = [fingerprint(data["id"], data[name]) for name in data] if "id" in data else []
    whole = data_hash(data)
    for prior in carried:
        shared = any(overlap(sample, column) for sample in prior.samples for column in columns)
        if shared or prior.data_hash == whole:
            raise InputError(
                f"The prior from {prior.source} is being applied to the data it came from, or to "
                "many of the same people. That would count them twice. Leave those people out, or "
                "fit all the data at once without this prior."
            )
