"""The errors and warnings that users are meant to read."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

DO_NOT_REPORT = "Do not report these estimates."
# The guards, run during estimation, on which the estimates rest. Any other failure is a caution.
_DECISIVE = (
    "Convergence",
    "Other modes",
    "Surrogate",
    "Feedback",
    "Solution",
    "Numerical error",
    "Anchor",
    "Simulation noise",
    "Curvature",
    "Matches",
    "Smoothing",
    "Local maxima",
    "Summaries",
    "Held values",
)


class InputError(ValueError):
    """Data, options, priors or a model definition that cannot be used as given."""


class FitWarning(UserWarning):
    """A result was produced, but should not be published without a closer look."""


def warn(message: str) -> None:
    """A `FitWarning` that points to the user's own line, however deep in the package it arises."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, FitWarning, stacklevel=2, skip_file_prefixes=(package,))


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = [str(item) for item in known]
    nearest = get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {listed or 'none'}.")


@dataclass(frozen=True)
class Finding:
    """One check's verdict in plain words and, if it failed, what to do."""

    topic: str
    passed: bool
    verdict: str
    remedy: str = ""

    @property
    def disqualifies(self) -> bool:
        """Whether it shows the estimates or their intervals to be wrong, and not merely in doubt."""
        return not self.passed and self.topic in _DECISIVE

    def __str__(self) -> str:
        opening = DO_NOT_REPORT if self.disqualifies else ""
        return f"{opening} {self.verdict} {self.remedy}".strip()


def listing(names: list[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
