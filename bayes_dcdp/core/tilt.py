"""A term that takes the bias out of an approximate likelihood's score."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_dcdp.core.parameters import Arrays, Parameters, Tensor, Tensors


@dataclass(frozen=True)
class Tilt:
    """−slope · (θ − centre), levelled off at ±bound so that far away it cannot outweigh the data."""

    slope: np.ndarray  # Over every element of the problem's parameters, in order.
    centre: np.ndarray
    bound: np.ndarray

    def __call__(self, parameters: Parameters, params: Tensors) -> Tensor:
        import pytensor.tensor as pt

        elements = pt.concatenate([pt.atleast_1d(params[name]) for name in parameters])
        return -self.bound * pt.tanh((elements - self.centre) @ self.slope / self.bound)

    def to_arrays(self) -> Arrays:
        return {f"tilt_{name}": array for name, array in vars(self).items()}

    @classmethod
    def stored_in(cls, arrays: Mapping[str, np.ndarray]) -> "Tilt | None":
        parts = {name[5:]: array for name, array in arrays.items() if name.startswith("tilt_")}
        return cls(**parts) if parts else None
