"""WeMix: `mix`. It does not scale weights, so that is done here, apart from the fitter's code."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import pandas as pd

from validation.peers.answer import Answer, ask


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    weights: Mapping[str, str],
    conditional: bool = False,
    scale: str | None = None,
    family: str = "gaussian",
    link: str | None = None,
    n_quad: int = 13,
    center_group: Mapping[str, Sequence[str]] | None = None,
    center_grand: Sequence[str] | None = None,
) -> Answer:
    """Takes the options of `wemix.mix`, with a weight for every level, innermost first."""
    if scale and not conditional:
        raise ValueError("The WeMix adapter scales conditional weights only.")
    return ask(
        "we_mix.R",
        formula,
        scaled(data, weights, scale) if scale else data,
        weights=list(weights.values()),
        conditional=conditional,
        family=family,
        link=link,
        n_quad=n_quad,
        center_group=center_group,
        center_grand=center_grand,
    )


def scaled(data: pd.DataFrame, weights: Mapping[str, str], scale: str) -> pd.DataFrame:
    """The data with the conditional weights of every level below the top scaled."""
    data = data.copy()
    levels = list(weights)
    for level, parent in pairwise(levels):
        children = data if level == "unit" else data.drop_duplicates(level)
        weight = children[weights[level]]
        mean = data[parent].map(weight.groupby(children[parent]).mean())
        if scale == "size":
            data[weights[level]] = data[weights[level]] / mean
        elif scale == "effective":
            mean_square = data[parent].map((weight**2).groupby(children[parent]).mean())
            data[weights[level]] = data[weights[level]] * mean / mean_square
        elif scale == "gk" and len(levels) == 2:
            data[weights[level]], data[weights[parent]] = 1.0, data[weights[parent]] * mean
        else:
            raise ValueError(f"The WeMix adapter has no scale {scale!r} at {len(levels)} levels.")
    return data
