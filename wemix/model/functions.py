"""Functions that formulas may call, besides formulaic's own."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import C

from wemix import limits
from wemix.errors import InputError


def _categorical(values: Any, *args: Any, **kwargs: Any) -> Any:
    """formulaic's C. Numbers reach it as floats, but a level should read 2, not 2.0."""
    if (count := len(pd.unique(np.ravel(values)))) > limits.FIXED_COLUMNS:
        raise InputError(f"It has {count:,} levels; the limit is {limits.FIXED_COLUMNS:,}.")
    if getattr(values, "dtype", None) == np.float64 and (values % 1 == 0).all():
        values = values.astype(np.int64)
    return C(values, *args, **kwargs)


FUNCTIONS: dict[str, Any] = {
    "C": _categorical,
    "factor": _categorical,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
