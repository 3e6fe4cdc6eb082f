"""What every adapter gives back."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from validation.estimates import Estimates, by_component, by_term
from validation.peers import r


@dataclass(frozen=True)
class Answer:
    estimates: Estimates
    seconds: float  # timed inside R, from formula and table to standard errors


def ask(script: str, formula: str, data: pd.DataFrame, **arguments: Any) -> Answer:
    """Fit with one of the R functions that are kept beside this file."""
    result = r.call(Path(__file__).with_name(script), r.Formula(formula), data, **arguments)
    components = result["varcomp"]
    estimates = Estimates(
        coef=by_term(result["term"], result["coef"]),
        se=by_term(result["term"], result["se"]),
        varcomp=by_component(components, "estimate"),
        varcomp_se=by_component(components, "se") if "se" in components else {},
        loglik=float(result["loglik"][0]) if "loglik" in result else None,
    )
    return Answer(estimates, float(result["seconds"][0]))
