"""Wald tests of linear hypotheses."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from wemix.conditioning import smallest_pivot
from wemix.errors import InputError, listing, unknown
from wemix.results.record import Label
from wemix.stacks import Array


@dataclass(frozen=True)
class WaldTest:
    """The statistic is referred to χ² on `df` degrees of freedom."""

    statistic: float
    df: int
    p_value: float


def hypothesis(
    terms: Any, null: Any, labels: Sequence[Label], aliases: Mapping[str, list[int]]
) -> tuple[Array, Array]:
    """R and r of Rφ = r. `aliases` name sets of values, such as a factor's columns."""
    names, unit = [label.name for label in labels], np.eye(len(labels))
    if terms is None:
        terms = [label.name for label in labels if label.term is not None]
    items = [terms] if isinstance(terms, str) else terms
    if not hasattr(items, "__len__") or not len(items):
        raise InputError("terms must be names, equations such as 'a = b', or a matrix.")
    if all(isinstance(item, str) for item in items):
        parts = [_restriction(item, names, unit, aliases) for item in items]
        matrix, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    else:
        matrix = np.atleast_2d(_numbers(items, "terms"))
        values = np.zeros(len(matrix))
        if matrix.shape[1:] != (len(names),):
            raise InputError(f"A hypothesis matrix needs {len(names)} columns: {listing(names)}.")
    shift = _numbers(null, "null").ravel()
    if len(shift) not in (1, len(matrix)):
        raise InputError(f"null must be one number or {len(matrix)}, not {len(shift)}.")
    return matrix, values + shift


def _numbers(given: Any, name: str) -> Array:
    try:
        found = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not np.isfinite(found).all():
        raise InputError(f"Cannot read {name} as finite numbers.")
    return found


def _restriction(
    text: str, names: Sequence[str], unit: Array, aliases: Mapping[str, list[int]]
) -> tuple[Array, Array]:
    if text in names or text in aliases:
        places = [names.index(text)] if text in names else aliases[text]
        return unit[places], np.zeros(len(places))
    # Names hold brackets and colons, so formulaic gets plain stand-ins.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])`?({known})`?(?!\w)", lambda m: f"_v{names.index(m[1])}", text)
    if stray := re.search(r"(?<![\w.])(?!_v\d)[^\W\d][^\s=+*/-]*", plain):
        raise unknown("term", stray[0] if "_v" in plain else text, [*names, *aliases])
    try:
        found = LinearConstraints.from_spec(plain, [f"_v{i}" for i in range(len(names))])
    except Exception:
        raise InputError(
            f"Cannot read {text!r} as a linear hypothesis, such as 'a = 2 * b'."
        ) from None
    return found.constraint_matrix.astype(float), found.constraint_values.astype(float)


def wald_test(
    matrix: Array, null: Array, values: Array, covariance: Array, design_df: float
) -> WaldTest:
    used = matrix.any(axis=0)
    matrix, values, covariance = matrix[:, used], values[used], covariance[np.ix_(used, used)]
    if np.isnan(covariance).any():
        raise InputError(
            "The hypothesis involves a value with no standard error: it is on the boundary, or not "
            "identified. Leave it out, or compare unweighted models with wemix.anova."
        )
    rows = _independent_rows(matrix)
    if not rows or len(_independent_rows(np.c_[matrix, null])) > len(rows):
        raise InputError("The hypothesis is empty, or contradicts itself.")
    gap, spread = matrix[rows] @ values - null[rows], matrix[rows] @ covariance @ matrix[rows].T
    if len(rows) > design_df:
        raise InputError(
            f"The design has {design_df:g} degrees of freedom, too few to test {len(rows)} "
            "restrictions at once."
        )
    if smallest_pivot(spread) < 1e-13:
        raise InputError(
            "The values in the hypothesis are tied to each other, by the covariance structure, by "
            "the boundary or by too few PSUs. Test fewer of them."
        )
    statistic = float(gap @ np.linalg.solve(spread, gap))
    return WaldTest(statistic, len(rows), float(special.chdtrc(len(rows), statistic)))


def _independent_rows(matrix: Array) -> list[int]:
    kept: list[int] = []
    basis = np.zeros((0, matrix.shape[1]))
    for i, row in enumerate(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)):
        rest = row - (basis @ row) @ basis
        if rest @ rest > 1e-20 * (row @ row):
            kept.append(i)
            basis = np.vstack([basis, rest / np.sqrt(rest @ rest)])
    return kept
