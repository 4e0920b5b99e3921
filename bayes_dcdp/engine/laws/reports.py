"""Misclassification: the probability of each report, given the true choice."""

import inspect

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.declare import namespace
from bayes_dcdp.declare.declaration import Declaration
from bayes_dcdp.declare.namespace import Namespace
from bayes_dcdp.engine.functions import tensor
from bayes_dcdp.engine.laws.sites import Sites
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.errors import InputError


class Reports:
    """The matrices at some places. `site` says which applies at each."""

    def __init__(self, model: Declaration, columns: Columns) -> None:
        self._model = model
        self._sites = Sites(model, self._entries, columns)
        self.site = self._sites.of_place

    def _entries(self, x: Namespace, p: Namespace) -> list[TensorVariable]:
        """The matrix, row after row."""
        count, rule = len(self._model.choices), self._model.misclassification
        if rule is True:
            rate = p.misclassification
            return [1 - rate if same else rate / (count - 1) for same in np.eye(count).ravel()]
        takes_x = callable(rule) and len(inspect.signature(rule).parameters) == 2
        rows = namespace.call("misclassification", rule, *([x, p] if takes_x else [p]))
        if isinstance(rows, TensorVariable) and rows.ndim == 2 and None in rows.type.shape:
            rows = pt.specify_shape(rows, (count, count))
        try:
            entries = [list(row) for row in rows]
        except (TypeError, ValueError):
            entries = []
        if [len(row) for row in entries] != [count] * count:
            raise InputError(f"misclassification must give a {count} by {count} matrix.")
        return [tensor("misclassification", entry) for row in entries for entry in row]

    def matrices(self, params: Tensors) -> TensorVariable:
        """[sites, true choices, reported choices]."""
        sites, count = len(self._sites), len(self._model.choices)
        entries = [entry + np.zeros(sites) for entry in self._sites.evaluate(params)]
        return pt.stack(entries, axis=1).reshape((sites, count, count))


def check_matrices(matrices: np.ndarray) -> None:
    if (matrices < 0).any() or not np.allclose(matrices.sum(axis=-1), 1):
        raise InputError("Each row of the misclassification matrix must sum to 1.")
