"""Where each number sits in the arrays that the kernels exchange.

Employment k runs from 0 to 5, one less than in the data. With marriage m and conception b, a joint
choice has the code k + 6 m + 12 b. Paid status is 0 for unpaid, 1 part-time and 2 full-time.
"""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Singles4 = Annotated[NDArray[np.float32], "float32", 4]

FIRST_AGE, LAST_CONCEPTION, LAST_AGE = 21, 45, 55
AGES, WINDOW, TYPES, CELLS = 35, 5, 4, 12  # A cell is 4 × education + type.
ENTRIES = AGES - WINDOW + 1
YOUNG_YEARS, CHILD_YEARS = 6, 18
STATUS = (0, 0, 1, 2, 1, 2)  # By employment.
VOLUNTEERS = (0, 1, 0, 0, 1, 1)
PLAIN, GIVING = (0, 2, 3), (1, 4, 5)  # By paid status: employment without and with volunteering.

# One cell's coefficients: first those of behaviour.
PT_CONSTANT, PT_XV, PT_XP, PT_XP2, PT_XF, FT_CONSTANT, FT_XV, FT_XP, FT_XF, FT_XF2 = range(10)
L31, L32, L33, L43, L44 = range(10, 15)
H_CONSTANT, H_AGE, H_AGE2, H_EFFECT, H_INNOVATION, H_PERSISTENCE = range(15, 21)
L11, L21, L22, GLOW, GLOW_AGE, GLOW_YOUNG, GLOW_OLD, EXPONENT, BENEFIT, SHARE = range(21, 31)
EFFORT, DURATION, CHILDREN, BIRTH_COST, CARE, OLDER, FUTURE = 31, 37, 38, 42, 43, 47, 48
OFFER_AT_HOME, OFFER_PART_TIME, SUITOR, DISCOUNT, PACE = range(53, 58)
# No kernel reads this one. Its gradient is by the log of the temperature and of the floor's ramp.
SMOOTHING, BEHAVIOUR = 58, 59
# Then those of reporting: P(reported | true) by true state, and each error's s.d. For non-response,
# the odds, their ratios for volunteering, part-time, full-time and marriage, and three slopes.
SAYS_WORK, SAYS_MARRIED, SAYS_BIRTH, WAGE_ERROR, HUSBAND_ERROR = 59, 95, 99, 103, 106
SILENCE, SILENCE_YOUNG, SILENCE_OLD, SILENCE_MINUTES, COEFFICIENTS = 108, 113, 114, 115, 116
# Then the settings, which have no gradient. The temperature is in units of PACE.
# Suitors are drawn by the four coefficients from PROPOSAL.
TEMPERATURE, RAMP_A_CHILD, RAMP_A_BIRTH, RAMP_LENGTH, NEGLIGIBLE = range(116, 121)
PROPOSAL, WITH_SETTINGS = 121, 125

# A life as it enters a year: three kinds of experience, the children, and last year's choices.
XV, XP, XF, STOCK, WAS_MARRIED, LAST_WORK = range(6)
# Her husband or suitor. His level is his log wage when they met, without its AR(1) term. That
# term, the drift, is in s.d. of its innovation, and its slope is by the persistence.
YEARS_MARRIED, HIS_LEVEL, HIS_DRAW, DRIFT, DRIFT_SLOPE = range(6, 11)
CONCEIVED = 11  # Whether she did one year ago, two years ago, and so on.
# For the guide: this year's P(married), P(conceives | m) and P(k | m), at k + 6 m.
P_MARRIED, P_BIRTH, P_WORK = 29, 30, 32
LOG_WEIGHT, SCORE = 44, 45  # The life's importance weight, and its gradient by the coefficients.

# A year of a true history. The wages are logs, and 0 where there is none.
EMPLOYMENT, MARRIED, BIRTH, WAGE, HUSBAND, YOUNG, OLD, CHILDREN_BORN, VALUE, FIELDS = range(10)
# A year of a woman's answers begins with the same five, and is NaN where she gave none.
RESPONDED, MINUTES, ANSWERS = range(5, 8)

# A draw of the shocks: seven standard normals; then by paid status the factor on earnings and the
# taste for not volunteering; then the taste for volunteering.
Z_HOME, Z_GLOW, Z_PART, Z_FULL, Z_CHILD, Z_EFFECT, Z_INNOVATION, NORMALS = range(8)
FACTOR, PLAIN_TASTE, GIVING_TASTE, DRAW = 7, 10, 13, 14
