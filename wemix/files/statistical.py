"""Stata, SPSS and SAS files, through pyreadstat, which blanks their declared missing codes."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from wemix.errors import InputError
from wemix.files.cells import warn_of_lookalikes
from wemix.files.encoding import checked_encoding
from wemix.files.options import ReadOptions, tidy
from wemix.files.stored import spelled, stored_column
from wemix.files.table import Table, column_names, damage_reported, numbered, require, warn

_READERS = {
    "SPSS": "read_sav",
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_MEANS_MISSING = re.compile(
    r"missing|refus|n.?t know|no answer|no response|not (applicable|asked|answered|administered"
    r"|reached|stated)|invalid|omitted|inapplicable|^(dk|n/?a)$",
    re.IGNORECASE,
)


def open_statistical(path: Path, kind: str, options: ReadOptions) -> Table:
    reader = getattr(require("pyreadstat", f"Reading {kind} files"), _READERS[kind])
    # This format records no row count, so only its 80-byte records show that it was cut short.
    if kind == "SAS transport" and path.stat().st_size % 80:
        raise InputError("The SAS transport file is damaged or incomplete: it ends mid-record.")
    encoding = options.encoding and checked_encoding(options.encoding)

    def read(**arguments: Any) -> tuple[pd.DataFrame, Any]:
        with damage_reported(kind):
            try:
                return reader(str(path), encoding=encoding, **arguments)
            except Exception as error:
                if isinstance(error, UnicodeError) or re.search("encoding|charact", str(error)):
                    raise InputError(
                        f"The text in the {kind} file cannot be decoded ({error}). Name its "
                        f"encoding, as in {options.how('encoding', 'cp1252')}."
                    ) from error
                raise

    stored = read(metadataonly=True)[1].column_names
    names = column_names(stored)

    def load(positions: list[int], options: ReadOptions) -> pd.DataFrame:
        frame, about = read(usecols=[stored[at] for at in positions])
        columns = {names[at]: frame[stored[at]] for at in positions}
        return numbered({name: _column(name, columns[name], about, options) for name in columns})

    return Table(names, load)


def _column(name: str, stored: pd.Series, about: Any, options: ReadOptions) -> pd.Series:
    """Codes stay numbers, unless SPSS calls the variable nominal and every code has a label."""
    if about.readstat_variable_types.get(stored.name) == "float":
        stored = stored.astype("float32")  # as it was stored, so that lost digits are noticed
    values = stored_column(name, stored, options)
    values = values.astype(float) if values.dtype == "float32" else values
    labels = about.variable_value_labels.get(stored.name, {})
    seen = sorted(values.dropna().unique().tolist()) if labels or name in options.labels else []
    if name in options.labels:
        return _categories(name, values, seen, labels, options)
    if not any(code in labels for code in seen) or values.dtype.kind not in "iuf":
        return values
    complete = all(code in labels for code in seen)
    measure = about.variable_measure.get(stored.name)
    if complete and measure == "nominal" and name not in options.codes:
        return _categories(name, values, seen, labels, options)
    if suspects := [code for code in seen if _MEANS_MISSING.search(labels.get(code, ""))]:
        _warn_of_undeclared_code(name, suspects[0], labels[suspects[0]], options)
    settled = measure == "scale" or name in options.codes or name in options.identifiers
    if complete and len(seen) > 2 and not settled:
        warn(
            f"Every code in column {name!r} has a label, such as {labels[seen[0]]!r}, and the "
            f"codes were read as numbers. Use {options.how('labels', [name])} if they are "
            f"categories, or {options.how('codes', [name])} if not."
        )
    return values


def _categories(
    name: str, values: pd.Series, seen: list[Any], labels: Mapping[Any, str], options: ReadOptions
) -> pd.Series:
    """Categories in the order of their codes. Codes that share a label stay distinct."""
    words = [tidy(labels.get(code, "")) or spelled(code) for code in seen]
    uses = Counter(words)
    pairs = zip(words, seen, strict=True)
    distinct = [word if uses[word] == 1 else f"{word} ({spelled(code)})" for word, code in pairs]
    warn_of_lookalikes(name, distinct, options)
    return pd.Series(pd.Categorical(values, categories=seen).rename_categories(distinct))


def _warn_of_undeclared_code(name: str, code: float, label: str, options: ReadOptions) -> None:
    if spelled(code) not in options.not_missing:
        warn(
            f"In column {name!r}, {spelled(code)} is labelled {label!r}, but the file does not "
            f"declare it missing, so it was read as a number. Use "
            f"{options.how_missing(name, spelled(code))} if it means missing, or "
            f"{options.how('not_missing', [spelled(code)])} if not."
        )
