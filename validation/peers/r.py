"""The bridge to R. Data reach R as objects, and no R code is ever built from them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Formula:
    """Text that R is to receive as a formula."""

    text: str


@cache
def _start() -> Any:
    """rpy2's high-level interface, or the error that kept R from starting."""
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import robjects
    except Exception as error:  # rpy2 raises many kinds when R is missing or does not suit it
        return error
    finally:
        # rpy2 puts the system's libraries first, so a child Python could load another's libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        if library_path is not None:
            os.environ["LD_LIBRARY_PATH"] = library_path
    return robjects


def absence(*packages: str) -> str | None:
    """Why R cannot be used with these packages, or None when it can."""
    if isinstance(error := _start(), Exception):
        missing = isinstance(error, ModuleNotFoundError)
        return "rpy2 absent" if missing else f"R did not start ({type(error).__name__}: {error})"
    for package in packages:
        if not call("function(name) nzchar(system.file(package = name))", package)[0]:
            return f"{package} absent"
    return None


def version(package: str) -> str:
    """The version of an installed package. That of "base" is R's own."""
    return str(call("function(name) packageDescription(name)$Version", package)[0])


def call(source: str | Path, *args: Any, **kwargs: Any) -> Any:
    """Call the R function that `source` (fixed text, or a file) evaluates to.

    Named lists and data frames come back as dicts, and vectors and matrices as arrays.
    """
    named = {name: _to_r(value) for name, value in kwargs.items()}
    return _from_r(_function(source)(*map(_to_r, args), **named))


@cache
def _function(source: str | Path) -> Any:
    if isinstance(_start(), Exception):
        raise RuntimeError(f"Cannot use R: {absence()}.")
    return _start().r(source.read_text(encoding="utf-8") if isinstance(source, Path) else source)


def _to_r(value: Any) -> Any:
    robjects = _start()
    if value is None:
        return robjects.NULL
    if isinstance(value, Formula):
        return robjects.Formula(value.text)
    if isinstance(value, pd.DataFrame):
        columns = robjects.ListVector([(name, _column(value[name])) for name in value])
        return robjects.baseenv["list2DF"](columns)
    if isinstance(value, Mapping):
        return robjects.ListVector([(name, _to_r(item)) for name, item in value.items()])
    array = np.atleast_1d(value)
    if array.dtype.kind in "UO":
        return robjects.StrVector(array.tolist())
    if array.dtype.kind == "b":
        return robjects.BoolVector(array.tolist())
    vector = robjects.FloatVector(array.ravel(order="F").astype(float))
    return vector if array.ndim == 1 else robjects.baseenv["matrix"](vector, nrow=len(array))


def _column(column: pd.Series) -> Any:
    """Text becomes a factor with pandas' order of levels, which R's locale might not share."""
    if pd.api.types.is_numeric_dtype(column):
        return _to_r(column.to_numpy(dtype=float, na_value=np.nan))
    factor = pd.Categorical(column)
    codes = np.arange(len(factor.categories))
    labels = _start().StrVector([str(label) for label in factor.categories])
    return _start().baseenv["factor"](_to_r(factor.codes), levels=_to_r(codes), labels=labels)


def _from_r(value: Any) -> Any:
    robjects = _start()
    if value is robjects.NULL:
        return None
    if isinstance(value, robjects.ListVector):
        return {name: _from_r(item) for name, item in value.items()}
    if isinstance(value, robjects.FactorVector):
        value = robjects.baseenv["as.character"](value)
    if isinstance(value, robjects.StrVector):
        return np.array([None if text is robjects.NA_Character else text for text in value], object)
    return np.array(value, dtype=bool if isinstance(value, robjects.BoolVector) else float)
