"""What a model says about its parameters, and checking values against it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_dcdp.core.priors import Prior, as_prior
from bayes_dcdp.data.arguments import check_has_order, is_finite_number, make_plain
from bayes_dcdp.errors import InputError, unknown

if TYPE_CHECKING:  # PyTensor is slow to import, and declaring a model does not need it.
    from pytensor.tensor import TensorVariable

type Tensor = TensorVariable
Values = dict[str, np.ndarray]  # The parameters by name, as numbers.
Tensors = Mapping[str, Tensor]  # The same, as symbols.
# Functions of the parameters that are reported beside them, with their labels.
Derived = dict[str, tuple[Sequence[str], Tensor]]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Unit:
    """A unit of measurement whose size is a function of the scalar parameter `of`.

    value = origin + size(of) × (measured − origin)
    """

    of: str
    size: Callable[[Any], Any]  # It must take arrays and tensors.
    origin: float = 0.0

    def natural(self, measured: Any, of: Any) -> Any:
        return self.origin + self.size(of) * (measured - self.origin)

    def measured(self, natural: Any, of: Any) -> Any:
        return self.origin + (natural - self.origin) / self.size(of)


@dataclass(frozen=True)
class Parameter:
    """A scalar, or a vector if it has labels.

    Attributes:
        prior: The default prior, or one for each label. A Dirichlet makes the vector a simplex.
        labels: Names of a vector's elements.
        lower: The least possible value; by default the prior's.
        upper: The greatest possible value; by default the prior's.
        by_type: Takes one value for each unobserved type.
        ordered: The elements increase.
        start: Where searches begin; by default a normal prior's mean or mid-range.
        weak: Whether, or at which labels, the data are expected to say little. The sampler
            follows the ridge that the other parameters trace as these move.
        trades_with: Another parameter's element and a weight. The one weak element here, plus
            that weight times the other, is then the weak direction. It suits a ridge shaped like
            an L, along which each of the two moves in turn.
        neutral: A time preference. It is weak, and the other default priors are scaled so that
            they do not decide it. By default true of `discount` and `present_bias`.
        widen: Whether a normal default prior may be so scaled.
        centring: For an intercept, by label ("" for a scalar): the slopes that go with it, by
            element, and their covariates' means. A normal default prior is then that of the
            intercept plus Σ mean × slope, which does not depend on the covariates' origins.
        units: By label ("" for a scalar), a unit that keeps pace with another parameter. A normal
            default prior is then that of the value in this unit, and says nothing of the other.
        description: Shown by `describe`.
    """

    prior: Any = "Normal(0, 5)"
    _: KW_ONLY
    labels: Sequence[str] = ()
    lower: float | None = None
    upper: float | None = None
    by_type: bool = False
    ordered: bool = False
    start: Any = None
    weak: bool | Sequence[str] = False
    trades_with: tuple[str, float] | None = None
    neutral: bool | None = None
    widen: bool = True
    centring: Mapping[str, Mapping[str, float]] | None = None
    units: Mapping[str, Unit] | None = None
    description: str = ""

    def __post_init__(self) -> None:
        check_has_order("labels", self.labels)
        object.__setattr__(self, "labels", tuple(map(str, self.labels)))
        if isinstance(self.start, Mapping | pd.Series):
            object.__setattr__(self, "start", dict(self.start))
        if isinstance(self.prior, Mapping | pd.Series):
            by_label = {str(label): prior for label, prior in self.prior.items()}
            object.__setattr__(self, "labels", self.labels or tuple(by_label))
            if set(by_label) != set(self.labels):
                raise InputError(f"Expected priors for {self.labels} and found {tuple(by_label)}.")
            object.__setattr__(self, "prior", [by_label[label] for label in self.labels])
        make_plain(self, "prior", "lower", "upper", "start", "weak", "trades_with")
        if len(set(self.labels)) < len(self.labels) or "" in self.labels:
            raise InputError(f"Labels must be distinct and not empty, unlike {self.labels}.")
        for bound in (self.lower, self.upper):
            if not (is_finite_number(bound) or bound in (None, -math.inf, math.inf)):
                raise InputError(f"lower and upper must each be one number, not {bound!r}.")
        if isinstance(self.prior, list | tuple) and len(self.prior) != self.size:
            raise InputError(f"Expected {self.size} priors and found {len(self.prior)}.")
        for label in () if isinstance(self.weak, bool) else self.weak:
            if label not in self.labels:
                raise unknown("weak label", label, self.labels)
        if any(lower >= upper for lower, upper in self.bounds):
            raise InputError(f"The prior {self.prior} has no mass between lower and upper.")

    @property
    def size(self) -> int:
        return max(len(self.labels), 1)

    @property
    def priors(self) -> list[Prior]:
        if isinstance(self.prior, list | tuple):
            return [as_prior(prior) for prior in self.prior]
        return [as_prior(self.prior)] * self.size

    @property
    def simplex(self) -> bool:
        return self.priors[0].simplex

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [
            (
                prior.support[0] if self.lower is None else self.lower,
                prior.support[1] if self.upper is None else self.upper,
            )
            for prior in self.priors
        ]

    def elements(self, name: str) -> list[str]:
        return element_names(name, self.labels)


Parameters = Mapping[str, Parameter]


def discount_parameter(period_years: float | None) -> Parameter:
    """The default discount factor, for periods of this many years, or of one if that is unknown.

    A year's has the prior Beta(8, 2). Its power `period_years` is close to Beta(8 / years, 2),
    since in both the discount rate is nearly a gamma variable of shape 2.
    """
    prior = f"Beta({8 / (period_years or 1):.4g}, 2)"
    return Parameter(prior, neutral=True, description="Discount factor per period")


DISCOUNT = discount_parameter(1)
PRESENT_BIAS = Parameter(
    "Beta(2, 1.5)", neutral=True, description="Further discount on all of the future; 1 is no bias"
)
NAIVETY = Parameter(
    "Beta(2, 2)", description="0 if she foresees her future bias, 1 if she expects none"
)


def slope_prior(scale: float, covariate: pd.Series) -> str:
    """A normal prior under which one s.d. of the covariate has an effect of about `scale`."""
    spread = covariate.std(ddof=0) if covariate.nunique() > 1 else abs(covariate.iloc[0]) or 1
    return f"Normal(0, {scale / spread:.4g})"


def check_names(parameters: Parameters) -> None:
    """Refuse, before any work is done, the names that results could not hold."""
    dimensions = [f"{name}_label" for name, parameter in parameters.items() if parameter.labels]
    taken = {"chain", "draw", "sample", ".", *dimensions}
    for name in parameters:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"A parameter's name must be printable text, not {name!r}.")
        if name in taken or set(name) & set("/[]"):
            raise InputError(
                f"A parameter cannot be called {name!r}: the stored draws use chain, draw, sample "
                "and NAME_label, netCDF uses '/', and elements use brackets. Choose another name."
            )


def element_names(name: str, labels: Sequence[str]) -> list[str]:
    return [f"{name}[{label}]" for label in labels] or [name]


def elements_of(parameters: Parameters) -> list[str]:
    return [element for name, item in parameters.items() for element in item.elements(name)]


def units_of(parameters: Parameters) -> dict[str, Unit]:
    """By element, for those that have one."""
    return {
        element: parameter.units[label]
        for name, parameter in parameters.items()
        for label, element in zip(parameter.labels or [""], parameter.elements(name))
        if parameter.units and label in parameter.units
    }


def shapes_of(parameters: Parameters) -> dict[str, tuple[int, ...]]:
    return {name: (p.size,) if p.labels else () for name, p in parameters.items()}


def by_element(parameters: Parameters, given: Mapping[str, Any], strict: bool) -> dict[str, float]:
    """Checked numbers by element name. Vectors may be sequences, or mappings by label.

    Unless `strict`, labels that these data do not use are passed over.
    """
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"Expected parameter values by name and found {type(given).__name__}.")
    for table in (given, *(value for _, value in given.items())):
        if isinstance(table, pd.Series) and not table.index.is_unique:
            raise InputError(
                f"{table.index[table.index.duplicated()][0]!r} has two values. Keep one."
            )
    bounds = {
        element: bound
        for name, parameter in parameters.items()
        for element, bound in zip(parameter.elements(name), parameter.bounds)
    }
    unchecked: dict[str, Any] = {}
    for key, value in sorted(given.items(), key=lambda item: "[" in str(item[0])):
        if key in bounds:
            unchecked[key] = value
        elif key not in parameters:
            raise unknown("parameter", key, [*parameters, *(e for e in bounds if "[" in e)])
        elif isinstance(value, Mapping | pd.Series):
            for label, number in value.items():
                if f"{key}[{label}]" in bounds:
                    unchecked[f"{key}[{label}]"] = number
                elif strict or not set(map(str, value.keys())) & set(parameters[key].labels):
                    raise unknown(f"label of {key}", label, parameters[key].labels)
        elif np.shape(value) in ((), (parameters[key].size,)):
            elements = parameters[key].elements(key)
            unchecked.update(zip(elements, np.resize(value, len(elements))))
        else:
            raise _wrong_shape(key, parameters[key], np.shape(value))
    return {name: _checked(name, value, *bounds[name]) for name, value in unchecked.items()}


def _wrong_shape(name: str, parameter: Parameter, shape: tuple[int | None, ...]) -> InputError:
    labels = ", ".join(parameter.labels)
    expected = f"({parameter.size},), for {labels}," if labels else "()"
    return InputError(f"Parameter {name!r} should have shape {expected} but has shape {shape}.")


def _checked(name: str, value: Any, lower: float, upper: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Parameter {name!r} must be one number, not {value!r}.") from None
    if not (lower <= number <= upper and math.isfinite(number)):
        raise InputError(
            f"Parameter {name!r} must be finite and from {lower:g} to {upper:g}, not {number:g}."
        )
    return number


def check_simplex(name: str, values: Any) -> None:
    if abs(np.sum(values) - 1) > 1e-6:
        raise InputError(f"The elements of {name!r} must sum to 1, not {np.sum(values):.7g}.")


def as_values(parameters: Parameters, given: Mapping[str, Any]) -> Values:
    """A complete, checked set of values."""
    numbers = by_element(parameters, given, strict=False)
    values = {}
    for name, parameter in parameters.items():
        if absent := [element for element in parameter.elements(name) if element not in numbers]:
            raise InputError(f"No value was given for {', '.join(absent)}.")
        vector = np.array([numbers[element] for element in parameter.elements(name)])
        if parameter.simplex:
            check_simplex(name, vector)
        values[name] = vector if parameter.labels else vector.reshape(())
    return values


def as_tensors(parameters: Parameters, given: Mapping[str, Any]) -> dict[str, Tensor]:
    """Like `as_values`, where any parameter or element may be symbolic."""
    import pytensor.tensor as pt

    numeric: dict[str, Any] = {}
    symbolic: dict[str, Any] = {}
    for key, value in given.items():
        if isinstance(value, Mapping):
            items = [(f"{key}[{label}]", item) for label, item in value.items()]
        elif isinstance(value, list | tuple) and any(hasattr(item, "owner") for item in value):
            items = [(key, pt.stack(value))]
        else:
            items = [(key, value)]
        for name, item in items:
            (symbolic if hasattr(item, "owner") else numeric)[name] = item
    numbers = by_element(parameters, numeric, strict=False)
    tensors = {}
    for name, parameter in parameters.items():
        elements = parameter.elements(name)
        shape = (parameter.size,) if parameter.labels else ()
        if name in symbolic:
            tensor = pt.as_tensor_variable(symbolic.pop(name)).astype("float64")
            static = tensor.type.shape
            if len(static) != len(shape) or (static != shape and None not in static):
                raise _wrong_shape(name, parameter, static)
            tensor = pt.specify_shape(tensor, shape)
        elif absent := [e for e in elements if e not in numbers and e not in symbolic]:
            raise InputError(f"No value was given for {', '.join(absent)}.")
        else:
            tensor = pt.constant(np.reshape([numbers.get(e, 0.0) for e in elements], shape))
        for position, element in enumerate(elements):
            if element in symbolic:
                tensor = tensor[position].set(symbolic.pop(element))
        tensors[name] = tensor
    for name in symbolic:
        raise unknown("parameter", name, parameters)
    return tensors


def labelled(parameters: Parameters, values: Mapping[str, Any]) -> dict[str, Any]:
    """Values as users see them: floats, and Series for vectors."""
    return {
        name: pd.Series(values[name], index=list(parameter.labels), name=name, dtype=float)
        if parameter.labels
        else float(values[name])
        for name, parameter in parameters.items()
    }
