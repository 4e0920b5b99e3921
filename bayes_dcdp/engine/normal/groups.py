"""Sorting people into the groups that are solved, one or four to a tile."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.engine.numbering import combine, first_of_each
from bayes_dcdp.engine.solver import Columns
from bayes_dcdp.solvers.normal_shocks.packs import WIDE


@dataclass(frozen=True)
class Groups:
    """People of one type and regime who share every trait that is read. A tile has one regime."""

    of: np.ndarray  # [types, people]
    traits: dict[str, np.ndarray]  # [groups], with the type. A last tile repeats its last group.
    regime: np.ndarray  # [groups]
    pack: int  # Groups to a tile.

    def __len__(self) -> int:
        return len(self.regime)

    @property
    def tiles(self) -> int:
        return len(self) // self.pack


def group_people(traits: Columns, reads: frozenset[str], regime: np.ndarray) -> Groups:
    """`regime` is [types, people]. Stored corrections rely on the order of the groups."""
    types, people = regime.shape
    codes = [pd.factorize(trait)[0] for name, trait in traits.items() if name in reads]
    alike = combine(np.zeros(people, dtype=int), *codes)
    key = (regime * people + alike) * types + np.arange(types)[:, None]
    _, member, group = np.unique(key.ravel(), return_index=True, return_inverse=True)
    counts = np.bincount(regime.ravel()[member])
    pack = WIDE if counts.mean() > 2 else 1
    by_regime = np.split(np.arange(len(member)), np.cumsum(counts)[:-1])
    padded = np.concatenate([np.pad(own, (0, -len(own) % pack), "edge") for own in by_regime])
    own_type, person = np.divmod(member[padded], people)
    return Groups(
        of=first_of_each(padded)[group].reshape(regime.shape),
        traits={name: trait[person] for name, trait in traits.items()} | {"type": own_type},
        regime=regime[own_type, person],
        pack=pack,
    )
