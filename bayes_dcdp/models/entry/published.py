"""The papers' designs and figures."""

from typing import Any

import numpy as np

from bayes_dcdp.data.arguments import plain

# Dearing and Blevins. The moves of size are counted in a longer panel than the one that they share.
CLUBS = ("sams", "costco", "bjs")
_COUNTS = np.array(
    [
        [13320, 129, 0, 0, 0],
        [33, 11270, 93, 0, 0],
        [0, 12, 6954, 118, 0],
        [0, 0, 4, 4414, 50],
        [0, 0, 0, 1, 2242],
    ]
)
COUNTY_MOVES = plain(_COUNTS / _COUNTS.sum(axis=1, keepdims=True))
ESTIMATES: dict[str, Any] = {
    "fixed_profit": dict(zip(CLUBS, [-0.136416, -0.129881, -0.197107])),
    "market_size": 0.105594,
    "rivalry": 0.136754,
    "entry_cost": 8.855497,
    "discount": 0.95,
}

# Aguirregabiria and Mira, Tables I and II; the last two experiments are Dearing and Blevins's.
FIVE_FIRMS = ("a", "b", "c", "d", "e")
FIVE_SIZES = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1)) + np.diag([0.8, 0.6, 0.6, 0.6, 0.8])
FIVE_FIRM_VALUES = {
    "fixed_profit": [-1.9, -1.8, -1.7, -1.6, -1.5],
    "market_size": 1.0,
    "discount": 0.95,
}
MEAN_FIRMS = {  # By entry cost and rivalry.
    (1, 0): 3.676,
    (1, 1): 2.760,
    (1, 2): 1.979,
    (0, 1): 2.729,
    (2, 1): 2.790,
    (4, 1): 2.801,
    (1, 2.5): 1.712,
    (1, 4): 1.224,
}

# Pesendorfer and Schmidt-Dengler.
DUOPOLY = {"monopoly": 1.2, "rivalry": 2.4, "entry_cost": 0.2, "scrap": 0.1, "discount": 0.9}
DUOPOLY_EQUILIBRIA = 5
