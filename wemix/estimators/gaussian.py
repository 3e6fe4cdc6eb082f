"""The part that all Gaussian estimators share: profile out β and σ², optimise θ, report.

Each minimises `logdet(θ) + e'C(θ)e / σ² + N log σ²`, with e = (−β, 1) and C the moments of (X, y).
A kernel says how the log-determinant and the moments come from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from wemix.conditioning import smallest_pivot
from wemix.covariance.parameters import Covariance, Factor
from wemix.errors import InputError
from wemix.estimators import newton
from wemix.estimators.solution import Effects, Solution
from wemix.model.arrays import ModelArrays
from wemix.stacks import Array, flatten

_UNIDENTIFIED = (
    "The variance components are not identified: other values fit exactly as well, so those without "
    "a standard error are arbitrary. The coefficients are unaffected. Simplify the random effects."
)


@dataclass(frozen=True)
class Derivatives:
    """Of `logdet + tr(J'CJ)` for a fixed J, (p + 1, j)."""

    gradients: list[Array]  # in each level's Ψ
    hessian: Array  # in θ, as if Ψ were linear in it
    moment_slopes: Array  # dC/dθ J, (k, p + 1, j)


@dataclass(frozen=True)
class ClusterTerms:
    """Each cluster's share of the criterion, on the last axis."""

    gradient: Array  # of `logdet + tr(J'CJ)` in θ
    products: Array  # C times the last column of J
    size: Array  # of N
    drift: Array | float = 0.0  # of the log of a factor that rescales C and N, if there is one


class Evaluation(Protocol):
    logdet: float
    moments: Array

    def derivatives(self, j: Array) -> Derivatives: ...

    def cluster_terms(self, j: Array) -> list[ClusterTerms]: ...

    def cluster_information(self) -> list[Array]: ...

    def effects(self, e: Array, residual_variance: float) -> list[Effects]: ...


class Kernel(Protocol):
    size: float  # N
    covariance: Covariance

    def evaluate(self, factors: Sequence[Factor]) -> Evaluation: ...

    def reweighted(self, ratio: Array) -> "Kernel": ...

    def variance_ratio(self) -> float:
        """A guess at the random effects' total variance over the residual's."""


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


class Profile:
    """The deviance per unit at θ, with β and σ² at their best."""

    def __init__(self, kernel: Kernel, factors: Sequence[Factor], theta: Array, reml: bool) -> None:
        self.kernel, self.factors, self.x, self.reml = kernel, factors, theta, reml
        self.evaluation = kernel.evaluate(factors)
        lower, failed = lapack.dpotrf(self.evaluation.moments, lower=True)
        self.value = np.inf
        self.p = len(lower) - 1
        self.dof = kernel.size - self.p * reml
        pivots = lower.diagonal()
        if failed or not (pivots**2 > 1e-14 * self.evaluation.moments.diagonal()).all():
            return
        self.residual_variance = float(pivots[-1] ** 2 / self.dof)
        deviance = self.evaluation.logdet + self.dof * (
            1 + np.log(2 * np.pi * self.residual_variance)
        )
        if reml:
            deviance += 2 * np.log(pivots[:-1]).sum()
        self.value = float(deviance / kernel.size)
        self._whitener = lapack.dtrtri(lower, lower=True)[0]
        self.e = self._whitener[-1] * pivots[-1]
        # J J' is the deviance's gradient in C. Its last column is e / σ.
        self.j = self._whitener[0 if reml else -1 :].T.copy()
        self.j[:, -1] *= np.sqrt(self.dof)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return self.evaluation.derivatives(self.j)

    @cached_property
    def gradient(self) -> Array:
        return _in_theta(self.factors, self._derivatives.gradients) / self.kernel.size

    @cached_property
    def residual_slopes(self) -> Array:
        """The gradient in θ of e'Ce / σ²."""
        return self._derivatives.moment_slopes[:, :, -1] @ self.j[:, -1]

    @cached_property
    def _unprofiled_hessian(self) -> Array:
        found = self._derivatives
        hessian = found.hessian.copy()
        for span, factor, gradient in zip(
            self.kernel.covariance.spans, self.factors, found.gradients, strict=True
        ):
            hessian[span, span] += factor.curvature(gradient)
        if self.reml:
            whitened = flatten(self._whitener[:-1] @ found.moment_slopes[:, :, :-1])
            hessian -= whitened @ whitened.T
        return hessian

    @cached_property
    def hessian(self) -> Array:
        with_beta = self._derivatives.moment_slopes[:, :, -1] @ self._whitener[:-1].T
        with_sigma = self.residual_slopes
        profiled = 2 * with_beta @ with_beta.T + with_sigma * with_sigma[:, None] / self.dof
        return (self._unprofiled_hessian - profiled) / self.kernel.size

    def information(self) -> Array:
        """The observed information in (β, θ, log σ²)."""
        p, size = self.p, self.p + len(self.x) + 1
        found = np.zeros((size, size))
        found[:p, :p] = self.evaluation.moments[:p, :p] / self.residual_variance
        found[p:-1, :p] = -self._derivatives.moment_slopes[:, :p, -1] / self.residual_variance**0.5
        found[:p, p:-1] = found[p:-1, :p].T
        found[p:-1, p:-1] = self._unprofiled_hessian / 2
        found[p:-1, -1] = found[-1, p:-1] = -self.residual_slopes / 2
        found[-1, -1] = self.dof / 2
        return found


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
            "The model cannot be estimated from these rows and weights: a coefficient rests on "
            "rows that carry no weight, or no residual variance is left."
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
    with_sigma = _in_theta(point.factors, found.gradients)[:, None]
    expected = np.block([[-found.hessian, with_sigma], [with_sigma.T, point.kernel.size]])
    sizes, axes = np.linalg.eigh(expected)
    jacobian = criterion.values(point)[1][:, point.p :]
    moves = np.abs(jacobian @ axes[:, sizes < 1e-13 * sizes[-1]]).sum(axis=1)
    return np.flatnonzero(moves > 1e-6 * np.abs(jacobian).sum(axis=1)).tolist()


def _in_theta(factors: Sequence[Factor], gradients: Sequence[Array]) -> Array:
    levels = zip(factors, gradients, strict=True)
    return np.concatenate([flatten(factor.slopes) @ in_psi.ravel() for factor, in_psi in levels])


def _optimum(criterion: Criterion) -> newton.Optimum[Profile]:
    covariance, guess = criterion.kernel.covariance, criterion.kernel.variance_ratio()

    def search(starts: list[Array]) -> newton.Optimum[Profile]:
        return newton.best_optimum(
            criterion, lambda point: newton.minimise(criterion, point), starts, covariance
        )

    starts = [covariance.start(guess), covariance.start(4 * guess + 2, 0.7)]
    if not covariance.linear:
        starts.append(covariance.start(guess, -0.7))
    found = search(starts)
    # Unbalanced groups can also give an optimum inside the boundary and a better one on it.
    none = covariance.start(0.0)
    return search([none]) if criterion(none).value < found.point.value - 1e-10 else found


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
