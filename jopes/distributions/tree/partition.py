"""Part a tree into subtrees so small that tables can stand in for them, and the nodes above."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

from jopes.distributions.tree.binary import Layout

# The limits on the rows of a subtree that are tried, and that on the entries of all tables.
_ROWS = (16, 256, 4096)
_MAX_ENTRIES = 2**24
# In multiplications of a matrix product, for each lane: any operation on an inner node, and reading
# an entry of a table. Making an entry is shared by about a thousand lanes.
_OPERATION, _READING, _MAKING = 50_000, 12, 0.2


class Subtree(NamedTuple):
    node: int
    # The node from whose environment its values get their weights: itself or, for a left child,
    # maybe its parent. That saves the costliest operation, the step down to the left.
    source: int
    # From left to right.
    sites: tuple[int, ...]
    # The product of their sizes.
    rows: int


@dataclasses.dataclass(frozen=True)
class Partition:
    """The tabulated subtrees. They depend only on the kind of question, so kernels are shared."""

    layout: Layout
    # For each leaf, a bound on its values times the size of its traced-out leg.
    sizes: tuple[int, ...]
    # The arguments of `partition_of`, which settle the rest.
    most_rows: int
    from_parents: bool
    # By node, from left to right.
    subtrees: dict[int, Subtree] = dataclasses.field(compare=False)
    # The inner nodes that lie in no subtree, the root first.
    above: tuple[int, ...] = dataclasses.field(compare=False)

    @property
    def tabulated(self) -> bool:
        """Without tables, each leaf is a subtree and its own source."""
        return self.most_rows > 0

    @functools.cached_property
    def rank_one(self) -> set[int]:
        """The nodes above whose environment is a pure state, if nothing is traced out."""
        layout = self.layout
        nodes = {layout.root} if layout.bond(layout.root) == 1 else set()
        for node in self.above:
            if node in nodes:
                left, right = layout.children(node)
                nodes |= {left, right} if layout.bond(right) == 1 else {right}
        return nodes

    @functools.cached_property
    def source_bond(self) -> int:
        return max(self.layout.bond(subtree.source) for subtree in self.subtrees.values())

    @functools.cached_property
    def prefixes(self) -> int:
        """A bound on the number of prefixes within the subtrees that some value can follow."""
        sizes = ([self.sizes[site] for site in subtree.sites] for subtree in self.subtrees.values())
        return sum(math.prod(dims[:length]) for dims in sizes for length in range(len(dims)))

    @functools.cached_property
    def width(self) -> int:
        """The widest bond above the subtrees. The root's purification leg is not one."""
        layout = self.layout
        padded = [max(layout.classes[layout.place(node)[0]]) for node in self.above[1:]]
        below_root = layout.shape(layout.root)[1:] if self.above else ()
        return max([self.source_bond, *padded, *below_root])


def partition_of(
    layout: Layout, sizes: tuple[int, ...], most_rows: int, from_parents: bool
) -> Partition:
    """With the largest subtrees of up to `most_rows`. For 0 they are the leaves, without tables."""
    blank = layout.num_leaves - 1
    small = {leaf: Subtree(leaf, leaf, (leaf,), sizes[leaf]) for leaf in range(blank)}
    small[blank] = Subtree(blank, blank, (), 1)
    # Tables are made one height at a time, and inner nodes with a single value could pile up.
    heights = dict.fromkeys(small, 0)
    for node, (_, _, left, right) in enumerate(layout.inner_nodes, layout.num_leaves):
        if left in small and right in small:
            rows, height = small[left].rows * small[right].rows, max(heights[left], heights[right])
            if rows <= most_rows and height < most_rows.bit_length():
                small[node] = Subtree(node, node, small[left].sites + small[right].sites, rows)
                heights[node] = height + 1

    subtrees, above, pending = {}, [], [(layout.root, layout.root)]
    while pending:
        node, source = pending.pop()
        if node in small:
            subtrees[node] = small[node]._replace(source=source if small[node].sites else node)
        else:
            left, right = layout.children(node)
            above.append(node)
            lifted = from_parents and node != layout.root
            pending += [(right, right), (left, node if lifted else left)]
    return Partition(layout, sizes, most_rows, from_parents, subtrees, tuple(above))


@functools.lru_cache(maxsize=64)
def into_leaves(layout: Layout) -> Partition:
    """For the contractions that use no tables, and so no sizes."""
    return partition_of(layout, (1,) * layout.num_leaves, 0, False)


def _cost(partition: Partition, pure: bool) -> float:
    """Roughly what a lane pays for all sites."""
    layout = partition.layout
    each_step = max(partition.sizes) * partition.source_bond**2 // 2
    cost = float(layout.num_leaves * each_step)
    if partition.tabulated:
        if (entries := partition.prefixes * each_step) > _MAX_ENTRIES:
            return math.inf
        cost = _READING * cost + _MAKING * (entries + 32 * partition.prefixes)
    for node in partition.above:
        parent, left, right = layout.shape(node)
        first = partition.subtrees.get(layout.children(node)[0])
        lifted = first is not None and first.source == node
        cubic = lifted or node == layout.root or (pure and node in partition.rank_one)
        passes = (4 if cubic else parent + left) + (0 if pure else 2 * (parent + left + right))
        cost += _OPERATION * (1 if lifted else 2) + passes * parent * left * right
    return cost


@functools.lru_cache(maxsize=64)
def cheapest_partition(layout: Layout, sizes: tuple[int, ...], pure: bool) -> Partition:
    """`pure` says that nothing is traced out but the root's purification leg."""
    options = [(0, False), *itertools.product(_ROWS, (False, True))]
    partitions = (partition_of(layout, sizes, *option) for option in options)
    return min(partitions, key=lambda partition: _cost(partition, pure))
