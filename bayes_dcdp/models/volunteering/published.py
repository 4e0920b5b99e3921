"""What the paper's model predicts, in its Tables 9 to 13."""

AGE_BANDS = [(25, 29), (30, 34), (35, 39), (40, 44), (45, 49), (50, 55), (25, 55)]
TABLE_9 = [  # By band, the share who report each state.
    [0.098, 0.037, 0.175, 0.452, 0.080, 0.160],
    [0.112, 0.031, 0.190, 0.415, 0.098, 0.154],
    [0.094, 0.034, 0.194, 0.342, 0.138, 0.197],
    [0.075, 0.034, 0.174, 0.313, 0.176, 0.229],
    [0.087, 0.032, 0.204, 0.318, 0.147, 0.211],
    [0.073, 0.035, 0.205, 0.324, 0.156, 0.207],
    [0.090, 0.034, 0.190, 0.356, 0.135, 0.195],
]
TABLE_10 = [  # From each reported state to each, two years on.
    [0.511, 0.132, 0.191, 0.062, 0.077, 0.026],
    [0.281, 0.370, 0.094, 0.014, 0.200, 0.040],
    [0.070, 0.013, 0.310, 0.318, 0.149, 0.140],
    [0.022, 0.003, 0.163, 0.568, 0.053, 0.191],
    [0.052, 0.029, 0.199, 0.139, 0.366, 0.215],
    [0.026, 0.002, 0.138, 0.324, 0.148, 0.362],
]
TABLE_11 = {  # With the gap that we call a miss.
    "married": (0.710, 0.02),
    "birth": (0.056, 0.003),
    "birth if single": (0.024, 0.003),
    "birth if married": (0.073, 0.003),
    "marrying": (0.269, 0.02),
    "separating": (0.069, 0.005),
    "wage ($)": (30_820, 1200),
    "part-time wage ($)": (20_141, 1000),
    "full-time wage ($)": (34_234, 1400),
    "husband's wage ($)": (55_939, 2800),
}
TABLE_11 |= {
    f"volunteers in {years} of five years": (share, 0.03)
    for years, share in enumerate([0.263, 0.184, 0.178, 0.171, 0.120, 0.084])
}

_TRAITS = ["constant", "education1", "education2", "type1", "type2", "type3"]
_AGE = ["age", "age_squared"]
TABLE_12 = {  # By regression, each coefficient.
    "volunteers": dict(zip(_TRAITS, [0.090, 0.271, 0.424, 0.083, -0.045, -0.052])),
    "volunteers, given family": dict(
        zip(
            [*_TRAITS, *_AGE, "married", "young_children", "older_children"],
            [-0.133, 0.269, 0.410, 0.090, -0.052, -0.074, -0.005, 0.0001, 0.306, -0.197, 0.276],
        )
    ),
    "log wage": dict(
        zip(
            [*_TRAITS, *_AGE, "volunteered"],
            [7.803, 0.638, 1.207, -1.000, 0.711, 1.342, 0.023, -0.0001, 0.029],
        )
    ),
    "log wage, given paid work": dict(
        zip(
            [*_TRAITS, *_AGE, "volunteered", "worked_part_time", "worked_full_time"],
            [7.218, 0.629, 1.181, -0.838, 0.620, 1.210, 0.033, -0.0002, 0.033, 0.266, 0.513],
        )
    ),
}

ARMS = ["no_volunteering", "warm_glow_only", "baseline", "tax_credit"]
TABLE_13 = {  # By arm, and then the gap that we call a miss.
    "share volunteering": (0.0, 0.2775, 0.3030, 0.4108, 0.015),
    "share home": (0.2641, 0.1861, 0.1362, 0.1104, 0.015),
    "share volunteer": (0.0, 0.0968, 0.0410, 0.0509, 0.015),
    "share part_time": (0.0714, 0.0403, 0.0801, 0.0716, 0.015),
    "share full_time": (0.6645, 0.4962, 0.4807, 0.4072, 0.015),
    "share part_time_volunteer": (0.0, 0.0169, 0.0778, 0.1396, 0.015),
    "share full_time_volunteer": (0.0, 0.1638, 0.1842, 0.2203, 0.015),
    "share married": (0.662, 0.660, 0.647, 0.654, 0.015),
    "children": (0.427, 0.425, 0.453, 0.466, 0.03),
    "husband's wage ($)": (40_367, 40_401, 40_847, 40_861, 1600),
    "accepted wage ($)": (21_589, 22_078, 24_194, 25_272, 1000),
    "lifetime earnings ($)": (247_105, 246_303, 288_620, 299_376, 11_000),
    "lifetime utility": (1852.46, 1860.64, 1898.70, 1923.78, 40),
}
