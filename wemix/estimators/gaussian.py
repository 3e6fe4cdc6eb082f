"""Optimise a Gaussian criterion over θ, and report it in the user's terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from wemix.conditioning import smallest_pivot
from wemix.covariance.parameters import Covariance, Factor
from wemix.errors import InputError
from wemix.estimators import newton
from wemix.estimators.profile import Kernel, Profile, in_theta
from wemix.estimators.solution import Effects, Solution
from wemix.model.arrays import ModelArrays
from wemix.stacks import Array

_UNIDENTIFIED = (
    "The variance components are not identified: other values fit exactly as well, so those "
    "without a standard error are arbitrary. The coefficients are unaffected. Simplify the random "
    "effects."
)


def standardise(model: ModelArrays) -> tuple[Array, Array]:
    """Orthonormal X above the least-squares residual of y, (p + 1, n), and that fit's β."""
    x, y = model.x_basis.T @ model.x, model.y - model.offset
    beta = x @ y / len(y)
    residual = y - beta @ x
    if not residual @ residual > 1e-26 * (y @ y):
        raise InputError(
            "The fixed effects fit the outcome exactly: there is no variance to model."
        )
    return np.concatenate([x, residual[None]]), beta


@dataclass(frozen=True)
class Criterion:
    """A kernel, with what turns its standardised coefficients back into the user's."""

    kernel: Kernel
    x_basis: Array
    least_squares: Array
    reml: bool = False

    def __call__(self, theta: Array) -> Profile:
        return Profile(self.kernel, self.kernel.covariance.factors(theta), theta, self.reml)

    def deviance(self, point: Profile) -> float:
        change_of_basis = 2 * np.log(self.x_basis.diagonal()).sum() if self.reml else 0.0
        return float(point.value * self.kernel.size - change_of_basis)

    def values(self, point: Profile) -> tuple[Array, Array]:
        """The reported values, and their Jacobian in (β, θ, log σ²)."""
        covariance, p, sigma2 = self.kernel.covariance, point.p, point.residual_variance
        relative, slopes = covariance.components(point.factors)
        correlations, correlation_slopes = covariance.correlations(point.x)
        coef = self.x_basis @ (self.least_squares - point.e[:p])
        values = np.concatenate([coef, sigma2 * relative, [sigma2], correlations])
        residual = p + len(relative)
        jacobian = np.zeros((len(values), p + covariance.size + 1))
        jacobian[:p, :p] = self.x_basis
        jacobian[p:residual, p:-1] = sigma2 * slopes
        jacobian[p : residual + 1, -1] = values[p : residual + 1]
        jacobian[residual + 1 :, p:-1] = correlation_slopes
        return values, jacobian


@dataclass(frozen=True)
class GaussianSolver:
    criterion: Criterion
    point: Profile

    def scores(self) -> list[Array]:
        point = self.point
        found = []
        for terms in point.evaluation.cluster_terms(point.j):
            beta = terms.products[:-1] / point.residual_variance**0.5
            theta = terms.gradient + point.residual_slopes[:, None] * terms.drift
            sigma = point.j[:, -1] @ terms.products - terms.size * (point.dof / point.kernel.size)
            found.append(np.concatenate([beta, -theta / 2, sigma[None] / 2]))
        return found

    def cluster_information(self) -> list[Array]:
        return self.point.evaluation.cluster_information()

    def refit(self, ratio: Array) -> Array | None:
        old = self.criterion
        criterion = Criterion(old.kernel.reweighted(ratio), old.x_basis, old.least_squares)
        found = newton.minimise(criterion, criterion(self.point.x), newton.REFIT_TOLERANCE)
        return criterion.values(found.point)[0] if found.converged else None

    def effects(self) -> list[Effects]:
        return self.point.evaluation.effects(self.point.e, self.point.residual_variance)

    def deviance(self, factors: Sequence[Factor]) -> float:
        criterion = self.criterion
        return criterion.deviance(Profile(criterion.kernel, factors, np.zeros(0), criterion.reml))


