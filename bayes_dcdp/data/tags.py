"""A cell's *tag*: its value label, and what that says of its code."""

from enum import IntEnum

import numpy as np


class Meaning(IntEnum):
    """What a label says of its code."""

    UNLABELLED = 0
    CATEGORY = 1
    NO = 2
    YES = 3
    NO_ANSWER = 4


TAG = np.dtype([("label", object), ("meaning", np.int8)])
NO_TAG = np.array((None, Meaning.UNLABELLED), dtype=TAG)
