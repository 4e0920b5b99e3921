"""Sorting people into the groups that are solved, and those into tiles that are solved at once."""

from dataclasses import dataclass

import numpy as np

from bayes_dcdp.engine.numbering import first_of_each
from bayes_dcdp.engine.records import Columns


@dataclass(frozen=True)
class Groups:
    """People of one regime and type whom the model's functions cannot tell apart."""

    of: np.ndarray  # [types, people]
    example: np.ndarray  # [groups]: one of its people.
    traits: dict[str, np.ndarray]  # [groups], with the type.
    regime: np.ndarray  # [groups], in order.
    pack: int  # Groups to a tile.
    in_use: np.ndarray  # [tiles]. The rest of a tile repeats its last group.

    def __len__(self) -> int:
        return len(self.regime)

    @property
    def tiles(self) -> int:
        return len(self.in_use)

    def in_tiles(self, pack: int) -> "Groups":
        """With each regime padded to whole tiles, since a tile holds only one."""
        counts = np.bincount(self.regime)
        by_regime = np.split(np.arange(len(self)), np.cumsum(counts)[:-1])
        padded = np.concatenate([np.pad(own, (0, -len(own) % pack), "edge") for own in by_regime])
        return Groups(
            of=first_of_each(padded)[self.of],
            example=self.example[padded],
            traits={name: trait[padded] for name, trait in self.traits.items()},
            regime=self.regime[padded],
            pack=pack,
            in_use=np.concatenate([np.minimum(np.arange(n, 0, -pack), pack) for n in counts]),
        )


def group_people(traits: Columns, alike: np.ndarray, regime: np.ndarray) -> Groups:
    """People with one number in `alike` share a solution, if their `regime` [types, people] agrees.

    The groups are in the order of regime, that number and type. Stored corrections rely on it.
    """
    types, people = regime.shape
    key = (regime * (alike.max() + 1) + alike) * types + np.arange(types)[:, None]
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    own_type, person = np.divmod(first, people)
    return Groups(
        of=group,
        example=person,
        traits={name: trait[person] for name, trait in traits.items()} | {"type": own_type},
        regime=regime[own_type, person],
        pack=1,
        in_use=np.ones(len(first), dtype=int),
    )
