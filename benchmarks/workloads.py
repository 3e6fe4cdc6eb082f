"""The models and data that are timed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import wemix
from validation.cases import CASES, W2, W3, Case

SEED = 2024
REPLICATES = [f"replicate{number}" for number in range(1, 81)]
PLAUSIBLE_VALUES = [f"PV{number}MATH" for number in range(1, 6)]


@dataclass(frozen=True)
class Work:
    case: Case
    table: Callable[[], pd.DataFrame]
    from_arrays: bool = False
    extra: Mapping[str, Any] = field(default_factory=dict)  # options that only wemix has

    def unweighted(self) -> "Work":
        return replace(self, case=replace(self.case, options={}))


def validation_case(name: str) -> Work:
    return Work(CASES[name], CASES[name].rows)


def schools(rows: int, groups: int, countries: int = 1) -> pd.DataFrame:
    """Students in schools of unequal size, with an intercept and slope for school and country."""
    rng = np.random.default_rng(SEED)
    school = np.sort(np.r_[np.arange(groups), rng.integers(0, groups, rows - groups)])
    country = school % countries
    x = rng.normal(size=(rows, 5))
    effects = rng.multivariate_normal([0, 0], [[0.4, 0.05], [0.05, 0.1]], groups)[school]
    effects += rng.multivariate_normal([0, 0], [[0.3, 0.03], [0.03, 0.05]], countries)[country]
    y = x @ [0.5, 0.3, -0.2, 0.1, 0] + effects[:, 0] + effects[:, 1] * x[:, 0]
    return pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"]).assign(
        y=y + rng.normal(size=rows),
        g2=school,
        g3=country,
        w1=rng.uniform(1, 5, rows),
        w2=rng.uniform(1, 20, groups)[school],
        w3=rng.uniform(1, 2, countries)[country],
    )


def _small_sample() -> pd.DataFrame:
    rng = np.random.default_rng(SEED)
    cluster = np.repeat(np.arange(100), 10)
    x, z = rng.normal(size=1000), rng.normal(size=100)[cluster]
    y = 1 + x + z + rng.normal(size=100)[cluster] + rng.normal(size=1000)
    weights = {"w1": rng.uniform(1, 5, 1000), "w2": rng.uniform(1, 5, 100)[cluster]}
    return pd.DataFrame({"y": y, "x": x, "z": z, "g2": cluster, **weights})


def _with_fay_replicates() -> pd.DataFrame:
    """The file has no replicate weights, so schools are paired and each pair tilted at random."""
    data = CASES["nzmaths_raw"].rows()
    school = pd.factorize(data["SCHOOLID"])[0]
    tilt = np.random.default_rng(SEED).choice([-0.5, 0.5], (school.max() // 2 + 1, len(REPLICATES)))
    factors = 1 + tilt[school // 2] * np.where(school % 2, 1, -1)[:, None]
    total = (data["condwt"] * data["W_FSCHWT"]).to_numpy()[:, None]
    return data.join(pd.DataFrame(total * factors, columns=REPLICATES))


def _synthetic(formula: str, options: Mapping[str, Any]) -> Case:
    return Case("benchmark", "lme4", "synthetic", formula, options)


_SIX_COEFFICIENTS = "y ~ x1 + x2 + x3 + x4 + x5 + (1 + x1 | g2)"


def two_levels(rows: int, groups: int) -> Work:
    return Work(_synthetic(_SIX_COEFFICIENTS, W2), partial(schools, rows, groups))


def pisa_sized() -> Work:
    case = _synthetic(f"{_SIX_COEFFICIENTS} + (1 + x1 | g3)", W3)
    return Work(case, partial(schools, 609_000, 21_000, 80))


def simulation_fit() -> Work:
    return Work(_synthetic("y ~ x + z + (1 | g2)", W2), _small_sample, from_arrays=True)


def replicates_by_plausible_values() -> Work:
    design = wemix.Design(replicates=REPLICATES, replicate_type="Fay", fay=0.5)
    extra = {"design": design, "plausible_values": {"PV1MATH": PLAUSIBLE_VALUES}, "progress": False}
    return Work(CASES["nzmaths_raw"], _with_fay_replicates, extra=extra)
