"""How parameters differ between people: by type, at random, with covariates and by group.

A person's value of a parameter θ is

    link⁻¹( link(θ[her type]) + Σ effect · (covariate − reference) + sd_group · z[her group] + sd · ν )

where ν is standard normal. The link is the identity, or the logarithm or logit if θ is bounded or
lognormal. The draws ν are integrated by Gauss–Hermite quadrature, and the engine treats each pair of
a type and a node as one *class* of people, with the type's share times the node's weight.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_dcdp.core import mixture
from bayes_dcdp.core.frozen import FrozenDict, by_name
from bayes_dcdp.core.parameters import Parameter, Parameters, Tensor, Tensors, slope_prior
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.declare.foreseen import as_text
from bayes_dcdp.declare.parts import Types, as_names
from bayes_dcdp.errors import InputError, unknown

MOST_NODES = 2_000  # Over all the coefficients together.


@dataclass(frozen=True)
class RandomCoefficients:
    """Parameters that each person draws once, and that the analyst does not see.

    Each keeps its name for its median, and adds `NAME_sd`.

    Attributes:
        distributions: `"normal"` or `"lognormal"` by parameter, or just names for normal ones. A
            parameter with bounds, such as `discount`, is normal on its log or logit scale.
        correlated: Whether to add `coefficient_correlation`, for each pair.
        nodes: Of the quadrature, for each coefficient. A fit takes more if it needs them.
    """

    distributions: Mapping[str, str] | Sequence[str]
    _: KW_ONLY
    correlated: bool = False
    nodes: int = 7

    def __post_init__(self) -> None:
        given = self.distributions
        if not isinstance(given, Mapping):
            given = dict.fromkeys(as_names("distributions", given), "normal")
        object.__setattr__(self, "distributions", by_name("distributions", given))
        make_plain(self, "correlated", "nodes")
        check_count("The number of random coefficients", len(given), 1, 6)
        check_count("nodes", self.nodes, 2, 150)
        check_option("correlated", self.correlated, [False, True])
        for distribution in given.values():
            check_option("distribution", distribution, ["normal", "lognormal"])
        if self.nodes ** len(given) > MOST_NODES:
            raise InputError(
                f"The model is too large: {len(given)} random coefficients with {self.nodes} nodes "
                f"each make over {MOST_NODES:,} kinds of people. Use fewer of either."
            )

    def finer(self) -> "RandomCoefficients":
        return replace(self, nodes=self.nodes + max(self.nodes // 2, 2))


@dataclass(frozen=True, kw_only=True)
class Varies:
    """How a parameter differs between people in ways that the analyst sees.

    Attributes:
        covariates: For each column, the reference value at which the parameter is itself. This adds
            `NAME_effect`, with an element for each.
        group: A column, constant for a person, such as her region. This adds `NAME_by_GROUP`, the
            groups' standard scores, and their spread `NAME_GROUP_sd`, so groups are partly pooled.
        levels: Every value of that column.
    """

    covariates: Mapping[str, float] = field(default_factory=dict)
    group: str | None = None
    levels: Sequence[Any] = ()

    def __post_init__(self) -> None:
        references = self.covariates
        if not isinstance(references, Mapping) or not all(
            isinstance(plain(v), int | float) for v in references.values()
        ):
            raise InputError(
                "covariates needs a reference value for each, as in {'education': 12}."
            )
        object.__setattr__(self, "covariates", FrozenDict(references))
        levels = pd.unique(as_text(pd.Series(list(self.levels), dtype=object)))
        object.__setattr__(self, "levels", tuple(levels))
        if (self.group is None) != (not len(levels)) or len(levels) == 1:
            raise InputError(
                "A group needs its column and two levels or more, as in group='region', levels=data['region']."
            )

    def parameters(self, name: str, people: pd.DataFrame | None) -> dict[str, Parameter]:
        """Those that it adds for the parameter of this name."""
        added = {}
        if self.covariates:
            priors = {
                column: "Normal(0, 1)" if people is None else slope_prior(1, people[column])
                for column in self.covariates
            }
            description = f"What covariates add to {name}"
            added[f"{name}_effect"] = Parameter(priors, widen=False, description=description)
        if self.group:
            description = "Standard score of each group"
            added[f"{name}_by_{self.group}"] = Parameter(
                "Normal(0, 1)", labels=self.levels, widen=False, description=description
            )
            added[f"{name}_{self.group}_sd"] = Parameter(
                "HalfNormal(1)", start=0.5, weak=True, description=f"S.d. of {name} over groups"
            )
        return added

    def shifts(self, name: str, params: Tensors, columns: Mapping[str, np.ndarray]) -> list[Tensor]:
        """What each covariate, and the group, adds to the link of that parameter."""
        shifts = [
            params[f"{name}_effect"][i] * (columns[column] - reference)
            for i, (column, reference) in enumerate(self.covariates.items())
        ]
        if self.group:
            by_group = params[f"{name}_{self.group}_sd"] * params[f"{name}_by_{self.group}"]
            shifts.append(by_group[columns[self.group]])
        return shifts


class Heterogeneity:
    """The classes of people, their shares, and each one's parameters.

    Attributes:
        nodes: [nodes, random coefficients] of independent standard normals.
        count: The number of classes. Class c has the type c // nodes, and the node c % nodes.
        groups: By column, the levels of each group.
    """

    def __init__(
        self, types: Types | None, random: RandomCoefficients | None, varies: Mapping[str, Varies]
    ) -> None:
        self._types, self.varies = types, varies
        self.random = dict(random.distributions) if random else {}  # type: ignore[arg-type]
        correlated = self.random if random and random.correlated else {}
        self._pairs = list(itertools.combinations(correlated, 2))
        points, weights = np.polynomial.hermite_e.hermegauss(random.nodes if random else 1)
        corners = list(itertools.product(range(len(points)), repeat=len(self.random)))
        self.nodes = points[np.array(corners, dtype=int)]
        self.node_weights = (weights / weights.sum())[np.array(corners, dtype=int)].prod(axis=1)
        self.count = (types.count if types else 1) * len(self.nodes)
        self.groups: dict[str, Sequence[str]] = {}
        for varying in varies.values():
            column, levels = varying.group, varying.levels
            if column and self.groups.setdefault(column, levels) != levels:
                raise InputError(f"The group {column!r} needs the same levels wherever it is used.")

    @property
    def covariates(self) -> list[str]:
        names = (name for varying in self.varies.values() for name in varying.covariates)
        return list(dict.fromkeys(names))

    @property
    def personal(self) -> list[str]:
        """The parameters that differ between people of one type."""
        return [*self.random, *self.varies]

    def differs(self, name: str, parameter: Parameter) -> bool:
        return parameter.by_type or name in self.personal

    def type_of(self, classes: np.ndarray) -> np.ndarray:
        return classes // len(self.nodes)

    def columns_of(self, name: str) -> list[str]:
        """The traits on which a parameter depends, apart from the class."""
        varying = self.varies.get(name)
        return [*varying.covariates, *filter(None, [varying.group])] if varying else []

    def group_numbers(self, people: pd.DataFrame) -> dict[str, np.ndarray]:
        numbers = {}
        for column, levels in self.groups.items():
            text = as_text(people[column])
            numbers[column] = pd.Index(levels).get_indexer(text)
            for stray in text[numbers[column] < 0][:1]:
                raise unknown(f"level of {column}", stray, levels)
        return numbers

    def parameters(self, people: pd.DataFrame | None = None) -> dict[str, Parameter]:
        """Those that it adds. Given `people`, the priors are free of their covariates' units."""
        added: dict[str, Parameter] = {}
        if self._types:
            added |= mixture.share_parameters(self._types.count, self._types.covariates, people)
        for name in self.random:
            description = f"S.d. of {name} over people"
            added[f"{name}_sd"] = Parameter("HalfNormal(2)", start=0.5, description=description)
        if self._pairs:
            labels = [self._pair_label(*pair) for pair in self._pairs]
            added["coefficient_correlation"] = Parameter(
                "Uniform(-1, 1)", labels=labels, start=0.0, description="Of random coefficients"
            )
        for name, varying in self.varies.items():
            added |= varying.parameters(name, people)
        return added

    @property
    def fixed_effects(self) -> dict[str, float]:
        """By element, the values that turn the groups' partly pooled effects into fixed ones."""
        held = {}
        for name, varying in self.varies.items():
            if varying.group:
                held[f"{name}_{varying.group}_sd"] = 1.0
                held[f"{name}_by_{varying.group}[{varying.levels[0]}]"] = 0.0
        return held

    def _pair_label(self, first: str, second: str) -> str:
        """A correlation is partial on the earlier coefficients, so that any values can hold together."""
        earlier = list(self.random)[: list(self.random).index(first)]
        return f"{first}:{second}" + (f" given {' '.join(earlier)}" if earlier else "")

    def check(self, parameters: Parameters, shared: Sequence[str]) -> None:
        """`shared` are the parameters that must be the same for everyone."""
        for name in self.personal:
            if name not in parameters:
                raise unknown("parameter", name, parameters)
            parameter = parameters[name]
            if name in shared or (parameter.labels and not parameter.by_type):
                raise InputError(
                    f"{name!r} cannot differ between people. Only one that could vary by type can."
                )
            if self.random.get(name) == "lognormal" and len(self.poles(name, parameter)) == 2:
                raise InputError(
                    f"{name!r} has two bounds, which a lognormal would cross. Make it 'normal'."
                )

    def log_shares(self, params: Tensors, covariates: np.ndarray) -> Tensor:
        """[classes, people or 1]."""
        import pytensor.tensor as pt

        by_type = mixture.log_shares(params, covariates) if self._types else pt.zeros((1, 1))
        if not self.random:
            return by_type
        type_index, node = np.divmod(np.arange(self.count), len(self.nodes))
        return by_type[type_index] + np.log(self.node_weights)[node, None]

    def poles(self, name: str, parameter: Parameter) -> list[float]:
        """Where a parameter's link is infinite: at two values for the logit, and one for the log."""
        bounds = [end for end in parameter.bounds[0] if math.isfinite(end)]
        return bounds or ([0.0] if self.random.get(name) == "lognormal" else [])

    def value(
        self, name: str, parameter: Parameter, params: Tensors, columns: Mapping[str, np.ndarray]
    ) -> Tensor:
        """For the people in `columns`, whose `type` is their class."""
        import pytensor.tensor as pt

        value = params[name][self.type_of(columns["type"])] if parameter.by_type else params[name]
        shifts = []
        if name in self.random:
            by_node = params[f"{name}_sd"] * self._draws(name, params)
            shifts.append(by_node[columns["type"] % len(self.nodes)])
        if name in self.varies:
            shifts += self.varies[name].shifts(name, params, columns)
        if not shifts:
            return value
        shift = sum(shifts[1:], shifts[0])
        match self.poles(name, parameter):
            case [lower, upper]:
                raised = (value - lower) * pt.exp(shift)
                return lower + (upper - lower) * raised / (raised + (upper - value))
            case [bound]:
                return bound + (value - bound) * pt.exp(shift)
        return value + shift

    def recentred(
        self, name: str, parameter: Parameter, own: Tensor, old: Tensor, new: Tensor
    ) -> Tensor:
        """People's `own` values, with the same shifts, once the centre moves from `old` to `new`."""
        match self.poles(name, parameter):
            case [lower, upper]:
                own, old, new = ((value - lower) / (upper - value) for value in (own, old, new))
                return upper - (upper - lower) / (1 + own * new / old)
            case [bound]:
                return bound + (own - bound) * (new - bound) / (old - bound)
        return own + (new - old)

    def _draws(self, name: str, params: Tensors) -> Tensor:
        """[nodes]: a standard normal that has the partial correlations with the earlier ones."""
        names, unexplained, draws = list(self.random), 1.0, 0.0
        for i, earlier in enumerate(names[: names.index(name)] if self._pairs else ()):
            correlation = params["coefficient_correlation"][self._pairs.index((earlier, name))]
            draws = draws + unexplained * correlation * self.nodes[:, i]
            unexplained = unexplained * (1 - correlation**2) ** 0.5
        return draws + unexplained * self.nodes[:, names.index(name)]
