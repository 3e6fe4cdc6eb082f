"""Find the table among the rows of a text file or a worksheet: its header and its footer."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from wemix.errors import InputError
from wemix.files.numbers import bare_number
from wemix.files.options import MISSING_BY_DEFAULT, ReadOptions, tidy

SAMPLE_ROWS = 300
FOOTER_ROWS = 20
_HEADER_ROWS = 100
_SUMMARY = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum|mean|average|summe|gesamt|mittelwert|totale|totaal"
    r"|moyenne|somme|suma|итого|合计|合計):?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]


def filled(cells: Sequence[str]) -> list[str]:
    """The cells that hold anything, tidied."""
    return [value for value in map(tidy, cells) if value]


def extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds anything."""
    return next((at for at in range(len(cells), 0, -1) if tidy(cells[at - 1])), 0)


def usual_length(rows: Iterable[Row]) -> int:
    """The commonest number of cells, titles and notes aside."""
    lengths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(lengths, key=lengths.__getitem__, default=1)


def content(rows: Iterable[Row], options: ReadOptions) -> Iterator[Row]:
    """The rows that are neither blank nor skipped."""
    return (r for r in rows if r.number not in options.skip_rows and any(map(tidy, r.cells)))


def sample(rows: Iterable[Row], options: ReadOptions) -> list[Row]:
    """The first rows with content, from the header on if the user has said where that is."""
    first = options.header_row or 0
    return list(islice((r for r in content(rows, options) if r.number >= first), SAMPLE_ROWS))


def expected_names(rows: Sequence[Row], options: ReadOptions) -> int:
    """The most expected names that one of the first rows holds."""
    return max((_matches(row, options) for row in rows[:_HEADER_ROWS]), default=0)


def find_header(rows: Sequence[Row], options: ReadOptions, *, delimited: bool) -> Row:
    """The row with the expected names, or else the first with as many words as a row can have."""
    if options.header_row:
        if not rows or rows[0].number != options.header_row:
            raise InputError(f"Row {options.header_row} is blank, so it cannot be the header.")
        return rows[0]
    if not rows:
        raise InputError("The file holds no data.")
    width = usual_length(rows)

    def merit(row: Row) -> tuple[int, ...]:
        # Only in delimited text can a title, by its commas, have more cells than the table.
        fits = not delimited or extent(row.cells) <= width
        size = len(_words(row)), len(filled(row.cells))
        return _matches(row, options), fits, *size, not _is_comment(row)

    header = max(rows[:_HEADER_ROWS], key=merit)
    above = [row for row in rows if row.number < header.number]
    size = len(filled(header.cells))
    data = [row for row in above if _is_numeric(row) and len(filled(row.cells)) >= max(size, 2)]
    if data or (_is_numeric(header) and not _matches(header, options)):
        row = (data or [header])[0]
        raise InputError(
            f"The file seems to have no header: row {row.number} holds numbers, not names. Put a "
            "row of column names above the data, or say which row holds them, as in "
            f"{options.how('header_row', row.number)}."
        )
    return header


def footer(last: Sequence[Row], header: Row, first: Sequence[Row]) -> list[Row]:
    """Those of the last rows that are notes or totals. `first` shows what data look like."""
    earlier = [row for row in first if row.number > header.number]
    notes: list[Row] = []
    for row in reversed(last):
        data = [other for other in [*earlier, *last] if other.number < row.number]
        if not data or not (_is_note(row, header) or _is_summary(row, data)):
            break
        notes.insert(0, row)
    return notes


def _is_note(row: Row, header: Row) -> bool:
    """A comment, or words on their own in a table of several columns."""
    cells = filled(row.cells)
    sparse = len(cells) == 1 < len(filled(header.cells))
    return _is_comment(row) or (sparse and bool(_words(row)))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ") and _words(row) == filled(row.cells)


def _is_summary(row: Row, data: Sequence[Row]) -> bool:
    """A row headed "Total" or the like, where that is not one of its column's labels."""
    at, label = next((at, tidy(cell)) for at, cell in enumerate(row.cells) if tidy(cell))
    others = (tidy(other.cells[at]) for other in data if at < len(other.cells))
    return bool(_SUMMARY.fullmatch(label)) and label not in others


def _words(row: Row) -> list[str]:
    cells = filled(row.cells)
    return [c for c in cells if c not in MISSING_BY_DEFAULT and bare_number(c) is None]


def _is_numeric(row: Row) -> bool:
    return 2 * len(_words(row)) < len(filled(row.cells))


def _matches(row: Row, options: ReadOptions) -> int:
    count = len(options.expected.intersection(map(tidy, row.cells)))
    return count if count > 1 else 0  # one match could be a label that happens to equal a name
