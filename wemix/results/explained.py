"""How the variance divides between fixed effects, groups and units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wemix.estimators.families import LIKELIHOODS
from wemix.results.record import Record
from wemix.stacks import Array


@dataclass(frozen=True)
class RSquared:
    """The share of variance from the fixed effects, and from fixed and random effects together."""

    marginal: float
    conditional: float


@dataclass(frozen=True)
class Partition:
    fixed: float
    levels: Array
    residual: float

    @property
    def shares(self) -> Array:
        """Each level's share of the variance that the fixed effects leave."""
        return self.levels / (self.levels.sum() + self.residual)

    @property
    def r2(self) -> RSquared:
        total = self.fixed + self.levels.sum() + self.residual
        return RSquared(float(self.fixed / total), float(1 - self.residual / total))


def partition(records: Sequence[Record]) -> Partition:
    """On the scale of the linear predictor, averaged over the population and the imputations.

    With slopes, a level's variance is the mean of z'Σz, so it does not depend on the origin of z.
    """
    mean = np.mean([_variances(record) for record in records], axis=0)
    return Partition(float(mean[0]), mean[1:-1], float(mean[-1]))


def _variances(record: Record) -> list[float]:
    solution, weights = record.solution, record.sample.weights.unit_totals
    weights = weights / weights.sum()
    eta = record.coef @ record.model.x
    fixed = float((eta - eta @ weights) ** 2 @ weights)
    scale = solution.residual_variance or 1.0
    levels = [
        scale * float(((factor.root.T @ z) ** 2).sum(axis=0) @ weights)
        for factor, z in zip(solution.factors, solution.covariance.z, strict=True)
    ]
    residual = solution.residual_variance
    if residual is None:
        peak = (eta := eta + record.model.offset).max()
        log_mean = float(peak + np.log(np.exp(eta - peak) @ weights))
        residual = LIKELIHOODS[record.sample.options.link].latent_variance(log_mean, sum(levels))
    return [fixed, *levels, residual]
