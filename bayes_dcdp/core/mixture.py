"""Finite unobserved types, shared by every model that has them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameter, Tensor, Tensors, slope_prior


def type_labels(count: int) -> list[str]:
    return [f"type{index + 1}" for index in range(count)]


def share_parameters(
    count: int, covariates: Sequence[str] = (), people: pd.DataFrame | None = None
) -> dict[str, Parameter]:
    """`type_shares`, or the coefficients of a multinomial logit with the first type as base.

    Given `people`, who have a row each, the logit's prior is free of the covariates' origins and
    units. It is Normal(0, 2) for the log odds at their means, and for the effect of one s.d. of each.
    """
    if not covariates:
        shares = Parameter("Dirichlet(2)", labels=type_labels(count), description="Type shares")
        return {"type_shares": shares}
    priors: dict[str, str] = {}
    centring = {}
    for label in type_labels(count)[1:]:
        priors |= {f"{label}:{term}": "Normal(0, 2)" for term in ["constant", *covariates]}
        if people is not None:
            priors |= {f"{label}:{name}": slope_prior(2, people[name]) for name in covariates}
            centring[f"{label}:constant"] = {
                f"type_logit[{label}:{name}]": float(people[name].mean()) for name in covariates
            }
    description = "Log odds of each type against the first"
    logit = Parameter(priors, widen=False, centring=centring, description=description)
    return {"type_logit": logit}


def log_sum_first(terms: Tensor) -> Tensor:
    """log Σ exp over the first axis, stable without help from graph rewrites."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    top = disconnected_grad(pt.maximum(terms.max(axis=0), -1e300))
    return top + pt.log(pt.exp(terms - top).sum(axis=0))


def log_shares(params: Tensors, covariates: np.ndarray) -> Tensor:
    """[types, people or 1], given the people's covariates as [people, covariates]."""
    import pytensor.tensor as pt

    if "type_logit" not in params:
        return pt.log(params["type_shares"])[:, None]
    design = np.column_stack([np.ones(len(covariates)), covariates])
    others = params["type_logit"].type.shape[0] // design.shape[1]
    index = params["type_logit"].reshape((others, design.shape[1])) @ design.T
    index = pt.concatenate([np.zeros((1, len(design))), index])
    return index - log_sum_first(index)


def draw_categories(probabilities: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Invert [people, categories] at given uniforms, so that runs can share their shocks."""
    cumulative = np.cumsum(probabilities, axis=-1)
    return (uniforms[:, None] * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=-1)
