"""Dubin–McFadden selection terms for a logit whose choice set is random.

With E[u | ε] = Σ r_i (ε_i − Euler's constant) and Σ r_i = 0, E[u | choice j] = Σ_{i>1} r_i (m_i − m_1),
where m_i is the mean of the centred ε_i given the choice. Within one choice set m_j = −ln P_j,
m_i = P_i ln P_i / (1 − P_i) for its other members, and m_i = 0 outside it. The two sets are mixed
by their probabilities *given the choice*; the paper's Appendix I uses the offer rate itself.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

_EDGE = 1e-12


def _mean_shock(probability: Any, chosen: np.ndarray) -> Any:
    probability = pt.clip(probability, _EDGE, 1 - _EDGE)
    return pt.log(probability) * ((1 - chosen) * probability / (1 - probability) - chosen)


def selection_terms(probabilities: Sequence[Any], offer: Any, choice: np.ndarray) -> list[Any]:
    """m_i − m_1 for i = 2, 3, 4, from the four unconditional probabilities and the offer rate.

    The order is single at home, married at home, single working, married working.
    """
    chosen = [(choice == j).astype(float) for j in range(4)]
    single = probabilities[0] + probabilities[2]
    single_if_offered = pt.maximum(1 - (probabilities[1] + probabilities[3]) / offer, 0)
    # A married woman had the offer; a single one may have turned it down.
    offered = 1 - (chosen[0] + chosen[2]) * (1 - offer) / single
    means = []
    for j, probability in enumerate(probabilities):
        if j % 2:
            means.append(offered * _mean_shock(probability / offer, chosen[j]))
        else:
            share = probability / single
            with_offer = _mean_shock(share * single_if_offered, chosen[j])
            means.append(offered * with_offer + (1 - offered) * _mean_shock(share, chosen[j]))
    return [mean - means[0] for mean in means[1:]]
