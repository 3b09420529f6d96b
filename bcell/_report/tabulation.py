"""A statsmodels `Summary` that stays within 100 columns and escapes the names in it."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

#: The text is this many columns wide, and wider if a name needs it.
_NARROWEST = 82
#: Beyond this width, a long name stands on a line of its own.
_WIDEST = 100
#: The width of a number, which `number` keeps to.
_NUMBER_WIDTH = 10
#: No table has more columns than this.
_MOST_COLUMNS = 10
#: A spreadsheet runs text that starts like this as a formula.
_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]")
#: A spreadsheet may split a line at semicolons or tabs too, which the csv module leaves unquoted.
_SPLITS = re.compile(r'[,;"\t\r\n]')
#: What `number` writes. Its minus sign must not be escaped as the start of a formula.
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
    if not math.isfinite(value):
        return str(float(value))
    size = abs(value)
    # From 999.99995, four decimals would round up to a fourth digit before the point.
    if size == 0 or 0.01 <= size < 999.99995:
        return f"{value:.4f}"
    if 0.001 <= size < 0.01:
        return f"{value:.5f}"
    if 999 < size < 1e6:
        return f"{value:.1f}"
    return f"{value:.2e}"


def _as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula or a number."""
    return f"'{text}" if _FORMULA.match(text) else text


def _csv_line(cells: Sequence[str]) -> str:
    quoted = []
    for cell in cells:
        if _SPLITS.search(cell):
            cell = '"' + cell.replace('"', '""') + '"'
        quoted.append(cell)
    return ",".join(quoted) + "\n"


class _Table(SimpleTable):  # type: ignore[misc]
    """A table whose first column, header and title hold names."""

    def as_csv(self, **options: Any) -> str:
        """Return the table as comma-separated values, in which names stay text."""
        lines = []
        if self.title:
            lines.append(_csv_line([_as_text(self.title)]))
        for i, row in enumerate(_cells(self)):
            is_header = i == 0 and _has_header(self)
            cells = []
            for j, cell in enumerate(row):
                is_number = j > 0 and not is_header and _NUMBER.fullmatch(cell)
                cells.append(cell if is_number else _as_text(cell))
            lines.append(_csv_line(cells))
        return "".join(lines)


def headed_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> SimpleTable:
    """Return a table whose first column holds names. Short rows are filled with blanks."""
    cells = [list(row) + [""] * (len(header) - len(row)) for row in rows]
    alignment = "l" + "r" * (_MOST_COLUMNS - 1)
    return _Table(cells, headers=list(header), txt_fmt={"data_aligns": alignment})


