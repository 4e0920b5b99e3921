"""Priors written as text, such as "Beta(8, 2)", or given as PyMC or PreliZ distributions."""

import ast
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bayes_dcdp.errors import InputError, unknown

INF = math.inf
_UNREADABLE = (SyntaxError, TypeError, ValueError, OverflowError, RecursionError, MemoryError)
# PyMC's name, its arguments in order, and its support.
_FAMILIES: dict[str, tuple[tuple[str, ...], tuple[float, float]]] = {
    "Normal": (("mu", "sigma"), (-INF, INF)),
    "StudentT": (("nu", "mu", "sigma"), (-INF, INF)),
    "Laplace": (("mu", "b"), (-INF, INF)),
    "TruncatedNormal": (("mu", "sigma", "lower", "upper"), (-INF, INF)),
    "Uniform": (("lower", "upper"), (-INF, INF)),
    "HalfNormal": (("sigma",), (0, INF)),
    "LogNormal": (("mu", "sigma"), (0, INF)),
    "Exponential": (("lam",), (0, INF)),
    "Gamma": (("alpha", "beta"), (0, INF)),
    "InverseGamma": (("alpha", "beta"), (0, INF)),
    "Beta": (("alpha", "beta"), (0, 1)),
    "LogitNormal": (("mu", "sigma"), (0, 1)),
    "Dirichlet": ((), (0, 1)),
}
_SUPPORTS = {"simplex": (0.0, 1.0), "circular": (-math.pi, math.pi)}  # By PyMC's transform.


