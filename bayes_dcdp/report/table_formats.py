"""One table of estimates as LaTeX, Markdown, HTML, plain text or a workbook."""

import html
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pylatexenc.latexencode import unicode_to_latex
from tabulate import SEPARATING_LINE, tabulate

from bayes_dcdp.core.printing import decimals_needed, number
from bayes_dcdp.report.wording import one_line


@dataclass(frozen=True)
class Numbers:
    """A cell with an estimate, or what stands beneath one."""

    values: tuple[float, ...]
    decimals: int
    brackets: tuple[str, str] = ("", "")

    def text(self, typeset: Callable[[str], str] = str) -> str:
        inside = ", ".join(typeset(number(value, self.decimals)) for value in self.values)
        return self.brackets[0] + inside + self.brackets[1]


Row = list[str | Numbers]


@dataclass(frozen=True)
class Layout:
    header: Row
    body: list[Row]
    footer: list[Row]
    notes: str


def _cells(
    rows: list[Row], escape: Callable[[str], str], typeset: Callable[[str], str] = str
) -> list[list[str]]:
    return [
        [
            cell.text(typeset) if isinstance(cell, Numbers) else escape(one_line(cell))
            for cell in row
        ]
        for row in rows
    ]


# TeX's first fonts have other glyphs in these places.
_LATEX = {"|": r"\textbar{}", '"': r"\texttt{\char34}", "`": r"\`{}", "\\": r"\textbackslash{}"}


def _latex_character(character: str) -> str:
    # Cyrillic's commands exist under one font encoding, but its letters work under any with them.
    if "\u0400" <= character <= "\u052f":
        return character
    return _LATEX.get(character) or unicode_to_latex(character, unknown_char_warning=False)


def _latex_text(text: str) -> str:
    escaped = re.sub("-(?=-)", "-{}", "".join(map(_latex_character, text)))
    # A bracket or star that begins a row would be an argument of the line break before it.
    return "{}" + escaped if escaped.lstrip()[:1] in ("[", "*") else escaped


def _latex_number(text: str) -> str:
    return f"${text}$" if text.startswith("-") else _latex_text(text)


def _latex_rows(rows: list[Row]) -> list[str]:
    return [" & ".join(row) + r" \\" for row in _cells(rows, _latex_text, _latex_number)]


def _latex(layout: Layout, long: bool = False) -> str:
    width = len(layout.header)
    environment = "longtable" if long else "tabular"
    lines = [
        "% Needs \\usepackage{booktabs, longtable}." if long else "% Needs \\usepackage{booktabs}.",
        rf"\begin{{{environment}}}{{l{'c' * (width - 1)}}}",
        r"\toprule",
        *_latex_rows([layout.header]),
        r"\midrule",
    ]
    body = _latex_rows(layout.body)
    if long:
        lines.append(r"\endhead")
        body[::2] = [row + "*" for row in body[::2]]  # No page ends above a standard error.
    lines += body
    if layout.footer:
        lines += [r"\midrule", *_latex_rows(layout.footer)]
    lines.append(r"\bottomrule")
    # A sentence a row: a paragraph would need the table's width, which TeX does not know yet.
    for sentence in re.split(r"(?<=\.) (?=[A-Z])", layout.notes):
        lines.append(rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {_latex_text(sentence)}}} \\")
    return "\n".join([*lines, rf"\end{{{environment}}}", ""])


def _markdown_text(text: str) -> str:
    """An underscore inside a word, and brackets that open no link, are already plain."""
    marks = r"[\\`*|~$^@{]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]|\[(?=\[)"
    return html.escape(re.sub(marks, r"\\\g<0>", text), quote=False)


def _aligned(layout: Layout, rows: list, header: list[str], style: str) -> str:
    alignment = ["left", *["center"] * (len(layout.header) - 1)]
    return tabulate(rows, header, style, colalign=alignment, disable_numparse=True)


def _markdown(layout: Layout) -> str:
    header, *rows = _cells([layout.header, *layout.body, *layout.footer], _markdown_text)
    return f"{_aligned(layout, rows, header, 'pipe')}\n\n{_markdown_text(layout.notes)}\n"


def _text(layout: Layout) -> str:
    header, *body = _cells([layout.header, *layout.body], str)
    rows = [*body, SEPARATING_LINE, *_cells(layout.footer, str)] if layout.footer else body
    return f"{_aligned(layout, rows, header, 'simple')}\n\n{layout.notes}\n"


def _html_text(text: str) -> str:
    """In ASCII, so that a page of any encoding can hold it."""
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _html(layout: Layout) -> str:
    def group(tag: str, rows: list[Row], cell: str) -> list[str]:
        lines = [f'<{tag} style="border-top: 1px solid; border-bottom: 1px solid">']
        for name, *others in _cells(rows, _html_text, _html_text):
            first = f'<th style="text-align: left; font-weight: normal">{name}</th>'
            rest = "".join(f'<{cell} style="padding: 0 1em">{text}</{cell}>' for text in others)
            lines.append(f"<tr>{first}{rest}</tr>")
        return [*lines, f"</{tag}>"]

    lines = [
        '<table style="border-collapse: collapse; text-align: center">',
        '<caption style="caption-side: bottom; text-align: left; font-size: smaller">'
        f"{_html_text(layout.notes)}</caption>",
        *group("thead", [layout.header], "th"),
        *group("tbody", layout.body, "td"),
        *group("tfoot", layout.footer, "td"),
    ]
    return "\n".join([*lines, "</table>", ""])


FORMATS: dict[str, Callable[[Layout], str]] = {
    "markdown": _markdown,
    "latex": _latex,
    "longtable": lambda layout: _latex(layout, long=True),
    "html": _html,
    "text": _text,
}


def _excel_format(cell: Numbers) -> str:
    decimals = max(cell.decimals, decimals_needed(cell.values[0], cell.decimals))
    digits = "0." + "0" * decimals if decimals else "0"
    if "e" in cell.text():
        digits = "0.000E+00"
    return digits.join(cell.brackets)


def write_workbook(layout: Layout, path: Path) -> None:
    """Single numbers keep their full precision, and text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Side

    book = Workbook()
    sheet = book.active
    sheet.title = "Estimates"
    rows: list[Row] = [layout.header, *layout.body, *layout.footer]
    ruled = {1, 1 + len(layout.body), len(rows)}
    notes: Row = [layout.notes]
    for line, row in enumerate([*rows, notes], start=1):
        for column, content in enumerate(row, start=1):
            cell = sheet.cell(line, column)
            if isinstance(content, str):
                cell.value = one_line(content) or None
            elif len(content.values) == 1 and math.isfinite(content.values[0]):
                cell.value, cell.number_format = float(content.values[0]), _excel_format(content)
            else:
                cell.value = content.text()
            if isinstance(cell.value, str):
                cell.data_type, cell.quotePrefix = "s", True  # Even once the cell is edited.
            cell.alignment = Alignment(horizontal="left" if column == 1 else "center")
            if line in ruled:
                cell.border = Border(bottom=Side("thin"))
    for column, texts in enumerate(zip(*_cells(rows, str)), start=1):
        letter = sheet.cell(1, column).column_letter
        sheet.column_dimensions[letter].width = min(max(map(len, texts)) + 3, 80)
    sheet.freeze_panes = "B2"
    book.save(path)