def table_of_facts(
    title: str, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> SimpleTable:
    """Return a titled table of two equally long lists of labelled values, side by side."""
    rows = []
    for (left_label, left_value), (right_label, right_value) in zip(left, right, strict=True):
        rows.append([f"{left_label}:", left_value, f"{right_label}:", right_value])
    return _Table(rows, title=title, txt_fmt={"data_aligns": "lrlr"})


def _cells(table: SimpleTable) -> list[list[str]]:
    return [[str(cell) for cell in row] for row in table.data]


def _has_header(table: SimpleTable) -> bool:
    """Tell a `headed_table` from a `table_of_facts`."""
    return bool(table[0].datatype == "header")


def _aligned_numbers(row: Sequence[str]) -> str:
    """Return all of a row but its name, as text."""
    return "".join(f" {cell:>{_NUMBER_WIDTH}}" for cell in row[1:])


def _lines_of_headed_table(rows: list[list[str]], width: int) -> Iterator[str]:
    """Yield the header, a rule and the other rows, with the numbers flush right."""
    for i, row in enumerate(rows):
        numbers = _aligned_numbers(row)
        room = max(width - len(numbers), 0)
        name = row[0]
        if len(name) > room:
            # Names are never cut: a long one stands above its numbers.
            yield from textwrap.wrap(name, width, subsequent_indent="  ", break_on_hyphens=False)
            name = ""
        yield (name.ljust(room) + numbers).rstrip()
        if i == 0:
            yield "-" * width


def _lines_of_facts(rows: list[list[str]], width: int) -> Iterator[str]:
    """Yield two facts to a line, or one if either is too long for its half."""
    half = width // 2 - 2
    for row in rows:
        facts = []
        for label, value in zip_longest(row[0::2], row[1::2], fillvalue=""):
            room = max(half - len(label) - 1, 0)
            facts.append(f"{label} {value:>{room}}")
        if len(facts) == 2 and max(map(len, facts)) <= half:
            yield facts[0].ljust(width - half) + facts[1]
        else:
            for fact in facts:
                yield from textwrap.wrap(fact, width, subsequent_indent="  ")


def _html_lines(table: SimpleTable) -> Iterator[str]:
    """Yield a table as HTML, with its names and labels in heading cells."""
    yield '<table class="simpletable">'
    if table.title:
        yield f"<caption>{html.escape(table.title)}</caption>"
    for i, row in enumerate(_cells(table)):
        cells = ""
        for j, cell in enumerate(row):
            is_label = (i == 0 or j == 0) if _has_header(table) else j % 2 == 0
            tag = "th" if is_label else "td"
            cells += f"<{tag}>{html.escape(cell)}</{tag}>"
        yield f"<tr>{cells}</tr>"
    yield "</table>"


def _latex_lines(table: SimpleTable) -> Iterator[str]:
    """Yield a table as a LaTeX tabular, below its title."""
    rows = _cells(table)
    columns = len(rows[0])
    if _has_header(table):
        alignment = "l" + "r" * (columns - 1)
    else:
        alignment = ("lr" * columns)[:columns]

    if table.title:
        yield rf"\textbf{{{table.title.translate(_LATEX)}}}"
        yield ""
    yield rf"\begin{{tabular}}{{{alignment}}}"
    yield r"\toprule"
    for i, row in enumerate(rows):
        yield " & ".join(cell.translate(_LATEX) for cell in row) + r" \\"
        if i == 0 and _has_header(table):
            yield r"\midrule"
    yield r"\bottomrule"
    yield r"\end{tabular}"
    yield ""


class Report(Summary):  # type: ignore[misc]
    """Tables from `table_of_facts` and `headed_table`, followed by numbered notes."""

    def __init__(self, tables: Sequence[SimpleTable], notes: Sequence[str]) -> None:
        super().__init__()
        self.tables = list(tables)
        if notes:
            numbered = [f"[{i}] {note}" for i, note in enumerate(notes, 1)]
            self.add_extra_txt(["Notes:", *numbered])

    def _notes(self) -> list[str]:
        return str(self.extra_txt or "").splitlines()

    def _width(self) -> int:
        """Return the width that holds the longest row, within the limits."""
        needed = _NARROWEST
        for table in filter(_has_header, self.tables):
            for row in _cells(table):
                needed = max(needed, len(row[0]) + len(_aligned_numbers(row)))
        return min(needed, _WIDEST)

    def as_text(self) -> str:
        """Return the summary as text."""
        width = self._width()
        lines = []
        for table in self.tables:
            for line in textwrap.wrap(table.title or "", width):
                lines.append(line.center(width).rstrip())
            lines.append("=" * width)
            if _has_header(table):
                lines += _lines_of_headed_table(_cells(table), width)
            else:
                lines += _lines_of_facts(_cells(table), width)
        lines.append("=" * width)
        if self.extra_txt:
            lines.append("")
        for note in self._notes():
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the summary as comma-separated values, in which names stay text."""
        # The user may have added tables of statsmodels' own class, whose names need the same care.
        tables = [_Table.as_csv(table) for table in self.tables]
        notes = [_csv_line([_as_text(note)]) for note in self._notes()]
        return "".join(tables + notes)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        lines = [line for table in self.tables for line in _html_lines(table)]
        lines += [f"<p>{html.escape(note)}</p>" for note in self._notes()]
        return "\n".join(lines)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        lines = [line for table in self.tables for line in _latex_lines(table)]
        tables = "\n".join([r"\begin{center}", *lines, r"\end{center}"])
        notes = [note.translate(_LATEX) for note in self._notes()]
        return "\n\n".join([tables, *notes])

    def __repr__(self) -> str:
        return self.as_text()
