"""How the reported values respond to a change in the score."""

import numpy as np
from scipy.linalg import lapack

from wemix.conditioning import smallest_pivot
from wemix.estimators.solution import Solution
from wemix.stacks import Array


def respond(jacobian: Array, information: Array) -> Array:
    """Jacobian times inverse information, with NaN for the values that it leaves undetermined."""
    if not np.isfinite(information).all():
        return np.full_like(jacobian, np.nan)
    if smallest_pivot(information) > 1e-12:
        return lapack.dposv(information, jacobian.T)[1].T
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1.0
    sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
    loadings, usable = (jacobian / scale) @ axes, sizes > 1e-10
    found = (loadings[:, usable] / sizes[usable]) @ (axes[:, usable].T / scale)
    found[np.abs(loadings[:, ~usable]).sum(axis=1) > 1e-5 * np.abs(loadings).sum(axis=1)] = np.nan
    return found


def joint_influence(solution: Solution) -> Array:
    return respond(solution.jacobian, solution.information)


def block_influence(solution: Solution) -> Array:
    """Each block of values responds to its own parameters, with the others held fixed."""
    found = np.zeros_like(solution.jacobian)
    for values, parameters in solution.sandwich_blocks:
        rows, columns = np.array(values)[:, None], np.array(parameters)
        information = solution.information[columns[:, None], columns]
        found[rows, columns] = respond(solution.jacobian[rows, columns], information)
    return found


def profile_influence(solution: Solution) -> Array:
    """Joint, except that a Gaussian model's β is taken at the estimated θ."""
    found, p = joint_influence(solution), solution.n_coef
    if solution.residual_variance is not None:
        found[:p] = 0.0
        found[:p, :p] = respond(solution.jacobian[:p, :p], solution.information[:p, :p])
    return found
