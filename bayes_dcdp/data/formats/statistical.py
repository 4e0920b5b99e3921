"""Stata, SPSS and SAS files."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp.data.labels import with_labels

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# Display formats that mark a number as a date, with its unit and origin. pyreadstat knows only the
# commonest. Stata's %tm and %tq count whole periods, which a time column can use as they are.
_STATA = [(r"%-?t?d.*", "D", "1960-01-01"), (r"%-?t[cC].*", "ms", "1960-01-01")]
_SPSS = [(r"(?:MOYR|QYR|WKYR|[AEJS]?DATE|DATETIME|YMDHMS)[\d.]*", "s", "1582-10-14")]
_SAS = [
    (r"(?:DATETIME|DATEAMPM|[BE]8601DT)[\d.]*", "s", "1960-01-01"),
    (
        r"(?:DATE|MONYY|YYMON|YEAR|WEEKDAT[EX]|WORDDAT[EX]|[BE]8601DA"
        r"|(?:YYMM|MMYY|YYQR?|YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?)[\d.]*",
        "D",
        "1960-01-01",
    ),
]
_DATE_FORMATS = {"read_dta": _STATA, "read_sav": _SPSS, "read_por": _SPSS}


def read_statistical(file: Path, encoding: str | None, folder: Path) -> pd.DataFrame:
    """`folder` is where the file lay before it was unpacked."""
    import pyreadstat

    reader = READERS[file.suffix.lower()]
    # A portable file has a character table of its own.
    options = {"encoding": encoding} if encoding and reader != "read_por" else {}
    table, meta = getattr(pyreadstat, reader)(str(file), **options)
    labels = dict(meta.variable_value_labels)
    if reader in ("read_sas7bdat", "read_xport"):
        labels |= _catalogue_labels(folder / file.name, meta.original_variable_types, options)
    for name, display in meta.original_variable_types.items():
        if labels.get(name):
            table[name] = with_labels(table[name], labels[name])
        for pattern, unit, origin in _DATE_FORMATS.get(reader, _SAS):
            if (
                re.fullmatch(pattern, display or "")
                and table[name].infer_objects().dtype.kind in "if"
            ):
                elapsed = table[name].to_numpy(float).astype(f"timedelta64[{unit}]")
                table[name] = pd.Timestamp(origin).to_datetime64() + elapsed
    return table


def _catalogue_labels(file: Path, formats: dict[str, str], options: Any) -> Any:
    """SAS keeps labels in a file of their own, which is looked for beside the data."""
    import pyreadstat

    for catalogue in (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            known = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
            names = {
                column: (shown or "").rstrip("0123456789.") for column, shown in formats.items()
            }
            return {column: known[name] for column, name in names.items() if name in known}
    return {}
