"""Every order in which a set of gifts could have been made, as a graph for `solvers.paths`.

Only a gift's amount bears on later choices, so a node counts the gifts made so far at each
amount. Donors who gave the same amounts share one pattern of nodes.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from bayes_dcdp.errors import InputError
from bayes_dcdp.models.giving.donors import Gifts

MAX_ARCS = 20_000_000


@dataclass(frozen=True)
class Orderings:
    """For each arc: its donor, occasion, the total given before it, and its level or -1."""

    donor: np.ndarray
    occasion: np.ndarray
    before: np.ndarray
    level: np.ndarray
    graph: tuple[np.ndarray, ...]  # Sources, first arcs and ends.


def _pattern(counts: Counter[int], levels: np.ndarray, steps: int) -> np.ndarray:
    """Rows of (source, target, occasion, total before, level), with slot 0 the start."""
    gifts, arcs = counts.total(), []
    layer, slots = {(0,) * len(counts): 0}, itertools.count(1)
    for occasion in range(steps):
        following: dict[tuple[int, ...], int] = {}
        for made, source in layer.items():
            before = sum(n * levels[level] for n, level in zip(made, counts))
            moves = [(made, -1)] if gifts - sum(made) < steps - occasion else []
            moves += [
                ((*made[:i], made[i] + 1, *made[i + 1 :]), level)
                for i, level in enumerate(counts)
                if made[i] < counts[level]
            ]
            for after, level in moves:
                if after not in following:
                    following[after] = next(slots)
                arcs.append((source, following[after], occasion, before, level))
        layer = following
    return np.array(sorted(arcs, key=lambda arc: arc[1]), dtype=float).reshape(-1, 5)


def orderings(
    gifts: Gifts, level: np.ndarray, levels: np.ndarray, ids: np.ndarray, occasions: int | None
) -> Orderings:
    """With `occasions` the empty occasions are placed too; without, only the gifts."""
    owned = np.split(level[gifts.tier], np.searchsorted(gifts.donor, np.arange(1, len(ids))))
    patterns: dict[tuple[int, ...], np.ndarray] = {}
    parts, size = [], 0
    for who, mine in zip(ids, owned):
        key = tuple(sorted(mine.tolist()))
        if key not in patterns:
            counts, steps = Counter(key), occasions or len(key)
            arcs = (
                math.prod(n + 1 for n in counts.values())
                * (steps - len(key) + 1)
                * (len(counts) + 1)
            )
            if size + arcs > MAX_ARCS:
                raise InputError(
                    f"At donor {who} the gifts' orderings pass {MAX_ARCS:,} steps. Use "
                    "fewer distinct amounts, or fewer occasions with excess='largest'."
                )
            patterns[key] = _pattern(counts, levels, steps)
        parts.append(patterns[key])
        size += len(parts[-1])
    used = np.array([part[-1, 1] if len(part) else 0 for part in parts], dtype=np.int64)
    donor, offset = np.repeat(np.arange(len(ids)), list(map(len, parts))), np.cumsum(used) - used
    source, target, occasion, before, which = np.concatenate(parts).T
    first_arc = np.searchsorted(target + offset[donor], np.arange(used.sum() + 2))
    graph = (
        np.where(source > 0, source + offset[donor], 0),
        first_arc,
        np.where(used > 0, offset + used, 0),
    )
    indices = tuple(part.astype(np.int32) for part in graph)
    return Orderings(donor, occasion.astype(int), before, which.astype(int), indices)


def log_relabellings(gifts: Gifts, level: np.ndarray, donors: int) -> np.ndarray:
    """The log of the number of sequences of tiers behind each sequence of amounts."""
    found = np.zeros(donors)
    for sign, key in [(1, level[gifts.tier]), (-1, gifts.tier)]:
        pairs, counts = np.unique(np.column_stack([gifts.donor, key]), axis=0, return_counts=True)
        np.add.at(found, pairs[:, 0], [sign * math.lgamma(count + 1) for count in counts])
    return found
