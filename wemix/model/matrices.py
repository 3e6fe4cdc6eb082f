"""Design matrices, and the encoders that make the same columns from new data."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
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
    spec: ModelSpec | None  # None for plain products of columns and indicators

    def matrix(self, columns: Mapping[str, Column], n: int) -> Array:
        if self.spec is None:
            return _products(self.part, columns, n)[1]
        return _materialise(self.part, self.spec, columns, n)[0]


def encode(
    part: Part, columns: Mapping[str, Column], n: int, most: int = limits.FIXED_COLUMNS
) -> tuple[Encoder, Array]:
    """The matrix (columns, n) of at most `most` columns, and its encoder."""
    _check_width(part, columns, most)
    if _is_plain(part) and _has_margins(part, columns):
        return _products(part, columns, n)  # formulaic's overhead would double a small fit's time.
    matrix, spec = _materialise(part, part.terms, columns, n)
    terms = [_term_name(term) for term, places in spec.term_indices.items() for _ in places]
    if len(matrix) > most:
        raise _too_wide(part, len(matrix), most)
    return Encoder(part, tuple(spec.column_names), tuple(terms), spec), matrix


def _term_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept"


def _is_plain(part: Part) -> bool:
    return all(
        factor.eval_method.value == "lookup" or factor.expr == "1"
        for term in part.terms
        for factor in term.factors
    )


def _has_margins(part: Part, columns: Mapping[str, Column]) -> bool:
    """Whether each term less any one factor comes before it, so that treatment coding is right."""
    earlier = set()
    for term in part.terms:
        names = frozenset(_lookups(term))
        if any(
            isinstance(columns[n], pd.Categorical) and names - {n} not in earlier for n in names
        ):
            return False
        earlier.add(names)
    return True


def _lookups(term: Any) -> list[str]:
    return [factor.expr for factor in term.factors if factor.eval_method.value == "lookup"]


def _products(part: Part, columns: Mapping[str, Column], n: int) -> tuple[Encoder, Array]:
    """Products of columns and indicators, named and ordered as formulaic does."""
    coded: dict[str, list[tuple[str, Array]]] = {}
    for name in part.columns:
        values = columns[name]
        if isinstance(values, pd.Categorical):
            levels = enumerate(values.categories[1:], start=1)
            coded[name] = [(f"{name}[T.{level}]", values.codes == code) for code, level in levels]
        else:
            coded[name] = [(name, values)]
    plan = [
        (_term_name(term), pieces[::-1])
        for term in part.terms
        for pieces in product(*(coded[name] for name in reversed(_lookups(term))))
    ]
    matrix = np.ones((len(plan), n))
    for row, (_, pieces) in zip(matrix, plan, strict=True):
        for _, values in pieces:
            row *= values
    names = tuple(":".join(name for name, _ in pieces) or "Intercept" for _, pieces in plan)
    return Encoder(part, names, tuple(term for term, _ in plan), None), matrix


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
        if basis := re.match(
            r"(?:bs|cc|cr|cs|poly)\([^,]*, (?:df=|degree=)?(\d{1,12})", factor.expr
        ):
            return int(basis[1]) + 1
        function, _, rest = factor.expr.partition("(")
        column = columns.get(rest.split(",")[0].removesuffix(")").strip("`"))
        return len(pd.unique(column)) if function in ("C", "factor") and column is not None else 0

    counts = {factor.expr: levels(factor) for term in part.terms for factor in term.factors}
    width = sum(prod(max(counts[f.expr] - 1, 1) for f in term.factors) for term in part.terms)
    if width > most:
        largest = max(counts, key=counts.__getitem__)
        hint = f" {largest!r} is read as a factor with {counts[largest]:,} levels."
        raise _too_wide(part, width, most, hint if largest in columns and counts[largest] else "")
    if single := [name for name, count in counts.items() if count == 1]:
        raise InputError(f"The factor {listing(single)} has only one level in the analysed rows.")


def _too_wide(part: Part, width: int, most: int, hint: str = "") -> InputError:
    return InputError(f"{part.text[:80]!r} makes {width:,} columns; the limit is {most:,}.{hint}")
