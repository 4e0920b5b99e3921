"""The options of `Volunteering`, which documents them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from bayes_dcdp.core.base import Model
from bayes_dcdp.core.frozen import by_name
from bayes_dcdp.core.parameters import by_element
from bayes_dcdp.data.arguments import check_count, check_option, make_plain
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.volunteering.parameters import PARAMETERS, free_elements

_DERIVED = ("risk_aversion", "type_shares")  # In a fit's summary, which may serve as `start`.


@dataclass(frozen=True, kw_only=True)
class VolunteeringOptions(Model):
    name = "volunteering"
    title = "Volunteering, work and family"
    citation = "Sauer, R. M. (2012). Does it pay for women to volunteer? IZA Discussion Paper 6784."
    period_years = 1.0

    likelihood: str = "sml"
    free: str | Sequence[str] = "all"
    histories: int = 8192
    anchors: int = 8
    rounds: int = 64
    start: Mapping[str, Any] | None = None
    reweighted: int = 0
    temperature: float = 0.25
    look_ahead_draws: int = 16

    def __post_init__(self) -> None:
        make_plain(self, *(field.name for field in fields(self) if field.name != "start"))
        check_option("likelihood", self.likelihood, ["sml"])
        free_elements(self.free)
        check_count("look_ahead_draws", self.look_ahead_draws)
        check_count("histories", self.histories, 256, 10_000_000)
        check_count("anchors", self.anchors, 1, 100)
        check_count("rounds", self.rounds, 1, 1000)
        check_count("reweighted", self.reweighted, 0, 2000)
        check_option("look_ahead_draws", self.look_ahead_draws, [16, 32, 64, 128])
        if not isinstance(self.temperature, int | float) or not 0.01 <= self.temperature <= 10:
            raise InputError(f"temperature must be from 0.01 to 10, not {self.temperature!r}.")
        if self.start is not None:
            given = by_name("start", self.start).items()
            estimates = {name: value for name, value in given if not str(name).startswith(_DERIVED)}
            numbers = by_element(PARAMETERS, estimates, strict=True)
            object.__setattr__(self, "start", by_name("start", numbers))

    @classmethod
    def restore(cls, options: Mapping[str, Any]) -> Self:
        """A fit on the synthetic likelihood holds all that it needs in its approximation."""
        was_synthetic = options.get("likelihood") == "synthetic"
        return cls(**{**options, "likelihood": "sml"} if was_synthetic else options)

    @property
    def start_values(self) -> Mapping[str, Any]:
        return self.start or {}
