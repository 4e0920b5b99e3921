"""Sorting people into the groups that are solved, eight to a tile."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.rules import Columns
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.lanes import WIDTH


@dataclass(frozen=True)
class Groups:
    """People of one type and regime who share covariates. A tile holds one regime only."""

    of: np.ndarray  # [types, people]
    traits: dict[str, np.ndarray]  # [groups], with the type
    regime: np.ndarray  # [groups]
    in_use: np.ndarray  # [tiles]; the rest of a tile repeats its last group

    @property
    def count(self) -> int:
        return int(self.in_use.sum())


def group_people(space: StateSpace, traits: Columns, covariates: list[str]) -> Groups:
    codes = [pd.factorize(traits[name], sort=True)[0] for name in covariates]
    alike = combine(np.zeros(len(space.entry), dtype=int), *codes)
    earliest = pd.Series(space.period[space.entry]).groupby(alike).min().to_numpy()
    own_type, person = np.indices(space.entries.shape).reshape(2, -1)
    regime = space.regime[space.entries.ravel()]
    key = combine(regime, alike[person], own_type)
    first = first_of_each(key)
    # Groups that enter at similar times go together, so that their tile skips the same states.
    some = person[first]
    order = np.lexsort(
        [own_type[first], *(code[some] for code in codes), earliest[alike[some]], regime[first]]
    )
    counts = np.bincount(regime[first])
    by_regime = np.split(order, np.cumsum(counts)[:-1])
    padded = np.concatenate([part[lanes.padded(len(part))] for part in by_regime])
    in_use = np.concatenate([np.minimum(np.arange(count, 0, -WIDTH), WIDTH) for count in counts])
    member = first[padded]
    columns = {name: trait[person[member]] for name, trait in traits.items()}
    of = first_of_each(padded)[key].reshape(space.entries.shape)
    return Groups(of, columns | {"type": own_type[member]}, regime[member], in_use)
