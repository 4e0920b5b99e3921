"""Fits and estimates as netCDF. A file holds numbers and JSON only, so loading it never runs code.

Whatever describes or names a person goes into a second file, so that the first can be shared. The
first holds the second's SHA-256.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp import models
from bayes_dcdp.core.abilities import approximation_of
from bayes_dcdp.core.base import Model, Problem
from bayes_dcdp.errors import InputError
from bayes_dcdp.inference.posterior.provenance import data_hash, portable, portable_options
from bayes_dcdp.runtime.files import File, not_ours

FORMAT_VERSION = 3
MICRODATA = ".microdata.h5"  # Not .nc, so that copying *.nc shares no data.
_FORMAT, _RECORD, _MICRODATA_HASH = "bayes_dcdp_format", "bayes_dcdp_record", "microdata_sha256"
_DAMAGE = (OSError, KeyError, RuntimeError, ValueError)


def data_to_dataset(data: pd.DataFrame) -> xr.Dataset:
    """Columns are stored by position, because netCDF does not allow every name."""
    variables = {}
    for i, (name, column) in enumerate(data.items()):
        values = column.to_numpy()
        if values.dtype.kind not in "biufM":
            values = pd.Series(values).infer_objects().to_numpy()
        if values.dtype.kind not in "biufM":
            values = column.astype("str").fillna("").str.replace("\0", "").to_numpy(object)
        variables[f"column{i}"] = ("row", values, {"name": str(name)})
    return xr.Dataset(variables)


def dataset_to_data(dataset: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    columns = (dataset[f"column{i}"] for i in range(len(dataset.data_vars)))
    data = pd.DataFrame({column.attrs["name"]: column.to_numpy() for column in columns})
    return data.mask(data.astype(object) == "")


def approximation_in(tree: xr.DataTree) -> dict[str, np.ndarray]:
    stored = tree["approximation"].data_vars if "approximation" in tree else {}
    return {str(name): array.to_numpy() for name, array in stored.items()}


def person_labels(problem: Problem) -> np.ndarray:
    numeric = pd.api.types.is_numeric_dtype(problem.ids)
    return problem.ids.to_numpy() if numeric else np.array(problem.ids, str)


def groups_of(problem: Problem) -> dict[str, xr.Dataset]:
    """What the problem is rebuilt from, given its model."""
    groups = {"constant_data": data_to_dataset(problem.data)}
    if problem.survey_weights is not None:
        weights = {"weight": ("person", problem.survey_weights.to_numpy())}
        groups["weights"] = xr.Dataset(weights, {"person": person_labels(problem)})
    if problem.design is not None:
        groups["design"] = problem.design.to_dataset()
    if approximation := approximation_of(problem):
        axes = {
            name: [f"{name}_{i}" for i in range(np.ndim(a))] for name, a in approximation.items()
        }
        groups["approximation"] = xr.Dataset({n: (axes[n], a) for n, a in approximation.items()})
    return groups


def add_traits(tree: xr.DataTree, problem: Problem) -> None:
    """The user's other columns, which the data's hash does not cover."""
    people = None if problem.traits is None else problem.traits.reset_index(names="id")
    for name, table in {"traits": people, "row_traits": problem.row_traits}.items():
        if table is not None:
            tree[name] = data_to_dataset(table)


def record_of(problem: Problem) -> dict[str, Any]:
    """What every result records of its model and data."""
    model = problem.model
    return {
        "model": model.name,
        "options": portable_options(model),
        "title": model.title,
        "citation": model.citation,
        "period_years": model.period_years,
        "noun": list(model.noun),
        "explains": list(problem.explains),
        "simplexes": [name for name, p in problem.parameters.items() if p.simplex],
        "data_hash": data_hash(problem.data),
        **problem.sampling_columns,
        "design_hash": problem.design and problem.design.fingerprint(),
    }


def is_built_in(model: Model) -> bool:
    return model.name in models.BUILT_IN and type(model) is models.by_name(model.name)


def microdata_beside(path: Path) -> Path:
    return path.with_name(path.name.removesuffix(".nc") + MICRODATA)


def is_ours(path: Path) -> bool:
    """Whether it is a fit, or a fit's microdata."""
    try:
        with xr.open_dataset(path, engine="h5netcdf") as root:
            return _FORMAT in root.attrs
    except _DAMAGE:
        return False


