"""Telling people apart by their ids."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_dcdp.data.dates import TIMES
from bayes_dcdp.data.labels import split_labels
from bayes_dcdp.data.spelling import BLANKS, SPREADSHEET_ERROR, show
from bayes_dcdp.data.tags import Meaning

_WORKBOOK_DATE = r"\d{4}-\d\d-\d\d 00:00:00"  # Excel turns an id such as 3-12 into a date.


@dataclass(frozen=True)
class Ids:
    values: pd.Series  # Numbers or text.
    empty: np.ndarray
    unfit: np.ndarray  # Dates, spreadsheet errors, and numbers that have lost digits.
    doubt: str  # Why some people may have been taken for one; usually empty.


def read_ids(column: pd.Series) -> Ids:
    cells, tags = split_labels(column)
    empty = cells.isna().to_numpy() | (tags["meaning"] == Meaning.NO_ANSWER)
    if cells.dtype.kind in "biuf":
        return _numbers(cells, empty)
    return _text(cells.astype(object), empty)


def _numbers(cells: pd.Series, empty: np.ndarray) -> Ids:
    unfit, doubt = np.zeros(len(cells), dtype=bool), ""
    if cells.dtype.kind == "f":
        unfit = np.abs(cells.to_numpy()) > 2.0 ** (np.finfo(cells.dtype).nmant + 1)
    if unfit.any():
        doubt = (
            f"holds numbers too long for {cells.dtype} to keep every digit, so two ids may have "
            "been rounded to one; read or store them as integers or text"
        )
    elif (cells % 1 == 0).all():
        fits = cells.abs().max() < 2**63
        cells = cells.astype("int64") if fits else cells.map(show).astype("str")
    return Ids(cells, empty, unfit, doubt)


def _text(cells: pd.Series, empty: np.ndarray) -> Ids:
    which, distinct = pd.factorize(cells, use_na_sentinel=False)
    text = pd.Series([show(cell).strip() for cell in distinct], dtype="str")
    blank = text.str.lower().isin(BLANKS)
    if not text[~blank].str.fullmatch(r"-?[\d.]+").all():
        blank = text.isin(["", ".", "<NA>", "nan"])  # Among words, NA may be Namibia.
    dated = np.array([isinstance(cell, TIMES) for cell in distinct])
    unfit = text.str.fullmatch(f"{SPREADSHEET_ERROR}|{_WORKBOOK_DATE}") | dated
    doubt = ""
    if (twice := text.duplicated() & ~blank).any():
        doubt = (
            f"spells {text[twice].nunique():,} id(s) in more than one way, as with a space after "
            "it, and each was taken for one id; if they are two, rename one"
        )
    if (rounded := text.str.fullmatch(r"\d[.,]\d+E\+\d\d")).any():
        unfit |= rounded
        doubt = (
            f"holds {text[rounded].iloc[0]}, which looks rounded by a spreadsheet, so two ids may "
            "have become one; export them as text"
        )
    values = text.iloc[which].set_axis(cells.index)
    empty = empty | blank.to_numpy()[which]
    return Ids(values, empty, unfit.to_numpy()[which] & ~empty, doubt)
