"""The sets of charities that a donor can have given to, if she gives to each at most once."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.giving.orderings import MAX_ARCS


@dataclass(frozen=True)
class Subsets:
    """Numbered by size, from the empty set. An arc adds one charity; arcs are sorted by source."""

    first_subset: np.ndarray  # Of each size, and then their number.
    charity: np.ndarray  # By arc.
    target: np.ndarray  # By arc.

    def leaving(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The charities and targets of the arcs from subsets of this size, a row for each."""
        counts = np.diff(self.first_subset)
        arcs = counts * (counts[1] - np.arange(len(counts)))
        mine = slice(arcs[:size].sum(), arcs[: size + 1].sum())
        shape = (counts[size], -1)
        return self.charity[mine].reshape(shape), self.target[mine].reshape(shape)


def subsets(charities: int, most: int, groups: int) -> Subsets:
    """Of up to `most` charities, for this many groups of donors."""
    arcs = sum(size * math.comb(charities, size) for size in range(1, most + 1))
    if groups * arcs > MAX_ARCS:
        raise InputError(
            f"With repeat_gifts=False, up to {most} gifts among {charities} charities take "
            f"{arcs:,} steps for each of {groups:,} groups of donors with the same seats and "
            f"interacting covariates, and the limit is {MAX_ARCS:,} in all. Merge charities, "
            "round the covariates in interactions, or use fewer occasions with excess='largest'."
        )
    return _enumerate(charities, most)


@lru_cache(maxsize=2)
def _enumerate(charities: int, most: int) -> Subsets:
    layer, first_subset = [0], [0, 1]  # A subset is a Python integer, with a bit per charity.
    added, targets = [], []
    for _ in range(most):
        following: dict[int, int] = {}
        for subset in layer:
            for charity in range(charities):
                grown = subset | (1 << charity)
                if grown != subset:
                    added.append(charity)
                    targets.append(following.setdefault(grown, first_subset[-1] + len(following)))
        layer = list(following)
        first_subset.append(first_subset[-1] + len(layer))
    return Subsets(*(np.array(part, dtype=np.int32) for part in (first_subset, added, targets)))
