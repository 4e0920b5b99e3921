"""Which parameters a table, a figure or a carried prior holds."""

from collections.abc import Iterable, Sequence

from bayes_dcdp.errors import unknown

# The same concept has the same name in every model.
_HEADLINE = [
    "discount",
    "present_bias",
    "naivety",
    "risk_aversion",
    "crra_exponent",
    "intertemporal_curvature",
    "type_shares",
]
FEW = 6


def _belongs(element: str, name: str) -> bool:
    return element == name or element.startswith(f"{name}[")


def elements_named(
    names: str | Iterable[str], elements: Sequence[str], noun: str = "parameter"
) -> list[str]:
    """A vector's name stands for all of its elements. An unknown name is called a `noun`."""
    chosen: list[str] = []
    for name in [names] if isinstance(names, str) else names:
        own = [element for element in elements if _belongs(element, name)]
        if not own:
            raise unknown(noun, name, elements)
        chosen += own
    return list(dict.fromkeys(chosen))


def headline(elements: Iterable[str]) -> list[str]:
    """The time preferences, risk aversion and type shares among these."""
    elements = list(elements)
    return [element for name in _HEADLINE for element in elements if _belongs(element, name)]


def first_few(elements: Iterable[str]) -> list[str]:
    """The headline parameters, made up to `FEW` with the first of the others.

    Single parameters go before vectors' elements, which are often only constants by group.
    """
    elements = list(elements)
    leading = headline(elements)
    scalars_first = sorted(elements, key=lambda element: "[" in element)
    return list(dict.fromkeys([*leading, *scalars_first]))[: max(len(leading), FEW)]
