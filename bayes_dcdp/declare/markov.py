"""`Markov`: a state that follows a chain with a given or an estimated matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_dcdp.core.parameters import Tensor, Tensors
from bayes_dcdp.data.arguments import check_count, check_has_order, plain
from bayes_dcdp.declare.added import Added
from bayes_dcdp.declare.ordering import matrix_in_order
from bayes_dcdp.declare.process import Process
from bayes_dcdp.errors import InputError

MAX_ESTIMATED_POINTS = 50


@dataclass(frozen=True)
class Markov(Process):
    """A state that follows a Markov chain of its own.

    Attributes:
        values: Every value it can take: numbers, or names such as `"boom"`.
        matrix: P(next value | this value), with this period's values as rows. Without it each
            row is a parameter, such as `demand_from_2`, estimated jointly with the rest.
        start: Its value in the first period, for data without its column. `"stationary"` draws it
            from the chain's long-run distribution, and `"estimated"` from the parameter `NAME_start`.
        hidden: The analyst sees it in a person's first row at most.
        binned: The column is continuous, and each cell counts as the nearest of the values.
        market: A column that says which people share its moves, so that each counts once.
    """

    matrix: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        count = len(self.values)
        if self.matrix is None:
            check_count("The number of an estimated chain's values", count, 2, MAX_ESTIMATED_POINTS)
            return
        object.__setattr__(self, "matrix", plain(self._checked_matrix()))
        is_stationary = self.start == "stationary" and self.starts_at_random
        if is_stationary and np.linalg.matrix_rank(np.eye(count) - self.matrix) < count - 1:
            raise InputError(
                "The chain has several stationary distributions, as some of its values never "
                "lead to the others. Give a value as its start, or start='estimated'."
            )

    def _checked_values(self) -> tuple[Any, ...]:
        check_has_order("A chain's values", self.values)
        names = plain(self.values)
        if not (isinstance(names, tuple) and names and all(isinstance(n, str) for n in names)):
            return super()._checked_values()
        if len(set(names)) < len(names) or not all(name and name == name.strip() for name in names):
            raise InputError(
                f"Names must be distinct, with no blank at either end, unlike {names}."
            )
        return names

    def _checked_matrix(self) -> np.ndarray:
        count, given = len(self.values), matrix_in_order("The matrix", self.matrix, self.values)
        try:
            matrix = np.array(plain(np.asarray(given)), dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The matrix must be {count} rows of {count} numbers.") from None
        if matrix.shape != (count, count):
            raise InputError(f"Expected a {count} by {count} matrix and found {matrix.shape}.")
        for value, row in zip(self.values, matrix):
            if not ((row >= 0).all() and abs(row.sum() - 1) < 1e-6):
                raise InputError(
                    f"The matrix's row for {value} is {row.round(4).tolist()}, summing to "
                    f"{row.sum():.6g}. Each row must be non-negative and sum to 1."
                )
        return matrix / matrix.sum(axis=1, keepdims=True)

    @property
    def support(self) -> np.ndarray:
        return super().support if self.matrix is None else np.array(self.matrix) > 0

    def parameters(self, name: str) -> dict[str, Added]:
        rows = {
            f"{name}_from_{label}": Added(self._probabilities(f"Where {name} goes from {label}"))
            for label in (self.labels if self.matrix is None else ())
        }
        return rows | super().parameters(name)

    def transitions(self, name: str, params: Tensors) -> Tensor:
        import pytensor.tensor as pt

        if self.matrix is not None:
            return pt.constant(np.array(self.matrix))
        return pt.stack([params[f"{name}_from_{label}"] for label in self.labels])
