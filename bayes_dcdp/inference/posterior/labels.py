"""Draws as labelled arrays for ArviZ, and as one column per element."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_dcdp.core.parameters import element_names


def to_dataset(layout: Mapping[str, Sequence[str]], flat: np.ndarray) -> xr.Dataset:
    """From [chains, draws, elements]."""
    coords = {"chain": np.arange(flat.shape[0]), "draw": np.arange(flat.shape[1])}
    variables: dict[str, tuple] = {}
    start = 0
    for name, labels in layout.items():
        if labels:
            coords[f"{name}_label"] = np.array(labels, dtype=str)
            part = flat[..., start : start + len(labels)]
            variables[name] = (("chain", "draw", f"{name}_label"), part)
        else:
            variables[name] = (("chain", "draw"), flat[..., start])
        start += max(len(labels), 1)
    return xr.Dataset(variables, coords)


def by_element(draws: xr.Dataset | xr.DataTree) -> dict[str, np.ndarray]:
    """[chains, draws] for each element."""
    found: dict[str, np.ndarray] = {}
    for name, variable in draws.data_vars.items():
        labels = variable[variable.dims[2]].to_numpy().tolist() if variable.ndim > 2 else []
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        found.update(zip(element_names(str(name), labels), np.moveaxis(values, 2, 0)))
    return found


def to_frame(draws: xr.Dataset | xr.DataTree) -> pd.DataFrame:
    return pd.DataFrame({name: values.ravel() for name, values in by_element(draws).items()})


def intervals(draws: pd.DataFrame) -> pd.DataFrame:
    """Mean, standard deviation and central 90% interval of each column."""
    columns = {"mean": draws.mean(), "sd": draws.std()}
    return pd.DataFrame(columns | {"q05": draws.quantile(0.05), "q95": draws.quantile(0.95)})
