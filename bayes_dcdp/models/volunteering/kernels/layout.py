"""Where each number sits in the arrays that the kernels exchange.

Employment k runs from 0 to 5, one less than in the data. A joint choice is k + 6 b + 12 m.
"""

FIRST_AGE, LAST_CONCEPTION, LAST_AGE = 21, 45, 55
AGES, WINDOW, TYPES, CELLS = 35, 5, 4, 12  # A cell is 4 × education + type.
ENTRIES = AGES - WINDOW + 1

# One cell's coefficients. Those of her wage come first, and then those of his.
PT_CONSTANT, PT_XV, PT_XP, PT_XP2, PT_XF, FT_CONSTANT, FT_XV, FT_XP, FT_XF, FT_XF2 = range(10)
L31, L32, L33, L43, L44 = range(10, 15)
H_CONSTANT, H_AGE, H_AGE2, H_EFFECT, H_INNOVATION, H_PERSISTENCE = range(15, 21)
L11, L21, L22, GLOW, GLOW_AGE, GLOW_YOUNG, GLOW_OLD, EXPONENT, BENEFIT, SHARE = range(21, 31)
EFFORT, DURATION, CHILDREN, BIRTH_COST, CARE, OLDER, FUTURE = 31, 37, 38, 42, 43, 47, 48
OFFER_AT_HOME, OFFER_PART_TIME, SUITOR, DISCOUNT, COEFFICIENTS = range(53, 58)
WAGE_TERMS, EARNINGS_TERMS = H_CONSTANT, L11

# A year of a history. The wages are logs, and 0 where there is none.
EMPLOYMENT, MARRIED, CONCEIVES, YOUNG, OLD, STOCK, WAGE, HUSBAND, VALUE, FIELDS = range(10)

# A year's scores, each a gradient by the coefficients followed by the log-probability itself.
# SO_FAR sums over her life with transitory shocks averaged out; adding OWN puts back the shocks
# of that year. EARNINGS is the gradient of the two log wages.
SCORE = COEFFICIENTS + 1
SO_FAR, OWN, EARNINGS, SCORES = 0, SCORE, 2 * SCORE, 2 * SCORE + EARNINGS_TERMS

# The reporting process: logs of P(reported | true) by true state, logs of the error s.d., and
# the non-response logit.
SAYS_WORK, SAYS_MARRIED, SAYS_BIRTH, WAGE_ERROR, HUSBAND_ERROR = 0, 36, 40, 44, 47
SILENCE, SILENCE_MINUTES, REPORTING = 49, 56, 57

# A woman's five years of reports, NaN where missing: three columns each for the interviews,
# and five for the yearly answers. Simulated windows also hold each wage error over its variance.
R_EMPLOYMENT, R_RESPONDED, R_MINUTES, R_WAGE, R_HUSBAND, R_MARRIED = range(0, 16, 3)
R_BIRTH, R_EDUCATION, R_ENTRY, R_WAGE_PULL, R_HUSBAND_PULL, COLUMNS = 20, 25, 26, 27, 30, 33
SLOPES = COEFFICIENTS + REPORTING

# A year's random numbers in equation 24: a uniform for the choice, the suitor's two normals, and
# which set of transitory shocks is used.
N_CHOICE, N_EFFECT, N_INNOVATION, N_SHOCKS, NOISE = range(5)

# A life as it enters a year: the state, the husband or suitor, last year's marriage and
# employment, the log-probability of the choices so far, the log of its weight in its cell, and
# then this year's choice and the probabilities of all 24.
E_XV, E_XP, E_XF, E_YOUNG, E_OLD, E_STOCK, E_DURATION, E_EFFECT, E_DRIFT, E_DRIFT_SLOPE = range(10)
E_WED, E_LAST, E_LOG_PROBABILITY, E_LOG_WEIGHT, E_CHOICE, E_CHANCES = range(10, 16)
ENTRANT = E_CHANCES + 24
