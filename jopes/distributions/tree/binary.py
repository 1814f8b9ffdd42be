"""Rewrite any tree as a binary one, whose tensors (parent, left, right) fall into few classes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Inexact

from jopes._checks import check_fits
from jopes._numerics import AnyArray, namespace, rescale_each, resize
from jopes.distributions.measurement import Measurement
from jopes.runtime.pytrees import Record, static
from jopes.states.topology import Topology
from jopes.states.tree import Tree, shape_groups

Shape = tuple[int, int, int]

_MAX_CLASSES = 4
# In tensor entries: the padding that one class fewer is worth.
_CHEAP_PADDING = 4096


class Recipe(NamedTuple):
    """How to make a node: transpose a tensor of the state, or of identities, and fuse its legs."""

    block: int | None
    axes: tuple[int, ...]
    shape: Shape


class InnerNode(NamedTuple):
    recipe: Recipe
    row: int
    left: int
    right: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """Nodes are numbered leaves first: the sites, then a blank of size 1, then the inner nodes."""

    topology: Topology
    # The topology settles the rest. Children come before parents.
    inner_nodes: tuple[InnerNode, ...] = dataclasses.field(compare=False)
    # The padded shape of each class, its inner nodes, and each one's stack and row in it.
    classes: tuple[Shape, ...] = dataclasses.field(compare=False)
    members: tuple[tuple[int, ...], ...] = dataclasses.field(compare=False)
    places: tuple[tuple[int, int], ...] = dataclasses.field(compare=False)

    @property
    def num_leaves(self) -> int:
        return len(self.topology.dims) + 1

    @property
    def root(self) -> int:
        return self.num_leaves + len(self.inner_nodes) - 1

    @property
    def width(self) -> int:
        return max(map(max, self.classes))

    def children(self, node: int) -> tuple[int, int]:
        _, _, left, right = self.inner_nodes[node - self.num_leaves]
        return left, right

    def shape(self, node: int) -> Shape:
        """That of an inner node, without padding."""
        return self.inner_nodes[node - self.num_leaves].recipe.shape

    def bond(self, node: int) -> int:
        """The size of the leg above `node`, without padding."""
        if node >= self.num_leaves:
            return self.shape(node)[0]
        return self.topology.dims[node] if node < self.num_leaves - 1 else 1

    def place(self, node: int) -> tuple[int, int]:
        return self.places[node - self.num_leaves]

    def count_below(self, leaves: Iterable[int]) -> list[int]:
        """For each node, how many of `leaves` lie below it."""
        counts = np.bincount(list(leaves), minlength=self.num_leaves).tolist()
        for inner in self.inner_nodes:
            counts.append(counts[inner.left] + counts[inner.right])
        return counts


def _inner_nodes(topology: Topology) -> list[InnerNode]:
    """An inner node for each tensor, and one of identities for each of its legs beyond three."""
    blank = len(topology.dims)
    groups = shape_groups(topology).values()
    stacked = {t: (block, row) for block, group in enumerate(groups) for row, t in enumerate(group)}
    inner_nodes: list[InnerNode] = []
    below: dict[int | str, int] = {site: site for site in range(blank)}

    def add(recipe: Recipe, row: int, left: int, right: int) -> int:
        inner_nodes.append(InnerNode(recipe, row, left, right))
        return blank + len(inner_nodes)

    for node in topology.nodes:
        shape, legs = topology.shapes[node.tensor], topology.legs[node.tensor]
        down = [axis for axis in node.down if legs[axis] in below]
        # Each leg of the binary tensor as the axes that it fuses; the first leads up.
        fused = [[axis for axis in range(len(shape)) if axis not in down], *([a] for a in down)]
        sizes = [math.prod(shape[axis] for axis in axes) for axes in fused]
        children = [blank, *(below[legs[axis]] for axis in down)]
        # The identities that split legs off the upward leg again, which go above the tensor.
        above = []
        while len(fused) > 3:
            # Fuse the cheapest neighbours around the tensor; an identity splits them again.
            i = min(range(len(fused)), key=lambda k: sizes[k] * sizes[k - 1])
            keep, drop = (i - 1, i) if i else (0, len(fused) - 1)
            a, b, child = sizes[keep], sizes.pop(drop), children.pop(drop)
            fused[keep] = fused[keep] + fused.pop(drop)
            sizes[keep] = a * b
            if keep:
                identity = Recipe(None, (2, 0, 1), (a * b, a, b))
                children[keep] = add(identity, 0, children[keep], child)
            else:
                above.append((a, b, child, drop == 1))
        left, right = [*children[1:], blank, blank][:2]
        block, row = stacked[node.tensor]
        up, size_left, size_right = [*sizes, 1, 1][:3]
        axes = tuple(itertools.chain(*fused))
        top = add(Recipe(block, axes, (up, size_left, size_right)), row, left, right)
        for a, b, child, first in reversed(above):
            if first:
                top = add(Recipe(None, (0, 1, 2), (a, b, a * b)), 0, child, top)
            else:
                top = add(Recipe(None, (0, 2, 1), (a, a * b, b)), 0, top, child)
        if node.up is not None:
            below[legs[node.up]] = top
    return inner_nodes


def _classes(inner_nodes: list[InnerNode]) -> list[tuple[Shape, list[int]]]:
    """Merge shapes, cheapest first, until few are left."""

    def merged(parts: list[tuple[Shape, list[int]]]) -> tuple[Shape, list[int]]:
        up, left, right = np.max([shape for shape, _ in parts], axis=0).tolist()
        return (up, left, right), [inner for _, members in parts for inner in members]

    def cost(part: tuple[Shape, list[int]]) -> int:
        return math.prod(part[0]) * len(part[1])

    alike: dict[tuple[int, ...], list[tuple[Shape, list[int]]]] = {}
    for index, inner in enumerate(inner_nodes):
        octaves = tuple((size - 1).bit_length() for size in inner.recipe.shape)
        alike.setdefault(octaves, []).append((inner.recipe.shape, [index]))
    classes = [merged(parts) for parts in alike.values()]
    while len(classes) > 1:
        extra, a, b = min(
            (cost(merged([a, b])) - cost(a) - cost(b), a, b)
            for a, b in itertools.combinations(classes, 2)
        )
        if extra > _CHEAP_PADDING and len(classes) <= _MAX_CLASSES:
            break
        classes = [part for part in classes if part not in (a, b)] + [merged([a, b])]
    return classes


@functools.lru_cache(maxsize=64)
def layout_of(topology: Topology) -> Layout:
    inner_nodes = _inner_nodes(topology)
    classes = _classes(inner_nodes)
    # Equal recipes sit side by side, so that one transposition serves them all.
    members = [
        tuple(sorted(group, key=lambda k: repr(inner_nodes[k].recipe))) for _, group in classes
    ]
    places = {k: (stack, row) for stack, group in enumerate(members) for row, k in enumerate(group)}
    shapes = tuple(shape for shape, _ in classes)
    ordered = tuple(places[k] for k in range(len(inner_nodes)))
    return Layout(topology, tuple(inner_nodes), shapes, tuple(members), ordered)


class BinaryTree(Record):
    """A measured tree. The legs of a leaf are (parent, value, traced out)."""

    stacks: tuple[Inexact[Array, "_ _ _ _"], ...]
    leaves: Inexact[Array, "leaves parent value traced_out"]
    layout: Layout = static()

    def tensor(self, node: int) -> Inexact[AnyArray, "parent left right"]:
        """That of an inner node, without padding."""
        stack, row = self.layout.place(node)
        return resize(self.stacks[stack][row], self.layout.shape(node))


def leaves_of(state: Tree, measurement: Measurement) -> Inexact[AnyArray, "leaves _ _ _"]:
    """The measurement of each site, and then the blank leaf."""
    xp, maps = namespace(*state.blocks), measurement.maps()
    if maps is None:
        inside = np.arange(max(state.dims)) < np.array(state.dims)[:, None]
        maps = (inside[:, :, None] * np.eye(max(state.dims), dtype=state.dtype))[:, :, None]
    blank = resize(np.ones((1, 1, 1, 1), maps.dtype), (1, *maps.shape[1:]))
    leaves = xp.concatenate([maps, blank]).transpose(0, 3, 1, 2)
    return leaves.astype(np.result_type(leaves.dtype, state.dtype))


def binary_tree(state: Tree, measurement: Measurement) -> BinaryTree:
    """The measured state, with each tensor scaled to entries near one."""
    layout = layout_of(state.topology)
    leaves = leaves_of(state, measurement)
    xp, dtype = namespace(leaves), leaves.dtype
    stacks = []
    for padded, members in zip(layout.classes, layout.members, strict=True):
        check_fits("the padded tree", len(members) * math.prod(padded) * dtype.itemsize)
        parts = []
        for recipe, group in itertools.groupby(members, lambda k: layout.inner_nodes[k].recipe):
            rows = np.array([layout.inner_nodes[k].row for k in group])
            if recipe.block is None:
                a, b, both = (recipe.shape[recipe.axes.index(axis)] for axis in range(3))
                block = xp.eye(both, dtype=dtype).reshape(1, a, b, both)
            else:
                block = state.blocks[recipe.block]
            part = block[rows].transpose(0, *(axis + 1 for axis in recipe.axes))
            parts.append(
                resize(part.reshape(-1, *recipe.shape).astype(dtype), (len(rows), *padded))
            )
        stacks.append(rescale_each(xp.concatenate(parts)))
    return BinaryTree(tuple(stacks), leaves, layout)
