"""Model-based, sandwich and closed-form jackknife covariances."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from wemix import limits
from wemix.errors import InputError
from wemix.estimators.solution import Solution
from wemix.stacks import Array, sum_by
from wemix.survey.strata import Strata
from wemix.variance.influence import profile_influence


def model_based(solution: Solution) -> Array:
    found, p = profile_influence(solution) @ solution.jacobian.T, solution.n_coef
    if solution.residual_variance is not None:
        found[p:, :p] = 0.0
    return (found + found.T) / 2


def sandwich(influence: Array, all_scores: Sequence[Array], strata: Strata) -> Array:
    scores, *crossed = all_scores
    sizes, stratum = strata.sizes, strata.stratum
    by_psu = sum_by(strata.psu, scores, len(stratum))
    means = sum_by(stratum, by_psu, len(sizes)) / sizes
    means[:, sizes == 1] = by_psu.mean(axis=1, keepdims=True)
    scale = np.sqrt(strata.factors() * sizes / np.maximum(sizes - 1, 1))
    spread = (by_psu - means[:, stratum]) * scale[stratum]
    changes = influence @ (_with_crossed(spread, crossed) if crossed else spread)
    return changes @ changes.T


def _with_crossed(by_psu: Array, crossed: Sequence[Array]) -> Array:
    """A root of J for k clusterings: the sum of their own, less k − 1 times their common cells'.

    Each of the k counts the cells' share, so the true J is at least 1/k of the sum in every
    direction. Holding the estimate to that keeps it positive.
    """
    *groups, cells = (
        (s - s.mean(axis=1, keepdims=True)) * np.sqrt(s.shape[1] / (s.shape[1] - 1))
        for s in crossed
    )
    summed, k = np.hstack([by_psu, *groups]), len(crossed)
    units = np.maximum(np.sqrt((summed**2).sum(axis=1, keepdims=True)), 1e-300)
    axes, sizes, _ = np.linalg.svd(summed / units, full_matrices=False)
    axes, sizes = axes[:, sizes > 1e-8], sizes[sizes > 1e-8]
    whitened = (axes / sizes).T @ (cells / units)
    shares, turn = np.linalg.eigh(whitened @ whitened.T)
    return units * (axes * sizes) @ turn * np.sqrt(np.maximum(1 - (k - 1) * shares, 1 / k))


def rests_on_one_psu(solution: Solution, scores: Array, strata: Strata) -> bool:
    """Whether some combination of the coefficients fits its PSUs exactly, and so has no score."""
    p = solution.n_coef
    by_psu = sum_by(strata.psu, scores[:p], len(strata.stratum))
    if np.count_nonzero(by_psu.any(axis=0)) <= p:
        return False  # Some combination is bound to, and the degrees of freedom say so.
    sizes, _, failed = lapack.dsygv(by_psu @ by_psu.T, solution.information[:p, :p], jobz="N")
    return bool(not failed and sizes[0] < 1e-12 * sizes[-1])


def jackknife(solution: Solution, scores: Array, strata: Strata) -> Array:
    """One Newton step for each deleted PSU, with the information downdated by that PSU's share.

    For a Gaussian model's β the step is exact at the estimated θ.
    """
    sizes, stratum, factors = strata.sizes, strata.stratum, strata.factors()
    if len(strata.psu) * solution.n_coef**2 > limits.JACKKNIFE_CELLS:
        raise InputError(
            f"The jackknife's limit on clusters times coefficients squared is "
            f"{limits.JACKKNIFE_CELLS:,}. With so many clusters, use variance='sandwich'."
        )
    counted = (factors[stratum] > 0).nonzero()[0]
    n = sizes[stratum[counted]]

    def change(by_cluster: Array) -> Array:
        """Of a sum over clusters, for each deleted PSU, which comes first."""
        by_psu = sum_by(strata.psu, by_cluster.reshape(-1, len(strata.psu)), len(stratum))
        own = by_psu[:, counted]
        others = sum_by(stratum, by_psu, len(sizes))[:, stratum[counted]] - own
        return (others / np.maximum(n - 1, 1) - own).T.reshape(-1, *by_cluster.shape[:-1])

    gradients, start = change(scores), 0
    for block in solution.solver.cluster_information():
        whole, own = block.sum(axis=-1), slice(start, start + len(block))
        if start == 0:
            _check_still_identified(whole, whole + change(block), strata)
        else:  # A variance on the boundary has no information.
            whole += np.eye(len(whole)) * (1e-9 * whole.diagonal().max() + 1e-300)
        steps = np.linalg.solve(whole + change(block), gradients[:, own, None])
        gradients[:, own], start = steps[:, :, 0] @ whole, own.stop
    scale = np.sqrt(factors[stratum[counted]] * np.maximum(n - 1, 1) / n)
    changes = profile_influence(solution) @ (gradients.T * scale)
    return changes @ changes.T


def _check_still_identified(whole: Array, downdated: Array, strata: Strata) -> None:
    whitener = np.linalg.inv(np.linalg.cholesky(whole))
    try:
        np.linalg.cholesky(whitener @ downdated @ whitener.T - 1e-9 * np.eye(len(whole)))
    except np.linalg.LinAlgError:
        raise InputError(
            f"A coefficient rests on a single PSU of {strata.clusters[0].name!r}, and cannot be "
            "estimated when the jackknife deletes it. Merge rare categories, or drop that term."
        ) from None
