"""Stata, SPSS and SAS files."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_dcdp.data.dates import durations, instants
from bayes_dcdp.data.labels import with_labels

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


class _Clock(NamedTuple):
    """What a number counts if it is displayed in one of these formats."""

    formats: str  # A regular expression, without the width.
    seconds: float  # In one unit.
    origin: str | None  # None for a duration or a time of day.


# pyreadstat knows only the commonest formats, and fails on one impossible date. Stata's %tm and %tq
# count whole periods, which a time column can use as they are.
_STATA = [_Clock(r"%-?t?d.*", 86_400, "1960-01-01"), _Clock(r"%-?t[cC].*", 0.001, "1960-01-01")]
_SPSS = [
    _Clock(r"MOYR|QYR|WKYR|[AEJS]?DATE|DATETIME|YMDHMS", 1, "1582-10-14"),
    _Clock(r"[DM]?TIME", 1, None),
]
_SAS = [
    _Clock(
        r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)"
        r"|NLDATM[A-Z]*|[A-Z]{3}DFDT",
        1,
        "1960-01-01",
    ),
    _Clock(
        r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|WEEKDAY|(YY)?WEEK[UVW]"
        r"|(WEEK|WORD)DAT[EX]|(YYMM|MMYY|YYQR?|YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?|(B|E|IS)8601DA"
        r"|NLDATE[A-Z]*|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)|MINGUO|NENGO|H(EB)?DATE",
        86_400,
        "1960-01-01",
    ),
    _Clock(r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)", 1, None),
]
_CLOCKS = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def read_statistical(file: Path, encoding: str | None, folder: Path) -> pd.DataFrame:
    """`folder` is where the file lay before it was unpacked."""
    import pyreadstat

    reader = READERS[file.suffix.lower()]
    # A portable file has a character table of its own.
    options = {"encoding": encoding} if encoding and reader != "read_por" else {}
    table, meta = getattr(pyreadstat, reader)(
        str(file), disable_datetime_conversion=True, **options
    )
    clocks = _CLOCKS.get(reader, _SAS)
    catalogue = _catalogue(file, folder, options) if clocks is _SAS else {}
    for name, display in meta.original_variable_types.items():
        display = _format_name(display or "")
        if labels := meta.variable_value_labels.get(name) or catalogue.get(display):
            table[name] = with_labels(table[name], labels)
        clock = next((clock for clock in clocks if re.fullmatch(clock.formats, display)), None)
        if clock and table[name].infer_objects().dtype.kind in "if":
            seconds = clock.seconds * table[name].to_numpy(float)
            # SAS shows an instant, as well as a time, by its time of day.
            dated = display in ("TOD", "TIMEAMPM") and (abs(seconds) > 86_400).any()
            origin = "1960-01-01" if dated else clock.origin
            table[name] = instants(seconds, origin) if origin else durations(seconds)
    return table


def _format_name(display: str) -> str:
    """Without its width, and in capitals unless it is Stata's."""
    return display if display.startswith("%") else display.rstrip("0123456789. ").upper()


def _catalogue(file: Path, folder: Path, options: dict[str, Any]) -> dict[str, dict[Any, str]]:
    """Labels by format. SAS keeps them in a file of their own, beside the data."""
    import pyreadstat

    beside = {other.name.lower(): other for other in [*folder.iterdir(), *file.parent.iterdir()]}
    catalogue = beside.get(f"{file.stem.lower()}.sas7bcat") or beside.get("formats.sas7bcat")
    labels = (
        pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels if catalogue else {}
    )
    return {_format_name(name): codes for name, codes in labels.items()}
