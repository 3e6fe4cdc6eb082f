"""Optimise a Gaussian criterion over θ, and report it in the user's terms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wemix.conditioning import smallest_pivot
from wemix.covariance.parameters import Covariance, Factor
from wemix.errors import InputError
from wemix.estimators import newton
from wemix.estimators.identification import WARNING, unidentified
from wemix.estimators.profile import Kernel, Profile
from wemix.estimators.solution import Effects, Solution, with_coefficients
from wemix.model.arrays import ModelArrays
from wemix.stacks import Array

# σ² = 0 lies at θ = ∞. To search there, σ² is held at the outcome's variance over this squared,
# and the factors are multiplied by it, so that θ stays near 1.
_GAIN = 3e4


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
    held: float | None = None  # σ², when it stands for zero

    def __call__(self, theta: Array) -> Profile:
        factors = self.kernel.covariance.factors(theta)
        if self.held:
            factors = [factor.times(_GAIN) for factor in factors]
        return Profile(self.kernel, factors, theta, self.reml, self.held)

    def deviance(self, factors: Sequence[Factor]) -> float:
        return self.deviance_at(Profile(self.kernel, factors, np.zeros(0), self.reml, None))

    def deviance_at(self, point: Profile) -> float:
        change_of_basis = 2 * np.log(self.x_basis.diagonal()).sum() if self.reml else 0.0
        return float(point.value * self.kernel.size - change_of_basis)

    def values(self, point: Profile) -> tuple[Array, Array]:
        """The reported values, and their Jacobian in (β, θ, log σ²)."""
        covariance = self.kernel.covariance
        values, jacobian = covariance.values(point.x, point.factors, point.residual_variance)
        if self.held:
            values[sum(len(block.entries) for block in covariance.blocks)] = jacobian[:, -1] = 0.0
        return with_coefficients(self.x_basis, self.least_squares - point.e[:-1], values, jacobian)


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
        criterion = replace(self.criterion, kernel=self.criterion.kernel.reweighted(ratio))
        point = newton.refit(criterion, self.point.x)
        return None if point is None else criterion.values(point)[0]

    def effects(self) -> list[Effects]:
        return self.point.evaluation.effects(self.point.e, self.point.residual_variance)

    def deviance(self, factors: Sequence[Factor]) -> float:
        return self.criterion.deviance(factors)


def solve(
    kernel: Kernel, model: ModelArrays, least_squares: Array, reml: bool, sandwich_by_level: bool
) -> Solution:
    covariance = kernel.covariance
    # With no more rows than effects in any group, the effects alone can account for the data.
    saturated = np.bincount(model.levels[0].codes).max() <= len(covariance.z[0])
    criterion, found = _optimum(Criterion(kernel, model.x_basis, least_squares, reml), saturated)
    point = found.point
    if not np.isfinite(point.value):
        raise InputError(
            "A coefficient cannot be estimated: it rests on rows that carry next to no weight or, "
            "with method='pairwise', on rows that are alone in their groups."
        )
    if _unbounded(criterion, found):
        raise InputError(
            "No residual variance is left: the model fits the outcome exactly within groups. Is "
            "the outcome a property of the groups rather than of the units?"
        )
    values, jacobian = criterion.values(point)
    information = point.information()
    suspect = found.boundary or smallest_pivot(information[point.p :, point.p :]) < 1e-4
    undetermined = unidentified(kernel.evaluate, covariance, kernel.size) if suspect else []
    return Solution(
        values=values,
        n_coef=point.p,
        jacobian=jacobian,
        information=information,
        sandwich_blocks=_sandwich_blocks(covariance, point.p, len(values), sandwich_by_level),
        residual_variance=point.residual_variance,
        loglik=-criterion.deviance_at(point) / 2,
        converged=found.converged,
        boundary=found.boundary or criterion.held is not None,
        covariance=covariance,
        factors=point.factors,
        solver=GaussianSolver(criterion, point),
        warnings=(WARNING,) if undetermined else (),
        undetermined=undetermined,
    )


def _optimum(criterion: Criterion, saturated: bool) -> tuple[Criterion, newton.Optimum[Profile]]:
    covariance = criterion.kernel.covariance
    none = criterion(covariance.start(0.0))
    guess = criterion.kernel.variance_ratio(none.evaluation.moments[-1, -1])

    def search(on: Criterion, starts: Iterable[Array]) -> newton.Optimum[Profile]:
        descend = partial(newton.minimise, on, most_iterations=50 if saturated else 200)
        return newton.best_optimum(on, descend, starts, covariance)

    found = search(criterion, covariance.starts(guess))
    # Unbalanced groups can also give an optimum inside the boundary and a better one on it.
    if none.value < found.point.value - 1e-10:
        found = search(criterion, [none.x])
    if saturated and np.isfinite(none.value):
        without = replace(criterion, held=none.residual_variance / _GAIN**2)
        other = search(without, covariance.starts(1.0))
        margin = 1e-7 if _ratio(found.point) > 1e6 else -1e-8
        if other.point.value < found.point.value + margin:
            return without, other
    return criterion, found


def _ratio(point: Profile) -> float:
    return max(float(factor.covariance.trace()) for factor in point.factors)


def _unbounded(criterion: Criterion, found: newton.Optimum[Profile]) -> bool:
    """Whether the likelihood rises for ever as σ² falls. A search then ends in rounding error."""
    point = found.point
    if criterion.held is None:
        return _ratio(point) > (1e14 if found.converged else 1e10)
    nearer_zero = criterion.deviance([factor.times(2.0) for factor in point.factors])
    return nearer_zero < criterion.deviance_at(point) - 1e-5 * point.kernel.size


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
