"""Choose the estimator that the options ask for, and run it on arrays."""

from collections.abc import Sequence

from wemix.covariance.parameters import Covariance
from wemix.covariance.structures import structure
from wemix.errors import InputError
from wemix.estimators import gaussian, generalized
from wemix.estimators.families import LIKELIHOODS
from wemix.estimators.nested import NestedData, PseudoKernel, SequentialKernel
from wemix.estimators.pairs import Pairs
from wemix.estimators.pairwise import PairwiseData, PairwiseKernel
from wemix.estimators.solution import Solution
from wemix.model.arrays import ModelArrays
from wemix.options import Options
from wemix.stacks import Array, Index
from wemix.survey.pair_weights import PairWeights


def _covariance(model: ModelArrays, weights: Array | None = None) -> Covariance:
    return Covariance(
        [[(structure(t.structure, len(t.z)), t.z) for t in terms] for terms in model.random],
        weights,
    )


def solve_nested(model: ModelArrays, conditional: Sequence[Array], options: Options) -> Solution:
    hierarchy = model.hierarchy
    assert hierarchy is not None
    if options.family != "gaussian":
        if len(model.levels) > 2:
            raise InputError(
                f"A {options.family} model has at most three levels, the units' among them; this "
                f"one has {len(model.levels) + 1}. A Design's PSU can stand for the top one."
            )
        # The quadrature grid turns with the basis, so weights must act on it as duplication does.
        covariance = _covariance(model, hierarchy.unit_totals(conditional))
        likelihood = LIKELIHOODS[options.link](model.y)
        return generalized.solve(
            model, hierarchy, covariance, conditional, likelihood, options.n_quad
        )
    xy, least_squares = gaussian.standardise(model)
    kind = SequentialKernel if options.method == "sequential" else PseudoKernel
    kernel = kind(NestedData.of(xy, _covariance(model), hierarchy, conditional))
    return gaussian.solve(kernel, model, least_squares, options.reml, options.method == "pseudo")


def solve_pairwise(
    model: ModelArrays, weights: PairWeights, clusterings: Sequence[Index]
) -> Solution:
    covariance = _covariance(model)
    xy, least_squares = gaussian.standardise(model)
    pairs = Pairs(model, covariance.z, xy, weights)
    kernel = PairwiseKernel(PairwiseData(model, covariance, xy, pairs, clusterings))
    return gaussian.solve(kernel, model, least_squares, reml=False, sandwich_by_level=False)
