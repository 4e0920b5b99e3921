"""The likelihood is the same under every order of the four types. Only the prior tells them apart."""

import itertools
from collections.abc import Iterator

import numpy as np

from bayes_dcdp.core.parameters import Values
from bayes_dcdp.models.volunteering.kernels import layout as at

_WAGE_EFFECTS = slice(3, 6)  # Of types 1 to 3, among a wage equation's coefficients.


def relabellings(values: Values) -> Iterator[Values]:
    """The same model with its types in each of the 24 orders, the present one first."""
    logits = np.vstack([np.zeros(4), values["type_logit"].reshape(at.TYPES - 1, -1)])
    for base, *others in itertools.permutations(range(at.TYPES)):
        changed = {"type_logit": (logits[others] - logits[base]).ravel()}
        for name in ("part_time_wage", "full_time_wage"):
            effects, wage = np.r_[0, values[name][_WAGE_EFFECTS]], values[name].copy()
            wage[0] += effects[base]
            wage[_WAGE_EFFECTS] = effects[others] - effects[base]
            changed[name] = wage
        yield values | changed
