"""Checking the table of gifts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.checks import Checker
from bayes_dcdp.data.spelling import tidy_name

COLUMNS = ("id", "charity", "amount", "board_member")


@dataclass(frozen=True)
class Donors:
    """Who they are. `boards` is [donors, charities], and `covariates` has a row each."""

    ids: np.ndarray
    covariates: pd.DataFrame
    boards: np.ndarray


@dataclass(frozen=True)
class Gifts:
    """One entry per gift, sorted by donor."""

    donor: np.ndarray
    tier: np.ndarray


def check_gifts(
    table: Checker,
    menu: pd.DataFrame,
    covariates: Sequence[str] | None,
    occasions: int,
    excess: str,
    repeats: bool = True,
) -> tuple[Donors, Gifts]:
    charities = list(menu["charity"].unique())
    charity = table.label("charity", charities, optional=True)
    amount = table.number("amount", lower=0, optional=True)
    seat = table.flag("board_member", optional=True) if "board_member" in table else 0 * charity
    implicit, earlier = covariates is None, len(table.problems)
    if covariates is None:
        covariates = [name for name in table.table.columns if name not in COLUMNS]
    columns = {tidy_name(n): table.constant(n, table.number(tidy_name(n))) for n in covariates}
    if implicit and len(table.problems) > earlier:
        table.problems[-1] += (
            " Every other column is a covariate unless the option covariates lists them."
        )

    # A column that is missing altogether has been reported once already.
    unnamed = table.empty("charity") & ("charity" in table)
    blank = table.empty("amount") & ("amount" in table)
    table.report(
        unnamed & ((amount > 0) | (seat == 1)), "charity", "is needed with a gift or a board seat"
    )
    table.report(
        (charity >= 0) & blank, "amount", "is needed with a charity; 0 marks a seat without a gift"
    )
    offered = pd.MultiIndex.from_arrays(
        [menu["charity"].map(charities.index), menu["amount"].round(2)]
    )
    tier = offered.get_indexer(pd.MultiIndex.from_arrays([charity, amount.round(2)]))
    table.report(
        (charity >= 0) & (amount > 0) & (tier < 0),
        "amount",
        "is not one of that charity's tiers; round it down to one, or add it to the option tiers",
    )
    # Largest first, so that what is dropped as excess is the smallest.
    order = np.lexsort((charity, -np.nan_to_num(amount), table.person))
    table.keep(order)
    charity, tier, seat = charity[order], tier[order], seat[order]
    rank = pd.Series(tier >= 0).groupby(table.person).cumsum().to_numpy() * (tier >= 0)
    if not repeats:
        made = pd.DataFrame({"donor": table.person, "charity": np.where(tier >= 0, charity, -1)})
        table.report(
            made.duplicated().to_numpy() & (tier >= 0),
            "charity",
            "repeats for a donor, yet repeat_gifts is false; add her gifts to it together, and "
            "round down to a tier",
        )
    if excess == "error":
        table.report(
            rank == occasions + 1,
            "charity",
            f"lists more gifts than the {occasions} occasions; raise the option occasions (to "
            f"{rank.max()}), or set excess='largest' to keep the largest, as the paper does",
        )
    elif (dropped := rank > occasions).any():
        table.notes.append(
            f"Dropped {dropped.sum()} gifts beyond each donor's {occasions} largest."
        )
        table.clean.loc[dropped, "amount"], tier[dropped] = 0.0, -1
    table.finish()
    boards = np.zeros((table.person.max() + 1, len(charities)))
    boards[table.person[seat == 1], charity[seat == 1]] = 1
    ids = table.clean["id"].to_numpy()[table.first]
    donors = Donors(ids, pd.DataFrame(columns, index=range(len(ids))), boards)
    return donors, Gifts(table.person[tier >= 0], tier[tier >= 0])


def as_table(donors: Donors, gifts: Gifts, menu: pd.DataFrame) -> pd.DataFrame:
    """Rows for gifts, for seats without a gift, and for people with neither."""
    charities = menu["charity"].unique()
    charity = pd.factorize(menu["charity"])[0][gifts.tier]
    idle = donors.boards.astype(bool)
    idle[gifts.donor, charity] = False
    seated, where = np.nonzero(idle)
    absent = np.setdiff1d(np.arange(len(donors.ids)), np.r_[gifts.donor, seated])
    donor = np.r_[gifts.donor, seated, absent]
    charity = np.r_[charity, where, np.full(len(absent), -1)]
    columns = {
        "id": donors.ids[donor],
        "charity": pd.Series(charities).reindex(charity).to_numpy(),
        "amount": np.r_[
            menu["amount"].to_numpy()[gifts.tier],
            np.zeros(len(seated)),
            np.full(len(absent), np.nan),
        ],
        "board_member": (donors.boards[donor, charity] * (charity >= 0)).astype(int),
    }
    table = pd.DataFrame(
        columns | {name: x.to_numpy()[donor] for name, x in donors.covariates.items()}
    )
    return table.iloc[np.argsort(donor, kind="stable")].reset_index(drop=True)
