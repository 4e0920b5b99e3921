"""What sets the four unobserved types apart: tastes alone, as in Section 6, or earnings too."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_dcdp.core.mixture import type_labels
from bayes_dcdp.core.parameters import Parameter
from bayes_dcdp.models.work_marriage import terms

LATER_TYPES = type_labels(4)[1:]
# With the choices that each taste enters.
_TASTES = {"type_marriage_taste": (1, 3), "type_work_taste": (2, 3), "type_both_taste": (3,)}


def type_parameters(with_earnings: bool) -> dict[str, Parameter]:
    if not with_earnings:
        return {
            "type_taste": Parameter(
                "Gamma(2, 2)",
                labels=["marriage", "work"],
                description="Further taste for marriage (types 2, 4) and for work (types 3, 4)",
            ),
            "type_joint_taste": Parameter(
                "Normal(0, 1)", description="What types 3 and 4 add to that when married"
            ),
        }
    # Earnings keep the types in order, so their tastes are free.
    earnings = Parameter(
        "HalfNormal(20)",
        labels=LATER_TYPES,
        ordered=True,
        start=[4, 8, 16],
        description="What each type earns over the first, in thousands a year",
    )
    titles = ["marriage", "work", "work when married"]
    return {"type_earnings": earnings} | {
        name: Parameter(
            "Normal(0, 2)", labels=LATER_TYPES, description=f"Further taste for {title}"
        )
        for name, title in zip(_TASTES, titles)
    }


def dependence_of_tastes(params: Mapping[str, Any]) -> float:
    """q₁q₄ − q₂q₃, which is 0 if the two tastes are independent."""
    neither, marriage, work, both = params["type_shares"]
    return neither * both - marriage * work


def of_type(vector: Any, x: Any) -> Any:
    """A vector's element for her type, and zero for the first type."""
    return terms.dot(np.stack([x.type == kind for kind in (1, 2, 3)], axis=-1) * 1.0, vector)


def type_utility(with_earnings: bool, choice: int, x: Any, p: Any) -> Any:
    if not with_earnings:
        marriage, work = (x.type % 2) * (choice % 2), (x.type // 2) * (choice // 2)
        tastes = marriage * p.type_taste[0] + work * p.type_taste[1]
        return tastes + work * (choice == 3) * p.type_joint_taste
    total = sum(p[name] for name, choices in _TASTES.items() if choice in choices)
    if choice >= 2:
        total += p.income_utility[choice - 2] * p.type_earnings
    return of_type(total, x)
