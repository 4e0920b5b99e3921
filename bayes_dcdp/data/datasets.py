"""Public data sets, downloaded on first use and checked against their checksums."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from bayes_dcdp.data.read import read
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, unknown

__all__ = ["catalogue", "load"]
_HOST = "https://raw.githubusercontent.com"
_FOLDER = "BAYES_DCDP_DATA"


@dataclass(frozen=True)
class _Dataset:
    description: str
    model: str
    credit: str
    repository: str
    commit: str
    directory: str
    checksums: dict[str, str]  # SHA-256, by file.
    build: Callable[[Sequence[Path]], pd.DataFrame]
    columns: tuple[str, ...]
    subfolder: str = ""
    licence: str = "MIT"


def catalogue() -> pd.DataFrame:
    """The data sets that `load` gives, by name, with their model, credit and source."""
    rows = [
        {
            "name": name,
            "description": dataset.description,
            "model": dataset.model,
            "credit": dataset.credit,
            "licence": dataset.licence,
            "source": f"https://github.com/{dataset.repository}/tree/{dataset.commit}",
        }
        for name, dataset in _DATASETS.items()
    ]
    return pd.DataFrame(rows).set_index("name", drop=False).rename_axis(None)


def load(name: str) -> pd.DataFrame:
    """A public data set in its model's columns; `attrs["credit"]` says whom to cite.

    The folder named by `BAYES_DCDP_DATA` is looked in first, for `NAME.csv` and then for the
    original files. What is not there is downloaded once, into the user's cache.
    """
    if tidy_name(name) not in _DATASETS:
        raise unknown("data set", name, _DATASETS)
    name = tidy_name(name)
    dataset = _DATASETS[name]
    table = _prepared(name, dataset)
    if table is None:
        table = dataset.build([_original(dataset, file) for file in dataset.checksums])
    table.attrs = {"credit": dataset.credit}
    return table


def _own_files(*names: str) -> list[Path]:
    folder = os.environ.get(_FOLDER)
    files = [Path(os.path.expanduser(folder), name) for name in names] if folder else []
    return [file for file in files if file.is_file()]


def _prepared(name: str, dataset: _Dataset) -> pd.DataFrame | None:
    """From `NAME.csv`: the one original file under that name, or a saved result of `load`."""
    for file in _own_files(f"{name}.csv"):
        if list(dataset.checksums.values()) == [_checksum(file)]:
            return dataset.build([file])
        table = read(file)
        if not set(dataset.columns) <= set(table.columns):
            raise InputError(
                f"{file} is not the data set {name!r}: it has neither the original's checksum nor "
                f"the columns {', '.join(dataset.columns)}. Remove it, or unset {_FOLDER}."
            )
        return table[list(dataset.columns)]
    return None


def _checksum(file: Path) -> str:
    try:
        return hashlib.sha256(file.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def _original(dataset: _Dataset, name: str) -> Path:
    expected = dataset.checksums[name]
    folder = f"{_HOST}/{dataset.repository}/{dataset.commit}/{dataset.directory}"
    for file in _own_files(name, str(Path(dataset.subfolder, name))):
        if _checksum(file) != expected:
            raise InputError(
                f"{file} has the wrong checksum: its SHA-256 should be {expected}. Remove it, or "
                f"replace it with {folder}/{name}, byte for byte."
            )
        return file
    others = [other for other in dataset.checksums if other != name]
    return _download(f"{folder}/{name}", expected, others)


def _download(address: str, checksum: str, others: list[str]) -> Path:
    import pooch

    name, cache = PurePosixPath(address).name, _cache()
    also = f", with {', '.join(others)} from the same place," if others else ""
    by_hand = f"put the file{also} in {cache} or in a folder named by {_FOLDER}"
    # pooch would log each download to standard error, in its own words.
    logger, level = pooch.get_logger(), pooch.get_logger().level
    logger.setLevel(logging.WARNING)
    try:
        return Path(pooch.retrieve(address, f"sha256:{checksum}", fname=name, path=cache))
    except OSError as error:  # Those of requests are among them.
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the server answered {status}" if status else type(error).__name__
        raise InputError(
            f"Cannot download {address} ({cause}). If this computer is offline, fetch it "
            f"elsewhere and {by_hand}."
        ) from None
    except ValueError:
        raise InputError(
            f"What came from {address} has the wrong checksum and was thrown away: its SHA-256 "
            f"should be {checksum}. A proxy or a login page may have answered. Try again, or "
            f"{by_hand}."
        ) from None
    finally:
        logger.setLevel(level)


def _cache() -> Path:
    import platformdirs

    folder = platformdirs.user_cache_path("bayes_dcdp") / "datasets"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:  # A read-only home.
        return Path(tempfile.mkdtemp(prefix="bayes_dcdp-"))
    return folder


_ENTRIES_PER_BUS = (36, 60, 81, 128)  # In groups 1 to 4.
_MILES_PER_BIN = 5000


def _buses(files: Sequence[Path]) -> pd.DataFrame:
    buses = [
        _bus(group, entries)
        for group, (file, length) in enumerate(zip(files, _ENTRIES_PER_BUS), start=1)
        for entries in np.loadtxt(file, dtype=np.int64).reshape(-1, length)
    ]
    return pd.concat(buses, ignore_index=True)


def _bus(group: int, entries: np.ndarray) -> pd.DataFrame:
    """From 11 header entries and then monthly readings of an odometer that is never reset."""
    odometer = entries[11:]
    replaced_at = np.array([reading for reading in entries[[5, 8]] if reading > 0], dtype=np.int64)
    engine = np.searchsorted(replaced_at, odometer, side="right")
    mileage = odometer - np.r_[0, replaced_at][engine]
    state = np.maximum(mileage - 1, 0) // _MILES_PER_BIN  # A boundary belongs to the lower bin.
    new_engine = np.diff(engine) > 0
    # Rounding up after a replacement is what gives the counts behind Rust's Table IX.
    usage = np.where(new_engine, np.ceil(mileage[1:] / _MILES_PER_BIN), np.diff(state))
    return pd.DataFrame(
        {
            "group": group,
            "id": entries[0],
            "period": np.arange(len(odometer)),
            "mileage": mileage,
            "state": state,
            "usage": np.r_[np.nan, usage],
            "replace": np.r_[new_engine, False].astype(np.int64),
        }
    )


def _men(files: Sequence[Path]) -> pd.DataFrame:
    return read(
        files[0],
        columns={"Identifier": "id", "Experience_School": "schooling"},
        codes={"choice": {1: "school", 2: "home", 3: "white", 4: "blue", 5: "military"}},
    )


def _counties(files: Sequence[Path]) -> pd.DataFrame:
    names = {"market": "id", "pop": "size"}
    for number, firm in enumerate(_CLUBS, start=1):
        names |= {f"active{number}": firm, f"lactive{number}": f"{firm}_before"}
    return read(files[0], columns=names)[list(_COUNTY_COLUMNS)]


_CLUBS = ("sams", "costco", "bjs")
_COUNTY_COLUMNS = ("id", "year", "size", *_CLUBS, *(f"{firm}_before" for firm in _CLUBS))
_DATASETS = {
    "rust_buses": _Dataset(
        description="Monthly mileage and engine replacements of 104 buses, in groups 1 to 4",
        model="replacement",
        credit=(
            "Rust, J. (1987). Optimal replacement of GMC bus engines: an empirical model of Harold "
            "Zurcher. Econometrica 55(5), 999–1033. Files from OpenSourceEconomics/zurcher-data."
        ),
        repository="OpenSourceEconomics/zurcher-data",
        commit="d39eb4d6da1cbdcadf7e5594672bb8495e3394b0",
        directory="data/original_data",
        checksums={
            "g870.asc": "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042",
            "rt50.asc": "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a",
            "t8h203.asc": "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684",
            "a530875.asc": "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab",
        },
        build=_buses,
        columns=("group", "id", "period", "mileage", "state", "usage", "replace"),
        subfolder="rust_raw",
    ),
    "keane_wolpin_1997": _Dataset(
        description="Schooling, occupations and wages of 1,373 young men, yearly to age 26",
        model="careers",
        credit=(
            "US Bureau of Labor Statistics, NLSY79, as prepared by Keane, M. and K. Wolpin (1997). "
            "The career decisions of young men. Journal of Political Economy 105(3), 473–522. "
            "File from OpenSourceEconomics/respy."
        ),
        repository="OpenSourceEconomics/respy",
        commit="91e8a193fb7d5cf7212c15e50ae43f810bb9b1eb",
        directory="respy/tests/resources",
        checksums={
            "kw_97_data.csv": "20abcedcb65f310b248d85e2437dd1cc5c3c3a3f6e8d95b10626fbb45cb3d94a",
        },
        build=_men,
        columns=("id", "age", "schooling", "choice", "wage"),
    ),
    "wholesale_clubs": _Dataset(
        description="Where three wholesale clubs had stores, in 1,610 counties from 2010 to 2021",
        model="entry",
        credit=(
            "Dearing, A. and J. Blevins. Efficient and convergent sequential pseudo-likelihood "
            "estimation of dynamic discrete games. Anonymised sample from jrblevin/epl-replication."
        ),
        repository="jrblevin/epl-replication",
        commit="ab20cf057c991fbaf5759f46f0caeaba33b4d0a8",
        directory="application",
        checksums={
            "clubstore_county.csv": (
                "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29"
            ),
        },
        build=_counties,
        columns=_COUNTY_COLUMNS,
        licence="BSD 3-clause",
    ),
}
