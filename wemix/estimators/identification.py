"""Variance components that can change without changing any covariance between units."""

from collections.abc import Callable, Sequence

import numpy as np

from wemix.covariance.parameters import Covariance, Factor
from wemix.estimators.profile import Evaluation, in_theta
from wemix.stacks import Array

WARNING = (
    "The variance components are not identified: other values fit exactly as well, so those "
    "without a standard error are arbitrary. The coefficients are unaffected. Simplify the random "
    "effects."
)


def unidentified(
    evaluate: Callable[[Sequence[Factor]], Evaluation], covariance: Covariance, size: float | None
) -> list[int]:
    """Their places among the values. `size` is N, or None if there is no residual variance.

    This is a property of the design, so it is tested at an ordinary θ, away from the boundary.
    """
    theta = covariance.start(1.0, 0.3) * np.linspace(0.9, 1.1, covariance.size)
    factors = covariance.factors(theta)
    evaluation = evaluate(factors)
    found = evaluation.derivatives(np.zeros((len(evaluation.moments), 1)))
    expected: Array = -found.hessian
    if size is not None:
        with_sigma = in_theta(factors, found.gradients)[:, None]
        expected = np.block([[expected, with_sigma], [with_sigma.T, size]])
    sizes, axes = np.linalg.eigh(expected)
    jacobian = covariance.values(theta, factors, None if size is None else 1.0)[1]
    moves = np.abs(jacobian @ axes[:, sizes < 1e-13 * sizes[-1]]).sum(axis=1)
    places = np.flatnonzero(moves > 1e-6 * np.abs(jacobian).sum(axis=1))
    return (len(evaluation.moments) - 1 + places).tolist()
