"""How far wemix is from a reference, and how far it may be."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal

from validation.cases import Case
from validation.estimates import Estimates

# Coefficients are measured in their standard errors; everything else is relative.
LINEAR = {"loglik": 1e-7, "coef": 1e-4, "se": 2e-4, "varcomp": 1e-3, "varcomp_se": 2e-3}
# WeMix's errors for a generalized model are good to three digits.
GENERALIZED = LINEAR | {"se": 1e-3}


@dataclass(frozen=True)
class Difference:
    quantity: str
    ours: float = math.nan
    theirs: float = math.nan
    distance: float = math.nan
    tolerance: float = math.nan

    @property
    def agrees(self) -> bool:
        return self.distance <= self.tolerance  # false for NaN: a missing number never passes


def tolerances(case: Case) -> Mapping[str, float]:
    return LINEAR if case.options.get("family", "gaussian") == "gaussian" else GENERALIZED


def differences(
    ours: Estimates, theirs: Estimates, limits: Mapping[str, float]
) -> Iterator[Difference]:
    """One difference for each number that the peer gives, and for each parameter that it lacks."""
    if theirs.loglik is not None:
        mine = math.nan if ours.loglik is None else ours.loglik
        distance = abs(mine / theirs.loglik - 1)
        yield Difference("loglik", mine, theirs.loglik, distance, limits["loglik"])
    for kind in ("coef", "se", "varcomp", "varcomp_se"):
        our_values, their_values = getattr(ours, kind), getattr(theirs, kind)
        for name in their_values | our_values if their_values else ():
            mine, value = our_values.get(name, math.nan), their_values.get(name, math.nan)
            unit = _unit(kind, name, ours, theirs)
            distance = abs(mine - value) / unit if unit else math.inf
            yield Difference(f"{kind}: {name}", mine, value, distance, limits[kind])


def _unit(kind: str, name: str, ours: Estimates, theirs: Estimates) -> float:
    if kind == "coef":
        return (theirs.se or ours.se).get(name, math.nan)
    size = abs(getattr(theirs, kind).get(name, math.nan))
    if kind == "varcomp":  # a component near zero is judged against the largest
        return max(size, 0.01 * max(theirs.varcomp.values()))
    return size


def from_printed(quantity: str, ours: float, printed: str, slack: float | None) -> Difference:
    """A printed figure is met when ours rounds to it, give or take one in the last digit."""
    last_digit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    tolerance = 1.5 * last_digit if slack is None else slack
    return Difference(quantity, ours, float(printed), abs(ours - float(printed)), tolerance)