def _split(tree: xr.DataTree) -> tuple[dict[str, xr.Dataset], dict[str, xr.Dataset]]:
    """The groups that can be shared, in which people are numbered from 0, and the microdata."""
    shared, microdata = {}, {}
    for name, node in tree.children.items():
        group = node.to_dataset()
        if name == "posterior_predictive":  # It is made again on request.
            continue
        if name.endswith("log_likelihood") and "person" in group.coords:
            shared[name] = group.assign_coords(person=np.arange(group.sizes["person"]))
            microdata[name] = xr.Dataset(coords={"person": group["person"]})
        elif name.endswith("log_likelihood"):
            shared[name] = group
        elif name == "observed_data" or {"person", "row"} & set(group.dims):
            microdata[name] = group
        else:
            shared[name] = group
    return shared, microdata if "constant_data" in microdata else {}


def _encoded(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> bytes:
    """In memory, because HDF5 brings Python down when a write to the disk fails."""
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {**attributes, _FORMAT: FORMAT_VERSION}
    # Not the view that xarray would return: Python can crash as it collects one in a cycle.
    buffer = BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getvalue()


def files_of(tree: xr.DataTree, record: dict[str, Any], path: Path) -> list[File]:
    """The microdata, if the fit has them, and the fit."""
    shared, microdata = _split(tree)
    attributes = {**tree.attrs, _RECORD: json.dumps(portable(record))}
    if not microdata:
        return [File(path, _encoded(shared, attributes))]
    beside = File(microdata_beside(path), _encoded(microdata, {}), private=True)
    if beside.path.exists() and not is_ours(beside.path):
        raise not_ours(beside.path)
    attributes[_MICRODATA_HASH] = hashlib.sha256(beside.content).hexdigest()
    return [beside, File(path, _encoded(shared, attributes))]


def _loaded(source: Path | BytesIO) -> xr.DataTree:
    times = xr.coders.CFDatetimeCoder(time_unit="us")  # Nanoseconds end in 2262.
    with xr.open_datatree(source, engine="h5netcdf", decode_times=times) as opened:
        return opened.load()


def read(file: Path) -> tuple[xr.DataTree, dict[str, Any]]:
    """The fit in today's format, with whatever microdata the file itself holds."""
    if not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    try:
        tree = _loaded(file)
        version = int(tree.attrs.pop(_FORMAT))
        record: dict[str, Any] = json.loads(tree.attrs.pop(_RECORD))
    except PermissionError:
        raise
    except _DAMAGE:
        raise InputError(f"{file} is not a fit that bayes_dcdp saved, or is damaged.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format {version} and this release reads up to {FORMAT_VERSION}. "
            "Upgrade bayes_dcdp."
        )
    return tree, _upgraded(record) if version < FORMAT_VERSION else record


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no weights, and three sentences of formats 1 and 2 quoted ids."""
    quoted = r"(?<= holds ).*(?=, which (were taken for one id|looks rounded by a spreadsheet))"
    notes = [re.sub(quoted, "ids", note) for note in record["notes"]]
    findings = [
        finding | {"verdict": finding["verdict"].partition(" The least likely are woman ")[0]}
        for finding in record["findings"]
    ]
    return {"weights": None} | record | {"notes": notes, "findings": findings, "upgraded": True}


def add_microdata(tree: xr.DataTree, file: Path) -> None:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
    if hashlib.sha256(content).hexdigest() != tree.attrs.get(_MICRODATA_HASH):
        raise InputError(f"{file} was saved with another fit, or is damaged.")
    for name, node in _loaded(BytesIO(content)).children.items():
        group = node.to_dataset()
        tree[name] = tree[name].to_dataset().assign_coords(group.coords) if name in tree else group
