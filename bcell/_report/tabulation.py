"""A statsmodels `Summary` that stays within 100 columns and escapes the names in it."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_NARROWEST, _WIDEST, _CELL = 82, 100, 11
_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")
#: A spreadsheet may split a line at semicolons or tabs too, which the csv module leaves unquoted.
_SPLITS = re.compile(r'[,;"\t\r\n]')
_NUMBER = re.compile(r"-?([\d.]+(e[-+]\d+)?|inf)")
_LATEX = str.maketrans(
    {c: "\\" + c for c in "#$%&_{}"}
    | {c: f"${c}$" for c in "<>|"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    # A bracket after a line break or a rule would be read as its optional argument.
    | {"[": "{[}", "]": "{]}"}
)


def number(value: float) -> str:
    """Format a value in at most 10 characters, with at least 3 significant digits."""
    size = abs(value)
    if not math.isfinite(value):
        return str(float(value))
    if size == 0 or 0.01 <= size < 999.99995:
        return f"{value:.4f}"
    if 0.001 <= size < 0.01:
        return f"{value:.5f}"
    return f"{value:.1f}" if 999 < size < 1e6 else f"{value:.2e}"


def _as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula or a number."""
    return f"'{text}" if _FORMULA.match(text) else text


def _csv(rows: Iterable[Sequence[str]]) -> str:
    lines = []
    for row in rows:
        cells = ('"' + c.replace('"', '""') + '"' if _SPLITS.search(c) else c for c in row)
        lines.append(",".join(cells) + "\n")
    return "".join(lines)


class _Table(SimpleTable):  # type: ignore[misc]
    """A table whose first column, header and title hold names."""

    def as_csv(self, **options: Any) -> str:
        """Return the table as comma-separated values, in which names stay text."""
        rows = [[_as_text(self.title)]] if self.title else []
        for i, (name, *cells) in enumerate(_cells(self)):
            named = i == 0 and _has_header(self)
            rest = (c if not named and _NUMBER.fullmatch(c) else _as_text(c) for c in cells)
            rows.append([_as_text(name), *rest])
        return _csv(rows)


def block(header: Sequence[str], rows: Sequence[Sequence[str]]) -> SimpleTable:
    """Return a table whose first column holds names. Short rows are filled with blanks."""
    cells = [[*row, *[""] * (len(header) - len(row))] for row in rows]
    return _Table(cells, headers=list(header), txt_fmt={"data_aligns": "l" + "r" * 9})


def facts(
    title: str, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> SimpleTable:
    """Return a titled table of two equally long lists of labelled values."""
    rows = [[f"{a}:", b, f"{c}:", d] for (a, b), (c, d) in zip(left, right, strict=True)]
    return _Table(rows, title=title, txt_fmt={"data_aligns": "lrlr"})


def _cells(table: SimpleTable) -> list[list[str]]:
    return [[str(cell) for cell in row] for row in table.data]


def _has_header(table: SimpleTable) -> bool:
    return bool(table[0].datatype == "header")


def _numbers(row: Sequence[str]) -> str:
    return "".join(f" {cell:>{_CELL - 1}}" for cell in row[1:])


def _block_lines(rows: list[list[str]], width: int) -> Iterator[str]:
    for i, row in enumerate(rows):
        numbers = _numbers(row)
        room = max(width - len(numbers), 0)
        name = row[0]
        if len(name) > room:
            # Names are never cut: a long one stands above its numbers.
            yield from textwrap.wrap(name, width, subsequent_indent="  ", break_on_hyphens=False)
            name = ""
        yield (name.ljust(room) + numbers).rstrip()
        if i == 0:
            yield "-" * width


def _fact_lines(rows: list[list[str]], width: int) -> Iterator[str]:
    half = width // 2 - 2
    for row in rows:
        pairs = [(row[i], " ".join(row[i + 1 : i + 2])) for i in range(0, len(row), 2)]
        parts = [f"{label} {value:>{max(half - len(label) - 1, 0)}}" for label, value in pairs]
        if len(parts) == 2 and max(map(len, parts)) <= half:
            yield parts[0].ljust(width - half) + parts[1]
        else:
            for part in parts:
                yield from textwrap.wrap(part, width, subsequent_indent="  ")


class Report(Summary):  # type: ignore[misc]
    """Tables from `facts` and `block`, followed by notes."""

    def __init__(self, tables: Sequence[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            self.add_extra_txt(["Notes:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))])

    def _notes(self) -> list[str]:
        return str(self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return the summary as text."""
        rows = [row for table in self.tables if _has_header(table) for row in _cells(table)]
        needed = max((len(row[0]) + len(_numbers(row)) for row in rows), default=0)
        width, lines = min(max(needed, _NARROWEST), _WIDEST), []
        for table in self.tables:
            lines += [
                line.center(width).rstrip() for line in textwrap.wrap(table.title or "", width)
            ]
            lines.append("=" * width)
            lines += (_block_lines if _has_header(table) else _fact_lines)(_cells(table), width)
        lines += ["=" * width] + [""] * bool(self.extra_txt)
        for note in self._notes():
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values, in which names stay text."""
        tables = "".join(_Table.as_csv(table) for table in self.tables)
        return tables + _csv([_as_text(note)] for note in self._notes())

    def as_html(self) -> str:
        """Return the summary as HTML."""
        lines = []
        for table in self.tables:
            lines.append('<table class="simpletable">')
            if table.title:
                lines.append(f"<caption>{html.escape(table.title)}</caption>")
            for i, row in enumerate(_cells(table)):
                cells = ""
                for j, cell in enumerate(row):
                    label = 0 in (i, j) if _has_header(table) else j % 2 == 0
                    tag = "th" if label else "td"
                    cells += f"<{tag}>{html.escape(cell)}</{tag}>"
                lines.append(f"<tr>{cells}</tr>")
            lines.append("</table>")
        return "\n".join(lines + [f"<p>{html.escape(note)}</p>" for note in self._notes()])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        lines = [r"\begin{center}"]
        for table in self.tables:
            rows, headed = _cells(table), _has_header(table)
            aligns = "l" + "r" * (len(rows[0]) - 1) if headed else ("lr" * 9)[: len(rows[0])]
            if table.title:
                lines += [rf"\textbf{{{table.title.translate(_LATEX)}}}", ""]
            lines += [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule"]
            for i, row in enumerate(rows):
                lines.append(" & ".join(cell.translate(_LATEX) for cell in row) + r" \\")
                lines += [r"\midrule"] * (headed and i == 0)
            lines += [r"\bottomrule", r"\end{tabular}", ""]
        lines.append(r"\end{center}")
        return "\n\n".join(["\n".join(lines), *(note.translate(_LATEX) for note in self._notes())])

    def __repr__(self) -> str:
        return self.as_text()
