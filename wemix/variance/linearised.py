"""Model-based, sandwich and closed-form jackknife covariances."""

import numpy as np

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


def sandwich(solution: Solution, influence: Array, strata: Strata) -> Array:
    scores, *crossed = solution.solver.scores()
    sizes, stratum = strata.sizes, strata.stratum
    by_psu = sum_by(strata.psu, scores, len(stratum))
    means = sum_by(stratum, by_psu, len(sizes)) / sizes
    means[:, sizes == 1] = by_psu.mean(axis=1, keepdims=True)
    scale = np.sqrt(strata.factors() * sizes / np.maximum(sizes - 1, 1))
    changes = influence @ ((by_psu - means[:, stratum]) * scale[stratum])
    found = changes @ changes.T
    # Groups that cross the PSUs add their own share. That counts unit noise twice: it errs wide.
    for by_group in crossed:
        found += by_group.shape[1] * np.cov(influence @ by_group)
    return found


def jackknife(solution: Solution, strata: Strata) -> Array:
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

    gradients, start = change(solution.solver.scores()[0]), 0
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
