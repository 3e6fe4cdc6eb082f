"""The outcome as numbers that the family allows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from wemix.errors import InputError, listing
from wemix.model.table import Column
from wemix.stacks import Array


def read_outcome(
    values: Column, name: str, family: str, row_name: Callable[[int], str]
) -> tuple[Array, str | None]:
    """The values, and for a binary outcome the label of the event."""
    event = "1" if family == "binomial" else None
    if isinstance(values, pd.Categorical):
        if len(values.categories) != 2:
            raise InputError(
                f"A binary outcome needs two labels, but {name!r} has {listing(values.categories)}."
            )
        event, values = str(values.categories[1]), values.codes.astype(float)
    if family == "gaussian":
        return values, event
    if family == "binomial":
        impossible, allowed = (values != 0) & (values != 1), "0 or 1, True or False, or two labels"
    else:
        impossible, allowed = (values < 0) | (values % 1 != 0), "a whole number, zero or more"
    if impossible.any():
        row = int(impossible.argmax())
        raise InputError(
            f"A {family} outcome must be {allowed}, but {name!r} is {values[row]:g} in "
            f"{row_name(row)}."
        )
    if not values.any() or (family == "binomial" and np.all(values)):
        raise InputError(f"The outcome {name!r} is {values[0]:g} in every row: nothing varies.")
    return values, event
