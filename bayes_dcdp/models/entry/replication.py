"""The five-firm steady states and the duopoly's equilibria, beside the papers' own."""

from functools import partial

import pandas as pd

from bayes_dcdp.core.parameters import Tensor
from bayes_dcdp.core.summaries import targets
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.declare.parts import State
from bayes_dcdp.engine.games.game import Game
from bayes_dcdp.models.entry import published

SLACK = 0.025  # The papers' means are of 50,000 simulated markets, with an error near 0.007.


def duopoly() -> Game:
    """Pesendorfer and Schmidt-Dengler's game."""

    def out(firm: str, x: Namespace, p: Namespace) -> Tensor:
        return p.scrap * x[f"{firm}_before"]

    def active(firm: str, rival: str, x: Namespace, p: Namespace) -> Tensor:
        return p.monopoly - p.rivalry * x[rival] - p.entry_cost * (1 - x[f"{firm}_before"])

    return Game(
        players={
            firm: {"out": partial(out, firm), "active": partial(active, firm, rival)}
            for firm, rival in [("one", "two"), ("two", "one")]
        },
        states={
            "one_before": State([0, 1], next=lambda x: x.one),
            "two_before": State([0, 1], next=lambda x: x.two),
        },
        parameters=dict.fromkeys(["monopoly", "rivalry", "entry_cost", "scrap"], "Normal(0, 3)"),
        periods=None,
        choice_shocks="normal",
    )


def replication(five_firms: Game) -> pd.DataFrame:
    rows = []
    for (entry_cost, rivalry), paper in published.MEAN_FIRMS.items():
        values = published.FIVE_FIRM_VALUES | {"entry_cost": entry_cost, "rivalry": rivalry}
        states = five_firms.long_run(values)
        mean = states.filter(like="_before").sum(axis=1) @ states["probability"]
        target = f"five firms: mean active at entry cost {entry_cost} and rivalry {rivalry}"
        rows.append((target, paper, mean, SLACK, "exact steady state; the paper's is simulated"))
    count = duopoly().equilibria(published.DUOPOLY)["equilibrium"].max()
    rows.append(
        ("two firms: equilibria", published.DUOPOLY_EQUILIBRIA, count, 0, "from 200 starts")
    )
    return targets(rows)
