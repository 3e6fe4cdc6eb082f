"""Seeded data, and plain implementations to hold the fitter against. None of them uses wemix."""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest


def nested_data(seed, depth=1, top=12, children=(1, 5), integer=False, sd=0.8):
    """Unbalanced groups g2 ... with conditional weights w1 ..., in shuffled rows."""
    rng = np.random.default_rng(seed)

    def weights(n):
        return rng.integers(1, 4, n).astype(float) if integer else rng.uniform(1, 4, n)

    data = pd.DataFrame(index=range(top))
    for level in range(depth + 1, 1, -1):
        n = len(data)
        data[f"g{level}"], data[f"w{level}"] = rng.permutation(n), weights(n)
        for name in "zab":
            data[f"{name}{level}"] = rng.normal(size=n)
        sizes = rng.integers(children[0], children[1] + 1 + 3 * (level == 2), n)
        data = data.loc[data.index.repeat(sizes)].reset_index(drop=True)
    n = len(data)
    data["w1"], data["x"], data["t"] = weights(n), rng.normal(size=n), rng.normal(size=n)
    data["f"] = rng.choice(list("abcd"), n)
    eta = 0.3 + 0.6 * data.x + 0.3 * data.z2
    for level in range(2, depth + 2):
        eta += sd * (data[f"a{level}"] + 0.6 * data[f"b{level}"] * data.x)
    data["y"] = eta + rng.normal(size=n)
    data["event"] = (eta + rng.logistic(size=n) > 0).astype(int)
    data["count"] = rng.poisson(np.exp(eta / 2))
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def duplicated(data, depth):
    """Each unit and group repeated as often as its integer weight says."""
    data = data.loc[data.index.repeat(data.w1.astype(int))].reset_index(drop=True)
    for level in range(2, depth + 2):
        data = data.loc[data.index.repeat(data[f"w{level}"].astype(int))]
        copy = data.groupby(level=0).cumcount().astype(str)
        for below in range(2, level + 1):
            data[f"g{below}"] = data[f"g{below}"].astype(str) + "." + copy
        data = data.reset_index(drop=True)
    return data


def column(data, term):
    if term == "Intercept":
        return np.ones(len(data))
    if "[" in term:
        name, level = term.rstrip("]").replace("[T.", "[").split("[")
        return (data[name] == level).to_numpy(float)
    return data[term].to_numpy(float)


def dense_covariance(data, varcomp, values=None):
    """The n × n covariance that a table of variance components describes."""
    found = np.zeros((len(data), len(data)))
    values = varcomp.estimate if values is None else values
    for row, value in zip(varcomp.itertuples(), values, strict=True):
        if row.group == "Residual":
            found += value * np.eye(len(data))
            continue
        codes = data[row.group].to_numpy()
        first = column(data, row.term)
        block = np.outer(first, first if pd.isna(row.term2) else column(data, row.term2))
        found += (
            value * (block if pd.isna(row.term2) else block + block.T) * (codes[:, None] == codes)
        )
    return found


def dense_loglik(data, fit, values=None, reml=False):
    """At `values`, which are the coefficients and then the variance components."""
    values = np.r_[fit.coef, fit.varcomp.estimate] if values is None else values
    x = np.column_stack([column(data, term) for term in fit.coef.index])
    v = dense_covariance(data, fit.varcomp, values[x.shape[1] :])
    r = data.y.to_numpy() - x @ values[: x.shape[1]]
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
    if reml:
        deviance += np.linalg.slogdet(x.T @ np.linalg.solve(v, x) / (2 * np.pi))[1]
    return -deviance / 2


def pair_logliks(data, fit, pair_weight, values=None):
    """A row (i, j, weighted log-likelihood) for each pair that shares a group."""
    values = np.r_[fit.coef, fit.varcomp.estimate] if values is None else values
    x = np.column_stack([column(data, term) for term in fit.coef.index])
    v = dense_covariance(data, fit.varcomp, values[x.shape[1] :])
    r = data.y.to_numpy() - x @ values[: x.shape[1]]
    groups = data[list(fit.n_groups)].to_numpy()
    found = []
    for i, j in combinations(range(len(data)), 2):
        if (groups[i] == groups[j]).any():
            det = v[i, i] * v[j, j] - v[i, j] ** 2
            form = (v[j, j] * r[i] ** 2 - 2 * v[i, j] * r[i] * r[j] + v[i, i] * r[j] ** 2) / det
            found.append((i, j, -pair_weight(i, j) * (np.log(4 * np.pi**2 * det) + form) / 2))
    return np.array(found)


def slopes(function, at, step=1e-5):
    """Central differences, with the parameter on the first axis."""
    return np.array(
        [
            (function(at + move) - function(at - move)) / (2 * step)
            for move in step * np.eye(len(at))
        ]
    )


@pytest.fixture(scope="session")
def plain():
    return SimpleNamespace(
        data=nested_data,
        duplicated=duplicated,
        column=column,
        covariance=dense_covariance,
        loglik=dense_loglik,
        pair_logliks=pair_logliks,
        slopes=slopes,
    )
