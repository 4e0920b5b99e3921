"""Refusing a model that would take too much time or memory, before it does."""

from bayes_dcdp.errors import InputError


class TooLarge(InputError):
    """A caller that has a cheaper way to its answer may catch this."""


def check_size(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise TooLarge(
            f"The model is too large: {count:,} {what}, against a limit of {limit:,}. {remedy}"
        )
