"""lme4: `lmer` and `glmer`. It has no sampling weights, so whole ones become duplicated rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from validation.peers.answer import Answer, ask


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    weights: Mapping[str, str] | None = None,
    conditional: bool = False,
    reml: bool = False,
    family: str = "gaussian",
    link: str | None = None,
    n_quad: int = 13,
    precise: bool = True,
) -> Answer:
    """Takes the options of `wemix.mix`. `precise=False` keeps lme4's default stopping rules."""
    if weights and not conditional:
        raise ValueError("Duplication needs conditional weights.")
    table = duplicate(data, weights) if weights else data
    answer = ask(
        "lme4.R",
        formula,
        table,
        reml=reml,
        family=family,
        link=link,
        n_quad=n_quad,
        precise=precise,
    )
    if weights:  # copies are not new information, so lme4's errors mean nothing here
        return replace(answer, estimates=replace(answer.estimates, se={}))
    return answer


def duplicate(data: pd.DataFrame, weights: Mapping[str, str]) -> pd.DataFrame:
    """Repeat each unit and group as often as its conditional weight says.

    `weights` maps "unit" and then each grouping column, innermost first, to its weight column.
    Each copy of a group is a new group, and so is every group inside it.
    """
    groups: list[str] = []
    for level, column in weights.items():
        times = data[column].to_numpy().astype(int)
        if (times != data[column]).any():
            raise ValueError(f"Duplication needs whole weights, but {column!r} has others.")
        rows = np.repeat(np.arange(len(data)), times)
        copy = pd.Series(rows).groupby(rows).cumcount()
        data = data.iloc[rows].reset_index(drop=True)
        if level != "unit":
            groups.append(level)
        for group in groups:
            data[group] = data.groupby([data[group], copy]).ngroup()
    return data
