"""The regressors of each equation, and their default priors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.parameters import Parameter, slope_prior

# A `baseline` is the equation's value for this woman, with every other regressor at zero. The
# data pin that down far better than the paper's constant, which is its value at age 0.
REFERENCE_EDUCATION, REFERENCE_AGE = 12, 25
_REFERENCE_POTENTIAL = (REFERENCE_AGE - REFERENCE_EDUCATION) ** 2
CENTRES = {
    "education": REFERENCE_EDUCATION,
    "age": REFERENCE_AGE,
    "potential_experience": REFERENCE_AGE - REFERENCE_EDUCATION,
    "potential_experience_squared": _REFERENCE_POTENTIAL,
}

_PERSONAL: dict[str, Callable[[Any], Any]] = {
    "baseline": lambda x: 1,
    "education": lambda x: x.education,
    "age": lambda x: x.age,
    "nonwhite": lambda x: x.nonwhite,
    "south": lambda x: x.south,
    "manufacturing_wage": lambda x: x.manufacturing_wage,
    "potential_experience": lambda x: x.age - x.education,
    "potential_experience_squared": lambda x: (x.age - x.education) ** 2,
}
_HISTORY: dict[str, Callable[[Any], Any]] = {
    "child": lambda x: x.child,
    "experience": lambda x: x.experience,
    "experience_squared": lambda x: x.experience**2 / 100,
    "worked_last_year": lambda x: x.worked_last_year,
    "married_last_year": lambda x: x.marriage_duration > 0,
    "marriage_duration": lambda x: x.marriage_duration,
}

# Prior standard deviations in utility units. A change of 5 takes a choice from rare to near
# certain, and each slope may do about as much over its regressor's range.
_UTILITY_SCALE = {
    "baseline": 5, "education": 0.5, "age": 0.5, "nonwhite": 2, "south": 2,
    "manufacturing_wage": 0.1, "potential_experience": 0.5, "potential_experience_squared": 0.05,
    "child": 2, "experience": 0.5, "experience_squared": 2, "worked_last_year": 5,
    "married_last_year": 5, "marriage_duration": 0.5,
}  # fmt: skip

PERSON = ["baseline", "education", "age", "nonwhite", "south"]
TASTES = ["marriage_taste", "work_taste", "joint_taste"]
_SHARED = [*PERSON, "manufacturing_wage", "child", "experience"]
_MARRIED = ["married_last_year", "marriage_duration"]
_WORKING = ["worked_last_year", "experience_squared"]
EQUATIONS = {
    "married_utility": [*_SHARED, *_MARRIED, "potential_experience_squared"],
    "work_utility": [*_SHARED, *_WORKING],
    "married_work_utility": [*_SHARED, *_MARRIED, "potential_experience_squared", *_WORKING],
    "marriage_taste": [*PERSON, "child", *_MARRIED],
    "work_taste": [*PERSON, "child", "worked_last_year"],
    "joint_taste": [*PERSON, "child", "worked_last_year", *_MARRIED],
    "earnings": [*PERSON, "worked_last_year", "experience", "experience_squared", "manufacturing_wage"],
    "husband_earnings": [
        "baseline", "education", "nonwhite", "south", "experience", "potential_experience",
        "potential_experience_squared", "manufacturing_wage",
    ],
    "husband_terms_home": ["experience", "potential_experience_squared", "manufacturing_wage"],
    "husband_terms_working": ["experience", "potential_experience_squared", "manufacturing_wage"],
    "offer": PERSON,
}  # fmt: skip
BIRTH_TERMS = ["constant", "education", "age", "age_squared", "nonwhite", "south", "married"]


@dataclass(frozen=True)
class Regressors:
    """Those that differ between studies: the manufacturing wage, and a user's own covariates."""

    regional_wage: bool = True
    covariates: Sequence[str] = ()

    def of(self, equation: str) -> list[str]:
        terms = [t for t in EQUATIONS[equation] if self.regional_wage or t != "manufacturing_wage"]
        return terms if equation.startswith("husband_terms") else [*terms, *self.covariates]


def coefficients(
    labels: Sequence[str], description: str, scale: float = 1, widen: bool = True
) -> Parameter:
    priors = [f"Normal(0, {scale * _UTILITY_SCALE.get(term, 1):g})" for term in labels]
    return Parameter(priors, labels=labels, widen=widen, description=description)


def in_units_of(women: pd.DataFrame, name: str, equation: Parameter) -> Parameter:
    """With priors that are free of the origins and units of the user's covariates, `women`'s columns."""
    priors = dict(zip(equation.labels, equation.priors))
    own = {
        term: prior.normal[1] for term, prior in priors.items() if term in women and prior.normal
    }
    texts = {term: prior.text for term, prior in priors.items()}
    texts |= {term: slope_prior(scale, women[term]) for term, scale in own.items()}
    centring = {"baseline": {f"{name}[{term}]": float(women[term].mean()) for term in own}}
    return replace(equation, prior=texts, centring=centring) if own else equation


def regressors(labels: Sequence[str], x: Any) -> np.ndarray:
    """[..., labels], centred at the reference woman."""
    known = _PERSONAL | _HISTORY
    columns = [
        (known[term](x) if term in known else x[term]) - np.float64(CENTRES.get(term, 0))
        for term in labels
    ]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def dot(design: np.ndarray, vector: Any) -> Any:
    flat = design.reshape(-1, design.shape[-1]) @ vector
    return flat.reshape(design.shape[:-1]) if design.ndim > 1 else flat[0]


def index(labels: Sequence[str], vector: Any, x: Any) -> Any:
    """A linear index, as a personal and a historical summand so that each is tabulated alone."""
    parts = [
        [i for i, term in enumerate(labels) if (term in _HISTORY) == past] for past in (False, True)
    ]
    first, *rest = (
        dot(regressors([labels[i] for i in part], x), vector[np.array(part)])
        for part in parts
        if part
    )
    return sum(rest, first)


def birth_regressors(
    education: Any, age: Any, nonwhite: Any, south: Any, married: Any
) -> np.ndarray:
    """Table A1's, for a woman of this age now: the equation uses next year's."""
    columns = [1.0, education, age + 1, (age + 1) ** 2 / 100, nonwhite, south, married]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def paper_constant(labels: Sequence[str], vector: Any) -> Any:
    """The constant of the uncentred equation."""
    return vector[0] - (vector * np.array([CENTRES.get(term, 0.0) for term in labels], float)).sum()
