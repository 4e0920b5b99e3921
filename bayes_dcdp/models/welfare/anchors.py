"""Solving a few groups of women, and reading the others' continuation values off them."""

import numpy as np
from scipy import linalg

DEGREE = 4


def _to_unit(values: np.ndarray) -> np.ndarray:
    spread = np.ptp(values)
    return (2 * values - values.min() - values.max()) / spread if spread > 1e-6 else 0 * values


def choose_anchors(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which groups to solve, and every group's weights on them as [groups, anchors].

    `groups` has columns benefit_base, benefit_per_child and schooling. Values are taken to be a
    polynomial in the two-child benefit, schooling and what is left of the benefit per child,
    the last counting double towards the degree. Pivoted QR picks well-spread anchors.
    """
    base, per_child, schooling = groups.T
    benefit, schooling = _to_unit(base + 2 * per_child), _to_unit(schooling)
    line = np.column_stack([np.ones(len(base)), benefit])
    rest = _to_unit(per_child - line @ np.linalg.lstsq(line, per_child)[0])
    powers = [(i, j, k) for i, j, k in np.ndindex((DEGREE + 1,) * 3) if i + j + 2 * k <= DEGREE]
    basis = linalg.orth(
        np.column_stack([benefit**i * schooling**j * rest**k for i, j, k in powers]), 1e-9
    )
    chosen = np.sort(linalg.qr(basis.T, pivoting=True, mode="economic")[2][: basis.shape[1]])
    return chosen, np.linalg.solve(basis[chosen].T, basis.T).T
