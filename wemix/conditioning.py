"""Bases in which a design matrix is orthonormal, so that its offsets and units cost no digits."""

import numpy as np
from scipy.linalg import lapack

from wemix.stacks import Array

# A column is redundant when what is left of it, beside the earlier ones, is below this share of its
# spread, or below the rounding error of its size.
_SHARE_OF_SPREAD = 1e-9
_SHARE_OF_SIZE = 1e-13


def orthonormal_basis(columns: Array) -> tuple[list[int], Array]:
    """The columns (p, n) that earlier ones do not span, and a triangular T that makes them
    orthogonal with mean square 1 in `T' columns[kept]`."""
    p, n = columns.shape
    shift = np.zeros(p)
    if (columns[0] == 1.0).all():
        if p == 1:
            return [0], np.ones((1, 1))
        shift[1:] = columns[1:].sum(axis=1) / n
    r = triangle((columns - shift[:, None]).T) / np.sqrt(n)
    spread = np.sqrt((r**2).sum(axis=0))
    floor = np.maximum(_SHARE_OF_SPREAD * spread, _SHARE_OF_SIZE * np.abs(shift))
    kept = list(range(p))
    while (redundant := np.abs(r.diagonal()) <= floor[kept]).any():
        first = int(redundant.argmax())
        del kept[first]
        if not kept:
            return kept, np.zeros((0, 0))
        r = triangle(np.delete(r, first, axis=1))
    basis = lapack.dtrtri(r * np.sign(r.diagonal())[:, None])[0]
    basis[0] -= shift[kept] @ basis
    return kept, basis


def triangle(matrix: Array) -> Array:
    """The square R of a QR decomposition. The matrix is overwritten."""
    n, p = matrix.shape
    r = np.zeros((p, p))
    r[: min(n, p)] = lapack.dgeqrf(matrix, overwrite_a=True)[0][:p]
    return np.triu(r)


def smallest_pivot(matrix: Array) -> float:
    """Of the Cholesky factor, squared and relative to its diagonal entry; 0 if there is none."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    return 0.0 if failed else float((lower.diagonal() ** 2 / matrix.diagonal()).min())
