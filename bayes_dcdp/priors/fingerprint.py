"""Recognising the sample that a prior came from, without keeping its ids or its rows.

A fingerprint follows one column that the model explains, so that the order of the rows and the
other columns do not matter. It has two parts, each an aggregate over all the people.

- A digest of their histories recognises the whole sample. Ids enter it only where histories are
  too few to tell samples apart, so it usually survives renumbering.
- A sketch recognises an overlap. Each person with a rare history is hashed, with her id, to 512
  signs, and only the sign of each sum over people is kept (Charikar, 2002). If two samples of m
  and n such people share k, then cos(π × the share of signs that differ) estimates k / √(mn).
"""

import hashlib
from collections import Counter

import numpy as np
import pandas as pd

PATTERN = r"[0-9a-f]{32}(:[0-9a-f]{128})?"
_SIGNS = 512
_OVERLAP = 0.35  # Five standard errors of the estimate between unrelated samples.
_RARE = 0.02  # The share of the sample that may have the same history.
_FEWEST_HISTORIES, _FEWEST_SKETCHED = 12, 30


def fingerprint(ids: pd.Series, column: pd.Series) -> str:
    """Of checked data, in which each person's rows are in order."""
    numeric = pd.api.types.is_numeric_dtype(column)
    cells = column.astype(float).map("{:.6g}".format) if numeric else column
    by_person: dict[str, list[str]] = {}
    for person, cell in zip(map(str, ids), map(str, cells)):
        by_person.setdefault(person, []).append(cell)
    histories = {person: ",".join(own) for person, own in by_person.items()}
    named = {person: f"{person}:{history}" for person, history in histories.items()}
    counts = Counter(histories.values())
    whole = histories if len(counts) >= _FEWEST_HISTORIES else named
    digest = hashlib.sha256("\n".join(sorted(whole.values())).encode()).hexdigest()[:32]
    most = max(_RARE * len(histories), 1)
    rare = [named[person] for person, history in histories.items() if counts[history] <= most]
    if len(rare) < _FEWEST_SKETCHED:
        return digest
    hashes = b"".join(hashlib.sha512(text.encode()).digest() for text in rare)
    ones = np.unpackbits(np.frombuffer(hashes, np.uint8)).reshape(-1, _SIGNS).sum(axis=0)
    return f"{digest}:{np.packbits(ones > len(rare) / 2).tobytes().hex()}"


def overlap(first: str, second: str) -> bool:
    """Whether two fingerprints are of the same sample, or of two that share much."""
    (digest, _, sketch), (other_digest, _, other) = first.partition(":"), second.partition(":")
    if not (sketch and other):
        return digest == other_digest
    differ = (int(sketch, 16) ^ int(other, 16)).bit_count() / _SIGNS
    return digest == other_digest or bool(np.cos(np.pi * differ) > _OVERLAP)
