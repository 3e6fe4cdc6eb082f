"""The pairs of units that share a random effect, in blocks of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from wemix import limits
from wemix.errors import InputError
from wemix.model.arrays import ModelArrays
from wemix.stacks import Array, Index, Segments
from wemix.survey.pair_weights import PairWeights

_BLOCK_CELLS = 2**18
_KEPT_CELLS = 2**23  # Below this, the blocks are made once. Above, in every pass.


@dataclass(frozen=True)
class PairBlock:
    first: Index
    second: Index
    weight: Array
    xy: Array  # (p + 1, 2, m)
    # The entries of every level's Ψ, times this, give V₁₁ − 1, V₂₂ − 1 and V₁₂.
    features: Array  # (Σq², 3·m)


class Pairs:
    def __init__(
        self, model: ModelArrays, z: Sequence[Array], xy: Array, weights: PairWeights
    ) -> None:
        self._z, self._xy, self._weights = z, xy, weights
        self._codes = [level.codes for level in model.levels]
        self._outermost = [self._codes[level] for level in model.outermost]
        count = sum(int((n * (n - 1) // 2).sum()) for n in map(np.bincount, self._outermost))
        if count > limits.PAIRS:
            raise InputError(
                f"The groups hold {count:,} pairs of units, and the limit for method='pairwise' is "
                f"{limits.PAIRS:,}. With groups this large, method='pseudo' has little bias."
            )
        width = 2 * len(xy) + 3 * sum(len(columns) ** 2 for columns in z)
        self._block_size = max(256, _BLOCK_CELLS // width)
        self.kept = list(self._blocks()) if count * width <= _KEPT_CELLS else None

    def __iter__(self) -> Iterator[PairBlock]:
        return self._blocks() if self.kept is None else iter(self.kept)

    def _blocks(self) -> Iterator[PairBlock]:
        for position, codes in enumerate(self._outermost):
            for first, second in _pairs_within(codes, self._block_size):
                for earlier in self._outermost[:position]:  # Each pair counts once.
                    new = earlier[first] != earlier[second]
                    first, second = first[new], second[new]
                if len(first):
                    yield self._block(first, second)

    def _block(self, first: Index, second: Index) -> PairBlock:
        features = []
        for z, codes in zip(self._z, self._codes, strict=True):
            a, b = z.take(first, axis=1), z.take(second, axis=1)
            left, right = (
                np.hstack([a, b, a]),
                np.hstack([a, b, b * (codes[first] == codes[second])]),
            )
            features.append((left[:, None] * right).reshape(len(z) ** 2, -1))
        xy = self._xy.take(np.stack([first, second]), axis=1)
        return PairBlock(first, second, self._weights(first, second), xy, np.concatenate(features))


def _pairs_within(codes: Index, block_size: int) -> Iterator[tuple[Index, Index]]:
    order = codes.argsort(kind="stable")
    groups = Segments.of(codes)
    partners = groups.spread(groups.starts + groups.sizes) - np.arange(len(codes)) - 1
    ends = partners.cumsum()
    for start in range(0, ends[-1], block_size):
        number = np.arange(start, min(start + block_size, ends[-1]))
        first = ends.searchsorted(number, side="right")
        yield order[first], order[first + ends[first] - number]
