"""The `bayes-dcdp` command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bayes_dcdp.cli.arguments import parser
from bayes_dcdp.errors import FitWarning, InputError


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if issubclass(category, FitWarning) else category.__name__
    print(f"{label}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    from bayes_dcdp.cli import commands

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", FitWarning)
        try:
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2
        except BrokenPipeError:
            return 1
        except OSError as error:
            print(
                f"Error: {error}. Check the path, its permissions and the free space.",
                file=sys.stderr,
            )
            return 2
        except KeyboardInterrupt:
            hint = " Repeat the command with --resume to finish." if "resume" in arguments else ""
            print(f"\nInterrupted.{hint}", file=sys.stderr)
            return 130
    return 0
