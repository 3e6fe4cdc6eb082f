"""Read the rows of the estimates table off a fit. A failure becomes rows too."""

import math
import warnings
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import pandas as pd

import wemix
from simulations.estimators import by_plain_name, fit_sample
from simulations.sampling import Sample
from simulations.study.scenario_spec import (
    OWN_VARIANCE,
    Z_SUFFIX,
    Estimator,
    ScenarioSpec,
    WaldTest,
    kind_of,
)
from wemix.errors import InputError, unknown

_Z = NormalDist().inv_cdf(0.975)
REFUSED = "InputError: "  # leads the message of a fit whose input was at fault


class Value(NamedTuple):
    estimate: float = math.nan
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan


class Outcome(NamedTuple):
    """What one estimator, under one variance, gave for one parameter or test."""

    value: Value = Value()
    boundary: bool = False
    failed: bool = True
    message: str = ""


def estimate(
    spec: ScenarioSpec, estimator: Estimator, sample: Sample, truth: Mapping[str, float], seed: int
) -> Iterator[tuple[str, str, Outcome]]:
    """Variance, parameter and outcome, for every row that this estimator owes."""
    names = [*spec.estimands_of(estimator), *spec.tests_of(estimator)]
    outcomes: dict[str, list[Outcome]] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fitted = fit_sample(spec, estimator, sample, seed)
        except Exception as error:
            outcomes = dict.fromkeys(estimator.variance_names, [failure(error)] * len(names))
        note = _first(caught)
        for variance in [name for name in estimator.variance_names if name not in outcomes]:
            caught.clear()
            try:
                found = _outcomes(spec, estimator, fitted, variance, truth)
            except Exception as error:
                found = [failure(error)] * len(names)
            warned = note or _first(caught)
            outcomes[variance] = [row._replace(message=row.message or warned) for row in found]
    for variance, rows in outcomes.items():
        yield from ((variance, name, row) for name, row in zip(names, rows, strict=True))


def failure(error: Exception) -> Outcome:
    if isinstance(error, MemoryError):
        raise error  # a fact about the machine, which must not pass for one about the estimator
    return Outcome(message=f"{type(error).__name__}: {error}")


def _first(caught: list[warnings.WarningMessage]) -> str:
    return str(caught[0].message) if caught else ""


def _outcomes(
    spec: ScenarioSpec, estimator: Estimator, fitted: Any, variance: str, truth: Mapping[str, float]
) -> list[Outcome]:
    wanted = spec.estimands_of(estimator)
    if not isinstance(fitted, wemix.Fit):
        if variance != OWN_VARIANCE:
            raise InputError(f"To list `variances`, {estimator.function} must return a wemix.Fit.")
        return _pick(spec, _users_values(fitted), wanted, boundary=False)
    if variance.removesuffix(Z_SUFFIX) not in (OWN_VARIANCE, fitted.variance):
        fitted = fitted.with_variance(variance.removesuffix(Z_SUFFIX))
    values = fit_values(fitted)
    if variance.endswith(Z_SUFFIX):
        values = {name: _normal(name, row.estimate, row.se) for name, row in values.items()}
    outcomes = _pick(spec, values, wanted, bool(fitted.boundary))
    outcomes += [
        _wald(spec, fitted, [*values], test, truth) for test in spec.tests_of(estimator).values()
    ]
    if not fitted.converged:
        return [row._replace(failed=True, message="Did not converge.") for row in outcomes]
    return outcomes


def fit_values(fit: "wemix.Fit") -> dict[str, Value]:
    table = fit.parameters()
    columns = [getattr(table, field).tolist() for field in Value._fields]
    return dict(zip(table.name, map(Value, *columns), strict=True))


def _pick(
    spec: ScenarioSpec, values: Mapping[str, Value], wanted: list[str], boundary: bool
) -> list[Outcome]:
    outcomes = []
    for name, value in zip(wanted, by_plain_name(values, spec, wanted), strict=True):
        if value is None:
            outcomes.append(failure(unknown("parameter", name, values)))
        elif not math.isfinite(value.estimate):
            outcomes.append(Outcome(value, boundary, message="The estimate is not finite."))
        else:
            outcomes.append(Outcome(value, boundary, failed=False))
    return outcomes


def _normal(name: str, estimate: float, se: float) -> Value:
    """The interval and test on the normal distribution, on the scales that a fit uses."""
    if not se > 0:
        return Value(estimate, se)
    if kind_of(name) == "variance" and estimate > 0:
        reach = _Z * se / estimate
        factor = math.exp(reach) if reach < 700 else math.inf
        return Value(estimate, se, estimate / factor, estimate * factor)
    p_value = math.erfc(abs(estimate) / se / math.sqrt(2))
    if kind_of(name) == "correlation" and abs(estimate) < 1:
        centre, reach = math.atanh(estimate), _Z * se / (1 - estimate**2)
        return Value(estimate, se, math.tanh(centre - reach), math.tanh(centre + reach), p_value)
    return Value(estimate, se, estimate - _Z * se, estimate + _Z * se, p_value)


def _wald(
    spec: ScenarioSpec,
    fit: "wemix.Fit",
    names: list[str],
    test: WaldTest,
    truth: Mapping[str, float],
) -> Outcome:
    own = by_plain_name({name: name for name in names}, spec, test.terms)
    terms = [found or name for found, name in zip(own, test.terms, strict=True)]
    null = [truth[term] if test.equal is None else test.equal for term in test.terms]
    try:
        result = fit.wald(terms, null=null, on="coef" if kind_of(terms[0]) == "coef" else "varcomp")
    except Exception as error:
        return failure(error)
    value = Value(estimate=float(result.statistic), p_value=float(result.p_value))
    if math.isnan(value.p_value):
        return Outcome(value, bool(fit.boundary), message="The test has no p-value.")
    return Outcome(value, bool(fit.boundary), failed=False)


def _users_values(result: Any) -> dict[str, Value]:
    """From a table like `Fit.tidy()`, or from {name: estimate} or {name: (estimate, se)}."""
    if isinstance(result, pd.DataFrame) and {"term", "estimate"} <= set(result.columns):
        if {"lower", "upper"} <= set(result.columns):
            numbers = result.reindex(columns=list(Value._fields)).astype(float).to_numpy().tolist()
            return {
                str(term): Value(*row) for term, row in zip(result["term"], numbers, strict=True)
            }
        pairs = result.reindex(columns=["estimate", "se"]).astype(float).to_numpy().tolist()
        result = dict(zip(result["term"], pairs, strict=True))
    if not isinstance(result, Mapping | pd.Series):
        raise InputError(
            "An estimator must return a wemix.Fit, a table with `term` and `estimate` columns, "
            f"or a dict of estimates, not a {type(result).__name__}."
        )
    values = {}
    for name, given in result.items():
        point, se = given if isinstance(given, tuple | list) else (given, math.nan)
        values[str(name)] = _normal(str(name), float(point), float(se))
    return values
