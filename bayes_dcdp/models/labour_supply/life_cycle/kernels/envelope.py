"""The upper envelope of one option's endogenous grid, read off at the grid of assets.

That of `solvers.saving` needs utility to be a power of consumption alone, and here it is not.
"""

import numpy as np

from bayes_dcdp.solvers.kernel import Floats1, Floats2, inlined, loop
from bayes_dcdp.solvers.saving.interpolation import locate

MARGINAL, VALUE = range(2)
# An option's fields. Expectations come first, in the order above, then what is known at each amount
# saved, and then what the envelope gives on the grid of assets.
SLOPE, WORTH, LEVEL, WEALTH, SEGMENT, BEST, ON_GRID, LOG_LAMBDA, FIELDS = range(2, 11)


@inlined
def _between(option: Floats2, left: int, assets: float) -> tuple[float, float, float]:
    """The share along a segment, its width, and the value there: a parabola, as λ is its slope."""
    width = option[WEALTH, left + 1] - option[WEALTH, left]
    share = (assets - option[WEALTH, left]) / width
    bulge = width * (option[SLOPE, left] - option[SLOPE, left + 1]) / 2
    rise = option[WORTH, left + 1] - option[WORTH, left]
    return share, width, option[WORTH, left] + share * (rise + (1 - share) * bulge)


@loop
def upper_envelope(assets: Floats1, first: int, option: Floats2) -> None:
    """For one node. The end segments are extended, and those that run backwards are minima."""
    size, guess = len(assets), 0
    for i in range(first, first + size):
        option[BEST, i], option[SEGMENT, i], option[ON_GRID, i] = -np.inf, first, np.nan
    for left in range(first, first + size - 1):
        low = option[WEALTH, left] if left > first else -np.inf
        high = option[WEALTH, left + 1] if left < first + size - 2 else np.inf
        guess, _ = locate(assets, low, guess)
        for i in range(guess, size):
            if assets[i] > high:
                break
            share, _, value = _between(option, left, assets[i])
            if assets[i] >= low and value > option[BEST, first + i]:
                level = option[LEVEL, left]
                option[BEST, first + i], option[SEGMENT, first + i] = value, left
                option[ON_GRID, first + i] = level + share * (option[LEVEL, left + 1] - level)


@loop
def pull_back_envelope(assets: Floats1, option: Floats2, bar: Floats2) -> None:
    for i in range(option.shape[1]):
        left, value_bar, level_bar = int(option[SEGMENT, i]), bar[BEST, i], bar[ON_GRID, i]
        right = left + 1
        share, width, _ = _between(option, left, assets[i % len(assets)])
        fall, arch = (option[SLOPE, left] - option[SLOPE, right]) / 2, share * (1 - share)
        by_share = option[WORTH, right] - option[WORTH, left] + (1 - 2 * share) * width * fall
        along = value_bar * by_share + level_bar * (option[LEVEL, right] - option[LEVEL, left])
        width_bar = value_bar * arch * fall - along * share / width
        bar[WEALTH, left] -= along / width + width_bar
        bar[WEALTH, right] += width_bar
        bar[SLOPE, left] += value_bar * arch * width / 2
        bar[SLOPE, right] -= value_bar * arch * width / 2
        bar[WORTH, left] += value_bar * (1 - share)
        bar[WORTH, right] += value_bar * share
        bar[LEVEL, left] += level_bar * (1 - share)
        bar[LEVEL, right] += level_bar * share
