"""Design matrices, and the encoders that make the same columns from new data."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning

from wemix import limits
from wemix.errors import InputError, listing
from wemix.model.formula import Part
from wemix.model.functions import FUNCTIONS
from wemix.model.table import Column
from wemix.stacks import Array


@dataclass(frozen=True)
class Encoder:
    part: Part
    names: tuple[str, ...]
    terms: tuple[str, ...]  # the term that each column belongs to
    spec: ModelSpec | None  # None for plain products of numeric columns

    def matrix(self, columns: Mapping[str, Column], n: int) -> Array:
        if self.spec is None:
            return _products(self.part, columns, n)
        return _materialise(self.part, self.spec, columns, n)[0]


def encode(
    part: Part, columns: Mapping[str, Column], n: int, most: int = limits.FIXED_COLUMNS
) -> tuple[Encoder, Array]:
    """The matrix (columns, n) of at most `most` columns, and its encoder."""
    _check_width(part, columns, most)
    if _is_plain(part, columns):  # formulaic's overhead would be most of a small fit's time.
        names = tuple(_term_name(term) for term in part.terms)
        return Encoder(part, names, names, None), _products(part, columns, n)
    matrix, spec = _materialise(part, part.terms, columns, n)
    terms = [_term_name(term) for term, places in spec.term_indices.items() for _ in places]
    if len(matrix) > most:
        raise _too_wide(part, len(matrix), most)
    return Encoder(part, tuple(spec.column_names), tuple(terms), spec), matrix


def _term_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept"


def _is_plain(part: Part, columns: Mapping[str, Column]) -> bool:
    return all(
        isinstance(columns.get(factor.expr), np.ndarray)
        if factor.eval_method.value == "lookup"
        else factor.expr == "1"
        for term in part.terms
        for factor in term.factors
    )


def _products(part: Part, columns: Mapping[str, Column], n: int) -> Array:
    matrix = np.ones((len(part.terms), n))
    for row, term in zip(matrix, part.terms, strict=True):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                row *= columns[factor.expr]
    return matrix


def _materialise(
    part: Part, recipe: Any, columns: Mapping[str, Column], n: int
) -> tuple[Array, ModelSpec]:
    frame = pd.DataFrame({name: columns[name] for name in part.columns}, index=range(n), copy=False)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)  # It would encode them as zeros.
            found = recipe.get_model_matrix(
                frame, context=FUNCTIONS, output="numpy", na_action="ignore"
            )
        return np.array(np.asarray(found).T, dtype=float, order="C"), found.model_spec
    except DataMismatchWarning as error:
        raise InputError(f"A factor in {part.text!r} has an unseen level. {error}") from None
    except Exception as error:  # The formula's own code can raise anything.
        raise InputError(f"Cannot evaluate {part.text!r} in the formula. {error}") from None


def _check_width(part: Part, columns: Mapping[str, Column], most: int) -> None:
    """Refuse before the matrix takes up memory."""

    def levels(factor: Any) -> int:
        column = columns.get(factor.expr)
        if isinstance(column, pd.Categorical):
            return len(column.categories)
        function, _, rest = factor.expr.partition("(")
        column = columns.get(rest.split(",")[0].removesuffix(")").strip("`"))
        return len(pd.unique(column)) if function in ("C", "factor") and column is not None else 0

    counts = {factor.expr: levels(factor) for term in part.terms for factor in term.factors}
    width = sum(prod(max(counts[f.expr] - 1, 1) for f in term.factors) for term in part.terms)
    if width > most:
        largest = max(counts, key=counts.__getitem__)
        hint = f" {largest!r} is read as a factor with {counts[largest]:,} levels."
        raise _too_wide(part, width, most, hint if counts[largest] else "")
    if single := [name for name, count in counts.items() if count == 1]:
        raise InputError(f"The factor {listing(single)} has only one level in the analysed rows.")


def _too_wide(part: Part, width: int, most: int, hint: str = "") -> InputError:
    return InputError(f"{part.text[:80]!r} makes {width:,} columns; the limit is {most:,}.{hint}")
