"""A vectorised shortcut for the bulk of a large file: columns of plain numbers."""

import re

import numpy as np
import pandas as pd

from wemix.files.cells import Notation
from wemix.files.columns import DOUBTFUL_SIZE, without_missing_codes
from wemix.files.numbers import marks_in
from wemix.files.options import ReadOptions

_LONGEST_NUMBER = 40  # characters


def plain_numbers(
    name: str, cells: np.ndarray, options: ReadOptions, notation: Notation
) -> pd.Series | None:
    """What `interpret` would give, or None wherever it might have anything to decide or say."""
    if name in options.text or np.strings.str_len(cells).max(initial=0) > _LONGEST_NUMBER:
        return None
    cells = np.strings.strip(cells)
    present = np.logical_and.reduce([cells != code for code in options.missing_in(name)])
    spelled = cells[present].tolist()
    characters = "".join(spelled)
    marks = {mark for mark in ".," if mark in characters}
    rivals = notation.marks | marks | set(options.decimal_mark or ())
    proven = not marks or (len(rivals) == 1 and marks == marks_in(spelled[:300]))
    if not proven or notation.delimiter in marks or not re.fullmatch(r"[0-9.,eE+-]+", characters):
        return None
    try:
        numbers = np.array(
            [x.replace(",", ".") for x in spelled] if "," in marks else spelled, float
        )
    except ValueError:
        return None
    if np.abs(numbers).max() >= DOUBTFUL_SIZE or _has_two_spellings(numbers, spelled):
        return None
    values = np.full(len(cells), np.nan)
    values[present] = numbers
    whole = present.all() and not any(sign in characters for sign in ".,eE")
    return without_missing_codes(
        pd.Series(values, dtype="int64" if whole else float), name, options
    )


def _has_two_spellings(numbers: np.ndarray, spelled: list[str]) -> bool:
    """Whether one number is written in two ways, as 007 and 7, which may be two ids."""
    order = np.argsort(numbers)
    ties = np.flatnonzero(np.diff(numbers[order]) == 0)
    cells = np.array(spelled, dtype=bytes)
    return bool((cells[order[ties]] != cells[order[ties + 1]]).any())
