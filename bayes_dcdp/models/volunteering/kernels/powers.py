"""Powers and logs of consumption from tables, which are most of the solver's work.

A table holds the value at the centre of each interval, and a short series gives the rest, to a
relative 1e-12 for exponents between -2 and 2.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.models.volunteering.kernels import layout as at
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Floats2, helper, inlined
from bayes_dcdp.solvers.lanes import INTERVALS, Lanes

# What follows the coefficients: each effort over the exponent, one over the exponent, the ramp's
# dollars a child, the series, and the two tables.
SCALE = at.COEFFICIENTS
INVERSE, _RAMP, _SERIES = range(SCALE + 6, SCALE + 9)
_POWERS = _SERIES + 4
_LOGS = _POWERS + INTERVALS
_RICHEST = 2.0**63
_RAMP_LENGTH = (
    1.57  # Over its top: 2 / (1 + the published exponent) keeps the area under the curve.
)


class Floor(NamedTuple):
    """Below `top`, the power of consumption falls to that of one dollar along a straight ramp.

    The power's own slope is all but infinite where childcare takes the last dollar, and the few
    simulated years that land there would make most of the gradient's noise.
    """

    top: Lanes
    steepness: Lanes


@helper
def tabulate(coefficients: Floats2, ramp: float) -> Floats2:
    """The rows of coefficients, each followed by its tables."""
    found = np.empty((len(coefficients), _LOGS + INTERVALS))
    for row, c in enumerate(found):
        exponent, term = coefficients[row, at.EXPONENT], 1.0
        for i in range(at.COEFFICIENTS):
            c[i] = coefficients[row, i]
        for k in range(6):
            c[SCALE + k] = c[at.EFFORT + k] / exponent
        c[INVERSE], c[_RAMP] = 1 / exponent, ramp
        for n in range(4):
            term *= (exponent - n) / (n + 1)
            c[_SERIES + n] = term
        for i in range(64):
            c[_LOGS + i] = np.log(1 + (i + 0.5) / 64)
            c[_POWERS + i] = np.exp(exponent * c[_LOGS + i])
        for i in range(64, INTERVALS):
            c[_LOGS + i] = c[_LOGS + i - 64] + np.log(2.0)
            c[_POWERS + i] = c[_POWERS + i - 64] * 2.0**exponent
    return found


@inlined
def floor_for(c: Floats1, children: Lanes) -> Floor:
    top = 1.0 + c[_RAMP] * children
    return Floor(top, (1 / _RAMP_LENGTH) / top)


@inlined
def above_ramp(floor: Floor, consumption: Lanes) -> Lanes:
    return lanes.minimum(lanes.maximum(consumption, floor.top), _RICHEST)


@inlined
def up_ramp(floor: Floor, consumption: Lanes) -> Lanes:
    """From 0 at its foot to 1 at its top."""
    return lanes.maximum(lanes.minimum(1.0 + (consumption - floor.top) * floor.steepness, 1.0), 0.0)


@inlined
def power(c: Floats1, x: Lanes) -> Lanes:
    """For x from 1 to 2^63."""
    r = x / lanes.interval_centre(x) - 1.0
    series = c[_SERIES] + r * (c[_SERIES + 1] + r * (c[_SERIES + 2] + r * c[_SERIES + 3]))
    return lanes.look_up(c, _POWERS, x) * (1.0 + r * series)


@inlined
def log(c: Floats1, x: Lanes) -> Lanes:
    r = x / lanes.interval_centre(x) - 1.0
    return lanes.look_up(c, _LOGS, x) + r * (1.0 + r * (-1 / 2 + r * (1 / 3 - r * (1 / 4))))


@inlined
def floored_power(c: Floats1, floor: Floor, consumption: Lanes) -> Lanes:
    return 1.0 + (power(c, above_ramp(floor, consumption)) - 1.0) * up_ramp(floor, consumption)
