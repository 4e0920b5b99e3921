"""R's .rds and .RData files."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.data.dates import durations, instants
from bayes_dcdp.data.labels import with_labels
from bayes_dcdp.errors import InputError, listing, unknown

ENDINGS = (".rds", ".rda", ".rdata")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(file: Path, encoding: str | None, wanted: str | None) -> pd.DataFrame:
    """The file's one data frame, or the one that is named."""
    import rdata

    # Without these, dates and long integers would arrive as the doubles that hold them.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "data.frame": _frame,
        "factor": _factor,
        "ordered": _factor,
        "Date": lambda days, _: instants(86_400 * _floats(days), "1970-01-01"),
        "POSIXct": _instants,
        "difftime": lambda span, attrs: durations(_floats(span) * _SECONDS[attrs["units"][0]]),
        "yearmon": lambda years, _: _months(years),
        "yearqtr": lambda years, _: _months(years),
        "integer64": _long_integers,
        "haven_labelled": _labelled,
        "labelled": _labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of classes, such as tibble's, that add nothing here.
        parsed = rdata.parser.parse_data(file.read_bytes(), extension=file.suffix.lower())
        contents = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = contents if isinstance(contents, dict) else {file.stem: contents}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError(f"{file.name} holds no data frame. In R, save as.data.frame(x).")
    if len(frames) == 1 and wanted is None:
        return next(iter(frames.values()))
    if wanted is None:
        raise InputError(
            f"{file.name} holds {len(frames)} data frames ({listing(list(frames))}). "
            "Name one: sheet=... in Python, --sheet on the command line."
        )
    if wanted not in frames:
        raise unknown("data frame", wanted, frames)
    return frames[wanted]


def _frame(columns: Mapping[str, Any], attrs: Mapping[str, Any]) -> pd.DataFrame:
    names = [str(name) for name in attrs.get("names", ())]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one column is called {repeated[0]!r}. Rename or drop one.")
    return pd.DataFrame({name: _column(columns[name]) for name in names})


def _column(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if not isinstance(values, list | dict) and np.shape(values)[1:] == (1,):  # As from scale().
        values = np.ravel(values)
    if isinstance(values, list | dict) or np.ndim(values) != 1:
        return pd.Series(dtype=object)  # Lists and matrices hold nothing that a model reads.
    return pd.Series(_floats(values) if np.ma.is_masked(values) else np.asarray(values))


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _months(years: Any) -> np.ndarray:
    months = np.round(12 * (_floats(years) - 1970)).astype("timedelta64[M]")
    return (np.datetime64("1970-01") + months).astype("datetime64[s]")


def _instants(seconds: Any, attrs: Mapping[str, Any]) -> pd.Series:
    times = pd.Series(instants(_floats(seconds), "1970-01-01"))
    # Midnight on 1 January in Berlin is still the old year in UTC.
    zone = str(attrs.get("tzone", [""])[0]) or "dateutil/"
    return times.dt.tz_localize("UTC").dt.tz_convert(zone)


def _factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Series:
    return pd.Series(_floats(codes)).map(dict(enumerate(attrs["levels"].tolist(), start=1)))


def _long_integers(bits: Any, attrs: Mapping[str, Any]) -> pd.Series:
    values = np.asarray(bits, dtype=np.float64).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min))


def _labelled(values: Any, attrs: Mapping[str, Any]) -> Any:
    if "levels" in attrs:  # Hmisc gives factors this class too.
        return _factor(values, attrs)
    if {"Date", "POSIXct", "difftime"} & set(attrs["class"]):
        return NotImplemented
    column = _column(values)
    missing = column.isin(np.asarray(attrs.get("na_values", [])))
    if "na_range" in attrs:
        missing |= column.between(*attrs["na_range"])
    column, codes = column.mask(missing), attrs.get("labels")
    if codes is None or not hasattr(codes, "coords"):  # rdata keeps the names of numbers only.
        return column
    labels = zip(codes.to_numpy().tolist(), codes["dim_0"].to_numpy())
    return with_labels(column, {code: label for code, label in labels if code == code})