def solve(criterion: Criterion, sandwich_by_level: bool) -> Solution:
    covariance = criterion.kernel.covariance
    found = _optimum(criterion)
    point = found.point
    if not np.isfinite(point.value):
        raise InputError(
            "A coefficient cannot be estimated: it rests on rows that carry next to no weight or, "
            "with method='pairwise', on rows that are alone in their groups."
        )
    # Without residuals the likelihood has no maximum, and the search ends in rounding error.
    if max(f.covariance.trace() for f in point.factors) > (1e14 if found.converged else 1e10):
        raise InputError(
            "No residual variance is left: the model fits the outcome exactly within groups. Is "
            "the outcome a property of the groups rather than of the units?"
        )
    values, jacobian = criterion.values(point)
    information = point.information()
    suspect = found.boundary or smallest_pivot(information[point.p :, point.p :]) < 1e-4
    undetermined = _unidentified(criterion) if suspect else []
    return Solution(
        values=values,
        n_coef=point.p,
        jacobian=jacobian,
        information=information,
        sandwich_blocks=_sandwich_blocks(covariance, point.p, len(values), sandwich_by_level),
        residual_variance=point.residual_variance,
        loglik=-criterion.deviance(point) / 2,
        converged=found.converged,
        boundary=found.boundary,
        covariance=covariance,
        factors=point.factors,
        solver=GaussianSolver(criterion, point),
        warnings=(_UNIDENTIFIED,) if undetermined else (),
        undetermined=undetermined,
    )


def _unidentified(criterion: Criterion) -> list[int]:
    """The values that can change without changing any covariance between units.

    That is a property of the design, so it is tested at an ordinary θ, away from the boundary.
    """
    covariance = criterion.kernel.covariance
    point = criterion(covariance.start(1.0, 0.3) * np.linspace(0.9, 1.1, covariance.size))
    found = point.evaluation.derivatives(np.zeros((point.p + 1, 1)))
    with_sigma = in_theta(point.factors, found.gradients)[:, None]
    expected = np.block([[-found.hessian, with_sigma], [with_sigma.T, point.kernel.size]])
    sizes, axes = np.linalg.eigh(expected)
    jacobian = criterion.values(point)[1][:, point.p :]
    moves = np.abs(jacobian @ axes[:, sizes < 1e-13 * sizes[-1]]).sum(axis=1)
    return np.flatnonzero(moves > 1e-6 * np.abs(jacobian).sum(axis=1)).tolist()


def _optimum(criterion: Criterion) -> newton.Optimum[Profile]:
    covariance = criterion.kernel.covariance
    none = criterion(covariance.start(0.0))
    guess = criterion.kernel.variance_ratio(none.evaluation.moments[-1, -1])

    def search(starts: Iterable[Array]) -> newton.Optimum[Profile]:
        return newton.best_optimum(
            criterion, lambda point: newton.minimise(criterion, point), starts, covariance
        )

    found = search(covariance.starts(guess))
    # Unbalanced groups can also give an optimum inside the boundary and a better one on it.
    return search([none.x]) if none.value < found.point.value - 1e-10 else found


def _sandwich_blocks(
    covariance: Covariance, p: int, n_values: int, by_level: bool
) -> list[tuple[Sequence[int], Sequence[int]]]:
    sigma = p + covariance.size
    blocks: list[tuple[Sequence[int], Sequence[int]]] = [(range(p), range(p))]
    if not by_level:
        return [*blocks, (range(p, n_values), range(p, sigma + 1))]
    levels = [block.level for block in covariance.blocks for _ in block.entries]
    levels.append(0)  # The residual variance goes with the lowest level.
    levels += [b.level for b in covariance.blocks for _ in b.structure.correlation_names]
    for level, span in enumerate(covariance.spans):
        values = [p + i for i, owner in enumerate(levels) if owner == level]
        blocks.append((values, [*range(p + span.start, p + span.stop), sigma]))
    return blocks