class Prior(ABC):
    """A density for one or more numbers on their natural scale."""

    text: str  # Two different priors never have the same.
    support: tuple[float, float] = (-INF, INF)
    joint: bool = False  # Otherwise it applies to each number independently.
    simplex: bool = False
    normal: tuple[float, float] | None = None

    def supports(self, size: int) -> list[tuple[float, float]]:
        return [self.support] * size

    @abstractmethod
    def logp(self, values: Any) -> Any:
        """The scalar log density of a symbolic vector."""

    @abstractmethod
    def draw(self, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
        """`count` draws of `size` numbers."""


class _PymcPrior(Prior):
    @abstractmethod
    def dist(self, size: int) -> Any: ...

    def logp(self, values: Any) -> Any:
        import pymc as pm

        return pm.logp(self.dist(values.type.shape[0]), values).sum()

    def draw(self, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
        import pymc as pm
        from pymc.distributions.shape_utils import change_dist_size

        dist = self.dist(size)
        many = change_dist_size(dist, (count,) if dist.ndim else (count, size), expand=True)
        try:
            return np.asarray(pm.draw(many, random_seed=rng, mode="FAST_COMPILE"), dtype=float)
        except (NotImplementedError, ValueError) as error:
            raise InputError(
                f"The prior {self.text} cannot be drawn from ({str(error).splitlines()[0]}). "
                "Give a proper distribution, with positive scales."
            ) from None


class TextPrior(_PymcPrior):
    """Parsed, never executed."""

    def __init__(self, text: str) -> None:
        try:
            call = ast.parse(text.strip(), mode="eval").body
            if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
                raise SyntaxError
            numbers = [float(ast.literal_eval(arg)) for arg in call.args]
            named = {str(k.arg): float(ast.literal_eval(k.value)) for k in call.keywords}
        except _UNREADABLE:
            raise InputError(
                f"Cannot read the prior {text!r}. Write a family and numbers, as in 'Beta(8, 2)'."
            ) from None
        families = {name.lower(): name for name in _FAMILIES}
        if call.func.id.lower() not in families:
            raise unknown("prior family", call.func.id, _FAMILIES)
        self.family = families[call.func.id.lower()]
        names, support = _FAMILIES[self.family]
        self.joint = self.simplex = self.family == "Dirichlet"
        if self.joint:
            names = tuple(f"a{i}" for i in range(max(len(numbers), 1)))
        given = dict(zip(names, numbers)) | named
        if len(numbers) + len(named) != len(names) or set(given) != set(names):
            raise InputError(f"The prior {text!r} needs {self.family}({', '.join(names)}).")
        self.arguments = {name: given[name] for name in names}
        self.support = (given.get("lower", support[0]), given.get("upper", support[1]))
        scales = [v for k, v in given.items() if k not in ("mu", "lower", "upper")]
        finite = all(map(math.isfinite, given.values()))
        if not finite or min(scales, default=1) <= 0 or self.support[0] >= self.support[1]:
            raise InputError(
                f"The prior {text!r} is impossible: scales and shapes must be positive and "
                "finite, and lower below upper."
            )
        exact = (repr(float(value)).removesuffix(".0") for value in self.arguments.values())
        self.text = f"{self.family}({', '.join(exact)})"
        if self.family == "Normal":
            self.normal = (given["mu"], given["sigma"])

    def dist(self, size: int) -> Any:
        import pymc as pm

        if self.joint:
            if len(self.arguments) not in (1, size):
                raise InputError(f"The prior {self.text} needs one number or {size}.")
            return pm.Dirichlet.dist(np.ones(size) * list(self.arguments.values()))
        arguments = {name: np.float64(value) for name, value in self.arguments.items()}
        return getattr(pm, self.family).dist(**arguments)


def _is_random(variable: Any) -> bool:
    op = variable.owner and variable.owner.op
    return hasattr(op, "dist_params") or hasattr(op, "extended_signature")


class _GivenPrior(_PymcPrior):
    """What `pm.Beta.dist(8, 2)` returns."""

    def __init__(self, variable: Any) -> None:
        from pymc.distributions.transforms import _default_transform
        from pytensor.graph.traversal import ancestors

        from bayes_dcdp.ops.digest import digest
        from bayes_dcdp.ops.evaluate import evaluate

        self.variable, self.joint = variable, variable.ndim > 0
        op, inputs = variable.owner.op, variable.owner.inputs
        if not _is_random(variable):
            raise InputError("A PyMC prior must be a distribution, as in pm.Beta.dist(8, 2).")
        if not variable.dtype.startswith("float"):
            raise InputError("A prior must be a continuous distribution.")
        tensors = [x for x in inputs if hasattr(x, "dtype")]
        arguments = [x for x in tensors if not any(map(_is_random, ancestors([x])))]
        # Mixtures and the like take distributions as arguments; the plain families may not.
        if not hasattr(op, "inner_outputs") and len(arguments) < len(tensors):
            raise InputError(
                "A prior's arguments must be numbers. For a hierarchical prior, put model.logp "
                "in a PyMC model of your own."
            )
        values = [value.squeeze() for value in evaluate(*arguments) if value.size]
        shown = ", ".join(np.array2string(value, precision=6, threshold=8) for value in values)
        family = getattr(op, "name", None) or type(op).__name__
        self.text = f"PyMC {family}({shown}) (#{digest([variable])[:8]})"
        transform = _default_transform(op, variable)
        kind = getattr(transform, "name", None)
        self.simplex = kind == "simplex"
        if kind in _SUPPORTS:
            self.support = _SUPPORTS[kind]
        elif kind:
            ends = evaluate(*(transform.backward(np.float64(x), *inputs) for x in (-INF, INF)))
            lower, upper = np.sort(np.reshape(ends, (2, -1)), axis=0)
            if np.ptp(np.nan_to_num([lower, upper]), axis=1).any():
                raise InputError("Give elements with different bounds a prior each.")
            self.support = (float(lower[0]), float(upper[0]))

    def dist(self, size: int) -> Any:
        if self.joint and self.variable.type.shape != (size,):
            shape = self.variable.type.shape
            raise InputError(f"The prior {self.text} has shape {shape}; expected ({size},) or ().")
        return self.variable


def as_prior(given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    if isinstance(given, str):
        return TextPrior(given)
    if hasattr(given, "to_pymc"):
        given = given.to_pymc()
    if getattr(given, "owner", None) is None:
        raise InputError(
            f"{given!r} is not a prior. Write 'Beta(8, 2)' or pm.Beta.dist(8, 2); "
            "to hold a parameter at a value, use `fixed`."
        )
    return _GivenPrior(given)
