"""The numbers that define a stand-in likelihood, as a record that fits and checkpoints store."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from bayes_dcdp.core.parameters import Arrays
from bayes_dcdp.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Approximation:
    """A model subclasses it with a field for each array; one that is None is not stored.

    When the fields change their meaning, raise `VERSION` and extend `upgraded`. Arrays that were
    stored without a version are of version 1.
    """

    VERSION: ClassVar[int] = 1

    def to_arrays(self) -> Arrays:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
        return arrays | {"version": np.array(self.VERSION)}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, np.ndarray]) -> Self:
        arrays = dict(stored)
        version = int(arrays.pop("version", 1))
        if version > cls.VERSION:
            raise InputError(
                f"This fit's approximation has version {version} and this release reads up to "
                f"{cls.VERSION}. Upgrade bayes_dcdp."
            )
        return cls(**cls.upgraded(arrays, version))

    @classmethod
    def upgraded(cls, arrays: Arrays, version: int) -> Arrays:
        """Today's fields, from the arrays that were stored with that version."""
        return arrays
