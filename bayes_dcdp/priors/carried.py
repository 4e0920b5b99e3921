"""A posterior carried into another study, as a density with a few readable coefficients.

Each number is mapped to the real line and standardised to z. In order, each z is then

    z[i] = Σ mean[i, term] · term + exp(Σ log_sd[i, term] · term) · (offset[i] + e[i])

where terms are products of earlier z and of t = 3 tanh(z / 3), and e[i] has a sinh–arcsinh
distribution. That keeps supports, correlations, skew and the bend of a ridge.
"""

import hashlib
import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayes_dcdp.core.printing import table_text
from bayes_dcdp.core.priors import Prior
from bayes_dcdp.data.arguments import plain
from bayes_dcdp.errors import InputError
from bayes_dcdp.priors.margin import Margin, Term, shock_log_density, term_values
from bayes_dcdp.priors.writing import prior_text
from bayes_dcdp.runtime.files import atomically, writable
from bayes_dcdp.runtime.settings import entry_points


@entry_points
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class JointPrior(Prior):
    """What `fit.to_prior`, `dc.paper_prior` and `dc.load_prior` return.

    Attributes:
        source: Where it came from, in words.
        samples: Fingerprints of the data behind it, on which it is refused.
        period_years: The length of the period that its discount factor refers to.
        match: How closely it reproduced the posterior draws, before any widening.
    """

    margins: tuple[Margin, ...]
    source: str
    data_hash: str = ""
    samples: tuple[str, ...] = ()
    period_years: float | None = None
    widening: float = 1.0
    match: pd.DataFrame = field(default_factory=pd.DataFrame)
    joint = True

    @property
    def names(self) -> tuple[str, ...]:
        """The elements that it covers, in the order of `logp` and `draws`."""
        names: list[str] = []
        for margin, following in zip(self.margins, [*self.margins[1:], None]):
            names.append(margin.name)
            if margin.share_of and (following is None or following.share_of != margin.share_of):
                names.append(margin.share_of)
        return tuple(names)

    @property
    def text(self) -> str:  # type: ignore[override]
        digest = hashlib.sha256(self._identity().encode()).hexdigest()[:8]
        widened = f", widened {self.widening:g} times" if self.widening != 1 else ""
        return f"Carried from {self.source}{widened} (#{digest})"

    def _identity(self) -> str:
        return repr((self.margins, self.widening))

    def __repr__(self) -> str:
        return self.text + ("" if self.match.empty else f"\n{table_text(self.match, 3)}")

    def supports(self, size: int) -> list[tuple[float, float]]:
        bounds = {
            m.name: (m.lower**m.power, m.upper**m.power) for m in self.margins if not m.share_of
        }
        return [bounds.get(name, (0.0, 1.0)) for name in self.names]

    def widen(self, factor: float) -> "JointPrior":
        """The same centre and shape with `factor` times the spread, on the real line."""
        factor = plain(factor)
        if not isinstance(factor, int | float) or not 1 <= factor < math.inf:
            raise InputError(f"A prior can be widened by a factor of 1 or more, not {factor!r}.")
        return replace(self, widening=self.widening * factor)

    def temper(self, weight: float) -> "JointPrior":
        """Count the earlier study at a fraction of its sample size.

        It widens by 1/√weight, which for a normal equals raising the density to that power.
        """
        weight = plain(weight)
        if not isinstance(weight, int | float) or not 0 < weight <= 1:
            raise InputError(f"The weight must be above 0 and at most 1, not {weight!r}.")
        return self.widen(weight**-0.5)

    def for_period(self, years: float) -> "JointPrior":
        """With `discount` converted to periods of this many years."""
        if self.period_years is None:
            raise InputError(
                "This prior's period is unknown. Set period_years in its model or file."
            )
        years = plain(years)
        if not isinstance(years, int | float) or not 0 < years < math.inf:
            raise InputError(f"A period must be a positive number of years, not {years!r}.")
        ratio = years / self.period_years
        margins = (
            replace(m, power=m.power * ratio) if _is_discount(m) else m for m in self.margins
        )
        return replace(self, margins=tuple(margins), period_years=years)

    def adapted(self, period_years: float | None, notes: list[str]) -> "JointPrior":
        """For a model with periods of this length, adding to `notes` if that changes it."""
        if not any(map(_is_discount, self.margins)) or period_years == self.period_years:
            return self
        if period_years is None or self.period_years is None:
            where = "this model" if period_years is None else "the prior's model, or in its file"
            raise InputError(
                "A carried discount factor must be converted to this model's periods, and the length "
                f"of one of the two is not stated. Set period_years in {where}: 1 for a year."
            )
        notes.append(
            f"The carried discount factor was converted from periods of {self.period_years:.4g} to "
            f"{period_years:.4g} years. No other parameter was."
        )
        return self.for_period(period_years)

    def _coefficients(self, part: str) -> tuple[list[Term], np.ndarray]:
        rows = [getattr(margin, part) for margin in self.margins]
        terms = list(dict.fromkeys([(), *(term for row in rows for term in row)]))
        return terms, np.array([[row.get(term, 0.0) for term in terms] for row in rows])

    def logp(self, values: Any) -> Any:
        """The log density of a symbolic vector in the order of `names`.

        For shares it is the density of all but the last.
        """
        value = {name: values[i] for i, name in enumerate(self.names)}
        plain = [(m.lower, m.upper, m.share_of) == (-math.inf, math.inf, "") for m in self.margins]
        line = values[np.array([self.names.index(m.name) for m in self.margins])]
        jacobian = -sum(
            pt.log(value[last]) for last in dict.fromkeys(m.share_of for m in self.margins) if last
        )
        for i, margin in enumerate(self.margins):
            if not plain[i]:
                mapped, own = margin.to_line(value[margin.name], value.get(margin.share_of), pt)
                line, jacobian = line[i].set(mapped), jacobian + own
        density = self._line_density(line) + jacobian
        return pt.switch(pt.isnan(density), -np.inf, density)

    def _line_density(self, line: Any) -> Any:
        centre, scale, skew, tail = np.array(
            [(m.centre, m.scale, m.skew, m.tail) for m in self.margins]
        ).T
        z = pt.specify_shape((line - centre) / scale, (len(self.margins),))
        mean_terms, mean = self._coefficients("mean")
        sd_terms, sd = self._coefficients("log_sd")
        log_sd = sd @ term_values(sd_terms, z, pt) + math.log(self.widening)
        e = (z - mean @ term_values(mean_terms, z, pt)) * pt.exp(-log_sd)
        offsets = np.array([margin.offset for margin in self.margins])
        e = e + self._medians() - (self._medians() + offsets) / self.widening
        return (shock_log_density(e, skew, tail, pt) - log_sd - np.log(scale)).sum()

    def _medians(self) -> np.ndarray:
        return np.sinh([margin.skew / margin.tail for margin in self.margins])

    def _from_normal(self, normal: Any, xp: Any = np) -> dict[str, Any]:
        """Each element's value, from independent standard normals as [..., margins]."""
        z = [xp.zeros_like(normal[..., 0])]
        for i, (margin, median) in enumerate(zip(self.margins, self._medians())):
            e = xp.sinh((xp.arcsinh(normal[..., i]) + margin.skew) / margin.tail)
            earlier = xp.stack(z[1:] or z, axis=-1)
            mean, log_sd = (
                term_values([(), *part], earlier, xp) @ np.array([0.0, *part.values()])
                for part in (margin.mean, margin.log_sd)
            )
            z.append(
                mean + xp.exp(log_sd) * (margin.offset + median + self.widening * (e - median))
            )
        return self._from_lines(
            [m.centre + m.scale * own for m, own in zip(self.margins, z[1:])], xp
        )

    def _from_lines(self, lines: Any, xp: Any) -> dict[str, Any]:
        numbers = {m.name: m.from_line(lines[i], xp) for i, m in enumerate(self.margins)}
        for last in {margin.share_of for margin in self.margins} - {""}:
            shares = [margin.name for margin in self.margins if margin.share_of == last]
            numbers[last] = 1 / (1 + sum(numbers[name] for name in shares))
            numbers |= {name: numbers[name] * numbers[last] for name in shares}
        return numbers

    def draw(self, count: int, size: int, rng: np.random.Generator) -> np.ndarray:
        with np.errstate(over="ignore"):
            numbers = self._draw_numbers(count, rng)
        return np.column_stack([numbers[name] for name in self.names])

    def _draw_numbers(self, count: int, rng: np.random.Generator) -> dict[str, Any]:
        return self._from_normal(rng.standard_normal((count, len(self.margins))))

    def draws(self, count: int = 4000, seed: int | None = None) -> pd.DataFrame:
        numbers = self.draw(count, len(self.names), np.random.default_rng(seed))
        return pd.DataFrame(numbers, columns=list(self.names))

    def to_pymc(self, name: str = "carried") -> dict[str, Any]:
        """Add it to the `pm.Model` in context; returns each element's variable.

        They are functions of standard normals, so prior predictive sampling works too.
        """
        import pymc as pm

        values = self._from_normal(pm.Normal(f"{name}_standard", shape=len(self.margins)), pt)
        return {element: pm.Deterministic(element, values[element]) for element in self.names}

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a versioned TOML file."""
        keys = ("source", "data_hash", "samples", "period_years", "widening")
        top = {key: getattr(self, key) for key in keys}
        text = prior_text(top, self.margins, self.match, self._ridge_tables())
        with atomically(writable(path, overwrite)) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _ridge_tables(self) -> dict[str, Any]:
        return {}


def _is_discount(margin: Margin) -> bool:
    return margin.name.partition("[")[0] == "discount"
