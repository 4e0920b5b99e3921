"""The options of `LabourSupply`, which documents them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_dcdp.core.base import Model
from bayes_dcdp.data.arguments import check_count, check_option, make_plain, plain
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.labour_supply import targets

GRIDS = ("rough", "coarse", "default", "fine", "finest")
_FLAGS = ("experience", "utility_shifters", "selection", "surrogate", "participation_term")
ESTIMATORS = ("fuller", "liml", "2sls", "gmm", "ols")
DEPENDENT = ("wage", "leisure", "consumption")
FREEABLE = (
    "interest_rate", "husband_wage", "husband_growth", "husband_shock_sd", "husband_initial_sd",
    "wage_correlation", "pension", "depreciation",
)  # fmt: skip
_EXPLAINED = ("works", "hours", "wage", "consumption")


class _HandsOutCopies:
    """A field that may hold a table, which nobody can then edit in place."""

    def __get__(self, model: Any, owner: Any = None) -> Any:
        value = None if model is None else vars(model)["moments"]
        return value.copy() if isinstance(value, pd.DataFrame) else value

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)["moments"] = value


def _column_names(option: str, given: Any) -> tuple[str, ...]:
    """From a list, or from text with commas."""
    names = plain(given)
    if isinstance(names, str):
        names = tuple(name for name in names.split(",") if name.strip())
    if not isinstance(names, tuple) or not all(isinstance(name, str | int) for name in names):
        raise InputError(f"The option {option} must be a list of column names, not {given!r}.")
    tidy = tuple(map(tidy_name, names))
    for name in tidy:
        if tidy.count(name) > 1:
            raise InputError(f"The option {option} has {name!r} twice. Keep one.")
        if name in _EXPLAINED:
            raise InputError(f"The model explains {name!r}, so it cannot be among the {option}.")
    return tidy


@dataclass(frozen=True, kw_only=True, eq=False)
class LabourSupplyOptions(Model):
    name = "labour_supply"
    title = "Women's labour supply over the life cycle"
    citation = (
        "Attanasio, O., P. Levell, H. Low and V. Sánchez-Marcos (2018). Aggregating elasticities: "
        "intensive and extensive margins of women's labour supply. Manuscript of 7 August."
    )
    period_years = 1.0

    steps: int | Sequence[int] | None = None
    moments: Any = _HandsOutCopies()
    survey_moments: bool | None = None
    utility: str = "flexible"
    experience: bool = False
    utility_shifters: bool = False
    selection: bool = True
    shifters: Sequence[str] | None = None
    instrument_set: str = "trends"
    trend_degree: int = 5
    instruments: Sequence[str] = ()
    excluded: Sequence[str] | None = None
    estimator: str = "fuller"
    dependent: str = "wage"
    participation_term: bool = False
    posterior: str = "cut"
    grid: str | None = None
    surrogate: bool = True
    survey_inputs: bool = True
    free: Sequence[str] = ()

    def __post_init__(self) -> None:
        make_plain(self, *_FLAGS, "steps", "survey_moments", "utility", "posterior", "grid")
        make_plain(self, "instrument_set", "trend_degree", "estimator", "dependent")
        check_option("survey_moments", self.survey_moments, [None, True, False])
        check_option("instrument_set", self.instrument_set, ["trends", "years"])
        check_option("dependent", self.dependent, DEPENDENT)
        check_option("utility", self.utility, ["flexible", "ces", "separable"])
        check_option("estimator", self.estimator, ESTIMATORS)
        check_option("posterior", self.posterior, ["cut", "joint"])
        check_option("grid", self.grid, [None, *GRIDS])
        check_count("trend_degree", self.trend_degree, 1, 10)
        for name in _FLAGS:
            check_option(name, getattr(self, name), [True, False])
        self._check_inputs()
        self._check_columns()
        self._check_steps()

    def _check_inputs(self) -> None:
        make_plain(self, "survey_inputs")
        check_option("survey_inputs", self.survey_inputs, [True, False])
        names = plain(self.free)
        names = names.replace(",", " ").split() if isinstance(names, str) else names
        if not isinstance(names, tuple | list):
            raise InputError(f"The option free must be a list of parameters, not {self.free!r}.")
        for name in names:
            check_option("free", name, FREEABLE if self.experience else FREEABLE[:-1])
        object.__setattr__(self, "free", tuple(name for name in FREEABLE if name in names))

    def _check_columns(self) -> None:
        object.__setattr__(self, "instruments", _column_names("instruments", self.instruments))
        for option in ("shifters", "excluded"):
            if getattr(self, option) is not None:
                object.__setattr__(self, option, _column_names(option, getattr(self, option)))
        for name in self.shifters or ():
            if name in (*self.instruments, *(self.excluded or ())):
                raise InputError(
                    f"{name!r} shifts tastes, so it cannot also be left out of the MRS equation as "
                    "an instrument or an excluded variable. Give it one role."
                )
            if name == "constant" or set(name) & set("[]"):
                raise InputError(f"A shifter cannot be called {name!r}. Rename the column.")
        if self.instruments and self.instrument_set != "trends":
            raise InputError("Name your own instruments or choose an instrument_set, but not both.")
        if self.excluded == () and self.selection:
            raise InputError(
                "The correction for who works needs an excluded variable: one that moves "
                "participation but not tastes. Name one, or set selection=False."
            )
        if self.excluded and not self.selection:
            raise InputError("Only the correction for who works uses excluded. Set selection=True.")

    def _check_steps(self) -> None:
        if self.steps is not None:
            steps: Any = self.steps if isinstance(self.steps, tuple | range) else [self.steps]
            for step in steps or [None]:
                check_option("steps", step, [1, 2, 3])
            object.__setattr__(self, "steps", tuple(sorted(set(map(int, steps)))))
        given = self.moments
        if given is not None and not (isinstance(given, str) and given == "paper"):
            table = targets.checked_moments(given, complete=self.survey_moments is False)
            object.__setattr__(self, "moments", table)
        if not self.run:
            raise InputError("Separable utility has no step 2 to run.")
        if self.participation_term and (2 not in self.run or 3 in self.run):
            raise InputError(
                "The participation term is in step 2's Euler equation, and not in the life cycle. "
                "Use it with steps=[1, 2] and a utility that is not separable."
            )
        if 3 in self.run and len(self.run) > 1 and not self._has_moments:
            raise InputError(
                "Step 3 needs the option moments: a table of your own, or 'paper'. Or drop "
                "survey_moments=False, to compute those that your survey supports."
            )
        if self.run == (3,) and self.survey_moments:
            raise InputError(
                "Step 3 alone takes a table of moments as its data. Drop survey_moments, and make "
                "the table with model.moments_of(survey)."
            )

    @property
    def _has_moments(self) -> bool:
        return self.moments is not None or self.survey_moments is not False

    @property
    def run(self) -> tuple[int, ...]:
        """The steps to run. Without the option `steps`, binding drops those that the data rule out."""
        with_life_cycle = self._has_moments and not self.participation_term
        steps: Any = self.steps or ((1, 2, 3) if with_life_cycle else (1, 2))
        return tuple(step for step in steps if step != 2 or self.utility != "separable")

    @property
    def uses_survey_moments(self) -> bool:
        """By default, unless the option `moments` gives them all."""
        if self.survey_moments is not None:
            return self.survey_moments
        return self.moments is None or len(self.moment_table) < len(targets.MOMENTS)

    def require_life_cycle(self, what: str) -> None:
        if 3 not in self.run:
            raise InputError(
                f"{what} rests on step 3, the life cycle, which this fit did not estimate; it would "
                "show only the paper's values. The fit's notes say why it did not run. Fit again with "
                "step 3 among the steps and, if the survey has no moments, with the option moments."
            )

    @property
    def life_cycle_grid(self) -> str:
        return self.grid or ("fine" if self.experience else "default")

    @property
    def moment_table(self) -> pd.DataFrame:
        """The option `moments`; without it, or for `"paper"`, Table 5's with assumed errors."""
        given = self.moments
        return given if isinstance(given, pd.DataFrame) else targets.paper_moments()
