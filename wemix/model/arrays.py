"""A model as arrays. Rows are on the last axis, sorted by group from the top level down."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from wemix.stacks import Array, Index, Segments


@dataclass(frozen=True)
class Level:
    name: str
    columns: tuple[str, ...]  # that together identify a group
    codes: Index  # each row's group
    members: Index  # one row of each group

    @property
    def n_groups(self) -> int:
        return len(self.members)

    def lies_within(self, codes: Index) -> bool:
        """Whether all the rows of each group share one of these codes."""
        return bool((codes[self.members][self.codes] == codes).all())

    def first_straddle(self, codes: Index) -> int:
        """A row of a group that does not."""
        return int((codes[self.members][self.codes] != codes).argmax())


@dataclass(frozen=True)
class Hierarchy:
    """Nested levels, lowest first."""

    rows: Sequence[Segments]  # the rows of each level's groups
    children: Sequence[Segments]  # the groups of level l in each group of level l + 1

    @classmethod
    def of(cls, levels: Sequence[Level]) -> "Hierarchy":
        steps = pairwise(levels)
        return cls(
            [Segments.of(level.codes) for level in levels],
            [Segments.of(upper.codes[lower.members]) for lower, upper in steps],
        )

    def parents(self, level: int) -> Index:
        children = self.children[level]
        return children.spread(np.arange(len(children.sizes)))

    def totals(self, conditional: Sequence[Array]) -> list[Array]:
        """Each level's total weights, from each level's conditional ones."""
        totals = [conditional[-1]]
        for level in reversed(range(len(self.children))):
            totals.insert(0, conditional[level] * self.children[level].spread(totals[0]))
        return totals

    def unit_totals(self, conditional: Sequence[Array]) -> Array:
        """The same for the units, whose conditional weights come first."""
        return conditional[0] * self.rows[0].spread(self.totals(conditional[1:])[0])

    def to_top(self, level: int, by_group: Array) -> Array:
        for children in self.children[level:]:
            by_group = children.sum(by_group)
        return by_group


@dataclass(frozen=True)
class RandomColumns:
    structure: str
    names: tuple[str, ...]
    z: Array


@dataclass(frozen=True)
class ModelArrays:
    y: Array
    offset: Array
    x: Array
    x_names: tuple[str, ...]
    x_basis: Array  # x_basis' x is orthonormal
    random: Sequence[Sequence[RandomColumns]]  # each level's terms
    levels: Sequence[Level]
    hierarchy: Hierarchy | None  # None when the levels are crossed
    outermost: Sequence[int]  # the levels that lie within no other
