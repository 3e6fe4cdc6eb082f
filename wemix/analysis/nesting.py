"""Whether two fits are of the same rows, and whether one model lies within the other."""

from dataclasses import dataclass

import numpy as np

from wemix.conditioning import orthonormal_basis
from wemix.errors import InputError
from wemix.model.arrays import RandomColumns
from wemix.results.record import Record
from wemix.stacks import Array, Index

# The structures, other than "us", that each one is a special case of.
_WITHIN = {
    "diag": ("cs", "toep"),
    "homcs": ("homcs", "cs", "homtoep", "toep"),
    "ar1": ("ar1", "homtoep", "toep"),
    "homtoep": ("homtoep", "toep"),
    "cs": ("cs", "toep"),
    "toep": ("toep",),
    "us": (),
}


@dataclass(frozen=True)
class Alignment:
    small: Record
    large: Record
    order: Index  # the small model's row for each of the large model's

    def fixed_nested(self) -> bool:
        small, large = self.small.model, self.large.model
        shift = small.offset[self.order] - large.offset
        return _spans(large.x, np.vstack([small.x[:, self.order], shift]))

    def nested(self) -> bool:
        small, large = self.small.model, self.large.model
        for level, terms in zip(small.levels, small.random, strict=True):
            codes = level.codes[self.order]
            candidates = [
                term
                for other, others in zip(large.levels, large.random, strict=True)
                if other.n_groups == level.n_groups and other.lies_within(codes)
                for term in others
            ]
            for term in terms:
                z = term.z[:, self.order]
                if _covered(term.structure, z, candidates):
                    continue
                separable = term.structure == "diag"
                if not (separable and all(_covered("us", row[None], candidates) for row in z)):
                    return False
        return self.fixed_nested()


def _covered(structure: str, z: Array, candidates: list[RandomColumns]) -> bool:
    for term in candidates:
        if term.structure == "us" and _spans(term.z, z):
            return True
        if term.structure in _WITHIN[structure] and np.array_equal(term.z, z):
            return True
        if len(z) == 1 and term.structure == "diag":
            if any(_spans(row[None], z) for row in term.z):
                return True
        elif len(z) == 1 and _spans(term.z.sum(axis=0, keepdims=True), z):
            return True  # Equal variances with a correlation of 1.
    return False


def _spans(columns: Array, others: Array) -> bool:
    kept, basis = orthonormal_basis(columns)
    orthonormal = basis.T @ columns[kept]
    left = others - (others @ orthonormal.T / columns.shape[1]) @ orthonormal
    scale = 1e-7 * others.std(axis=1) + 1e-9 * np.abs(others).max(axis=1)
    return bool((np.abs(left).max(axis=1) <= scale).all())


def align(small: Record, large: Record) -> Alignment:
    """Refuse fits whose likelihoods cannot be compared."""
    first, second = small.sample.options, large.sample.options
    if first.reml != second.reml:
        raise InputError("One fit is by REML and the other is not. Refit both with reml=False.")
    if first.link != second.link or (first.family != "gaussian" and first.n_quad != second.n_quad):
        raise InputError("The fits differ in family, link or n_quad. Refit them alike.")
    pair = Alignment(small, large, _row_order(small, large))
    if first.reml:
        volumes = [np.log(record.model.x_basis.diagonal()).sum() for record in (small, large)]
        same_size = len(small.model.x) == len(large.model.x) and abs(np.diff(volumes)[0]) < 1e-6
        if not (same_size and pair.fixed_nested()):
            raise InputError(
                "REML fits with different fixed effects cannot be compared. Refit both with "
                "reml=False, or use fit.wald(terms)."
            )
    return pair


def _row_order(small: Record, large: Record) -> Index:
    """Rows match by their order in the data or, failing that, by their index labels."""
    sizes = len(small.model.y), len(large.model.y)
    for by_label in (False, True) if sizes[0] == sizes[1] else ():
        ranks = []
        for sample in (small.sample, large.sample):
            rows = sample.grouping.rows
            labelled = by_label and sample.index is not None
            ranks.append((sample.index[rows] if labelled else rows).argsort())  # type: ignore[index]
        order = np.empty_like(ranks[0])
        order[ranks[1]] = ranks[0]
        if np.array_equal(small.model.y[order], large.model.y):
            return order
    raise InputError(
        f"The fits are of different rows or outcomes ({sizes[0]:,} and {sizes[1]:,} rows). Drop "
        "the rows that either model cannot use, and refit both."
    )
