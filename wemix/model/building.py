"""Turn the analysed rows into a model's arrays, and remember how, for new data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wemix import limits
from wemix.conditioning import orthonormal_basis
from wemix.covariance.structures import STRUCTURES
from wemix.errors import InputError, listing
from wemix.model.arrays import Level, ModelArrays, RandomColumns
from wemix.model.centring import Centre, centre
from wemix.model.formula import Formula, Part
from wemix.model.grouping import Grouping
from wemix.model.matrices import Encoder, encode
from wemix.model.outcome import read_outcome
from wemix.model.table import Column, Table
from wemix.options import Options
from wemix.stacks import Array, Index


@dataclass(frozen=True)
class Recipe:
    """How the data became the arrays."""

    sources: Mapping[str, str]  # the data column behind each plausible-value name
    columns: Mapping[str, Column]  # the covariates, after centring
    centres: Mapping[str, Centre]
    fixed: Encoder
    kept: Sequence[int]  # the fixed columns that are not collinear
    offsets: Sequence[Encoder]
    random: Sequence[Sequence[Encoder]]
    event: str | None

    @property
    def dropped(self) -> list[str]:
        return [name for i, name in enumerate(self.fixed.names) if i not in self.kept]

    def warnings(self) -> list[str]:
        if len(self.kept) == len(self.fixed.names):
            return []
        return [f"Dropped fixed effects collinear with earlier ones: {listing(self.dropped, 50)}."]


@dataclass(frozen=True)
class _Reader:
    table: Table
    rows: Index
    sources: Mapping[str, str]

    def row_name(self, row: int) -> str:
        return self.table.row_name(self.rows[row])

    def column(self, name: str, numeric_role: str = "") -> Column:
        source = self.sources.get(name, name)
        if numeric_role:
            return self.finite(source, self.table.numbers(source, numeric_role)[self.rows])
        values = self.table.column(source)[self.rows]
        if not isinstance(values, pd.Categorical):
            return self.finite(source, values)
        unused = not np.bincount(values.codes, minlength=len(values.categories)).all()
        return values.remove_unused_categories() if unused else values

    def finite(self, name: str, values: Array) -> Array:
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            fault = "undefined" if np.isnan(values[row]) else "infinite"
            raise InputError(f"{name!r} is {fault} ({values[row]}) in {self.row_name(row)}.")
        return values

    def encode(
        self, part: Part, columns: Mapping[str, Column], most: int = limits.FIXED_COLUMNS
    ) -> tuple[Encoder, Array]:
        for name in part.lookups:
            if isinstance(columns[name], pd.Categorical):
                self.table.check_is_factor(self.sources.get(name, name))
        encoder, matrix = encode(part, columns, len(self.rows), most)
        if not np.isfinite(matrix).all():
            for name, values in zip(encoder.names, matrix, strict=True):
                self.finite(name, values)
        return encoder, matrix

    def single(self, part: Part, columns: Mapping[str, Column]) -> tuple[Encoder, Array]:
        if part.column and isinstance(columns[part.column], pd.Categorical):
            self.column(part.column, "an offset")  # names the first row that is not a number
        encoder, matrix = self.encode(part, columns)
        if len(matrix) != 1:
            raise InputError(f"{part.text!r} must be one number for each row.")
        return encoder, matrix[0]


def build(
    table: Table,
    formula: Formula,
    options: Options,
    grouping: Grouping,
    sources: Mapping[str, str],
    centring_weights: Array,
) -> tuple[ModelArrays, Recipe]:
    reader = _Reader(table, grouping.rows, sources)
    columns = {name: reader.column(name) for name in formula.predictors}
    columns, centres = centre(columns, formula, options, grouping, centring_weights)
    y, event = _outcome(reader, formula.response, options.family)
    offsets = [reader.single(part, columns) for part in formula.offsets]

    if not len(formula.fixed.terms):
        raise InputError("The model has no fixed effects. Keep the intercept, or add a term.")
    fixed, x = reader.encode(formula.fixed, columns)
    kept, x_basis = orthonormal_basis(x)
    if not 0 < len(kept) < len(y):
        raise InputError(f"{len(y)} rows cannot estimate {len(kept)} usable fixed effects.")

    encoders, random = [], []
    for level in grouping.levels:
        terms = [term for term in formula.random if set(term.group) == set(level.columns)]
        encoded = [
            reader.encode(t.effects, columns, limits.RANDOM_EFFECTS_PER_LEVEL) for t in terms
        ]
        encoders.append([encoder for encoder, _ in encoded])
        random.append(
            [
                RandomColumns(t.structure, e.names, z)
                for t, (e, z) in zip(terms, encoded, strict=True)
            ]
        )
        _check_random(level, random[-1], options.family)

    model = ModelArrays(
        y=y,
        offset=sum((values for _, values in offsets), start=np.zeros(len(y))),
        x=x if len(kept) == len(x) else x[kept],
        x_names=tuple(fixed.names[i] for i in kept),
        x_basis=x_basis,
        random=random,
        levels=grouping.levels,
        hierarchy=grouping.hierarchy,
        outermost=grouping.outermost,
    )
    offset_encoders = [encoder for encoder, _ in offsets]
    return model, Recipe(sources, columns, centres, fixed, kept, offset_encoders, encoders, event)


def _outcome(reader: _Reader, response: Part, family: str) -> tuple[Array, str | None]:
    if response.column is None:
        values = reader.single(response, {name: reader.column(name) for name in response.columns})[
            1
        ]
    else:
        values = reader.column(response.column, "" if family == "binomial" else "the outcome")
    return read_outcome(values, response.text, family, reader.row_name)


def _check_random(level: Level, terms: Sequence[RandomColumns], family: str) -> None:
    names = [name for term in terms for name in term.names]
    if len(names) > limits.RANDOM_EFFECTS_PER_LEVEL:
        raise InputError(
            f"{level.name!r} has {len(names):,} random effects, and the limit at one level is "
            f"{limits.RANDOM_EFFECTS_PER_LEVEL}."
        )
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"{level.name!r} has the random effect {listing(repeated)} twice. A term has an "
            "intercept unless it starts with 0, as in (0 + x | g)."
        )
    if level.n_groups == len(level.codes) and "Intercept" in names and family != "poisson":
        raise InputError(
            f"Every group of {level.name!r} has one row, so its variance cannot be told from the "
            "residual's. Drop that level."
        )
    for term in terms:
        if len(term.names) < STRUCTURES[term.structure][0].fewest_effects:
            raise InputError(
                f"{term.structure}(...) on {level.name!r} needs two or more effects. Give it a "
                f"factor, as in {term.structure}(0 + C(time) | {level.name})."
            )
        usable = (
            orthonormal_basis(term.z)[0]
            if term.structure == "us"
            else np.flatnonzero(term.z.any(1))
        )
        if redundant := [name for i, name in enumerate(term.names) if i not in usable]:
            raise InputError(
                f"The random effect {listing(redundant)} of {level.name!r} is zero, or collinear "
                "with the others. Drop it."
            )
