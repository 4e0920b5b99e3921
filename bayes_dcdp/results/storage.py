"""Fits as netCDF. A file holds numbers and JSON only, so loading it never runs code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp import models
from bayes_dcdp.core.base import Model
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.provenance import portable
from bayes_dcdp.runtime.files import atomically

FORMAT_VERSION = 2


def data_to_dataset(data: pd.DataFrame) -> xr.Dataset:
    """Columns are stored by position, because netCDF does not allow every name."""
    variables = {}
    for i, (name, column) in enumerate(data.items()):
        numeric = pd.api.types.is_numeric_dtype(column)
        values = column.to_numpy() if numeric else np.array(column.fillna(""), dtype=str)
        variables[f"column{i}"] = ("row", values, {"name": name})
    return xr.Dataset(variables)


def dataset_to_data(dataset: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    columns = (dataset[f"column{i}"] for i in range(len(dataset.data_vars)))
    data = pd.DataFrame({column.attrs["name"]: column.to_numpy() for column in columns})
    return data.mask(data.astype(object) == "")


def arrays_to_dataset(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({k: ([f"{k}_{i}" for i in range(np.ndim(a))], a) for k, a in arrays.items()})


def approximation_in(tree: xr.DataTree) -> dict[str, np.ndarray]:
    stored = tree["approximation"].data_vars if "approximation" in tree else {}
    return {str(name): array.to_numpy() for name, array in stored.items()}


def is_built_in(model: Model) -> bool:
    return model.name in models.BUILT_IN and type(model) is models.by_name(model.name)


def write(tree: xr.DataTree, record: dict[str, Any], path: Path) -> None:
    tree = tree.drop_nodes("posterior_predictive", errors="ignore")  # Made again on request.
    tree.attrs = {
        "bayes_dcdp_format": FORMAT_VERSION,
        "bayes_dcdp_record": json.dumps(portable(record)),
    }
    with atomically(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read(file: Path) -> tuple[xr.DataTree, dict[str, Any]]:
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as opened:
            tree = opened.load()
        version = int(tree.attrs.pop("bayes_dcdp_format"))
        record: dict[str, Any] = json.loads(tree.attrs.pop("bayes_dcdp_record"))
    except (OSError, KeyError, ValueError):
        raise InputError(f"{file} is not a fit that bayes_dcdp saved, or is damaged.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format {version} and this release reads up to {FORMAT_VERSION}. "
            "Upgrade bayes_dcdp."
        )
    return tree, record
