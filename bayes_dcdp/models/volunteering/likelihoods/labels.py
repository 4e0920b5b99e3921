"""The likelihood is the same under every order of the four types. Only the prior tells them apart."""

import itertools
from collections.abc import Iterator

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering.kernels import layout as at

_WAGES = "part_time_wage", "full_time_wage"
_WAGE_EFFECTS = slice(3, 6)  # Of types 1 to 3, among a wage equation's coefficients.


def wage_levels(values: Values) -> np.ndarray:
    """[types, 2]: each type's constants in the part-time and full-time wage equations."""
    return np.column_stack(
        [values[name][0] + np.r_[0, values[name][_WAGE_EFFECTS]] for name in _WAGES]
    )


def with_wage_levels(values: Values, levels: np.ndarray) -> Values:
    changed = {name: values[name].copy() for name in _WAGES}
    for wage, own in zip(changed.values(), levels.T):
        wage[0], wage[_WAGE_EFFECTS] = own[0], own[1:] - own[0]
    return values | changed


def relabellings(values: Values) -> Iterator[Values]:
    """The same model with its types in each of the 24 orders, the present one first."""
    logits = np.vstack([np.zeros(4), values["type_logit"].reshape(at.TYPES - 1, -1)])
    for base, *others in itertools.permutations(range(at.TYPES)):
        shares = {"type_logit": (logits[others] - logits[base]).ravel()}
        yield with_wage_levels(values, wage_levels(values)[[base, *others]]) | shares
