"""The `bayes-dcdp` command."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from bayes_dcdp.cli.arguments import parser
from bayes_dcdp.cli.console import BAD_INPUT, FINISHED, INTERRUPTED, any_text
from bayes_dcdp.cli.own_errors import error_in_own_code
from bayes_dcdp.errors import FitWarning, InputError


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "Warning" if issubclass(category, FitWarning) else category.__name__
    print(f"{label}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    with any_text(), warnings.catch_warnings():
        arguments = parser().parse_args(argv)
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", FitWarning)
        try:
            from bayes_dcdp.cli import commands

            status = getattr(commands, arguments.command.replace("-", "_"))(arguments)
            sys.stdout.flush()
        except BrokenPipeError:
            return 1
        except KeyboardInterrupt:
            hint = " Repeat the command with --resume to finish." if "resume" in arguments else ""
            print(f"\nInterrupted.{hint}", file=sys.stderr)
            return INTERRUPTED
        except Exception as error:
            message = _explanation(error, arguments)
            if message is None:
                raise
            print(f"Error: {message}", file=sys.stderr)
            return BAD_INPUT
    return status or FINISHED


def _explanation(error: Exception, arguments: Namespace) -> str | None:
    """None for a fault of ours, whose traceback is worth having."""
    given = vars(arguments)
    own = error_in_own_code(error, given.get("own_model") or given.get("model") or "")
    if own is not None:
        return own
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        hint = " Any draws are kept: add --resume to go on." if "resume" in arguments else ""
        return f"{error}. Check the path, its permissions and the free space.{hint}"
    return None
