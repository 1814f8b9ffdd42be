"""For each tabulated subtree: the amplitudes of its outcomes, and the effects of its prefixes.

The *effect* of a prefix is the matrix whose product with the environment of the subtree's source,
entry by entry, sums to the prefix's weight. So a site costs O(χ²), however deep it lies.
"""

import abc
import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import (
    AnyArray,
    einsum,
    inverse_power_of_two,
    namespace,
    resize,
    take,
    times_real,
)
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import leaf_amplitude
from jopes.distributions.tree.partition import Partition, Subtree
from jopes.runtime.pytrees import Record, static

# From the lanes' packed environments and their prefixes within the subtree, to each value's weight.
WeightFunction = Callable[
    [Float[Array, "lanes packed"], Int[Array, " lanes"]], Float[Array, "lanes dim"]
]
# For each site, its number of values and the size of its traced-out leg.
Shapes = Sequence[tuple[int, int]]

# Below any real exponent, so that a row of zeros never sets the scale of a sum.
_EXPONENT_OF_ZERO = -(2**24)


def packed_size(bond: int, dtype: np.dtype) -> int:
    return bond**2 if dtype.kind == "c" else bond * (bond + 1) // 2


def packed(matrices: Inexact[AnyArray, "count bond bond"]) -> Float[AnyArray, "count packed"]:
    """Just enough real numbers to fix each Hermitian matrix."""
    count, bond, _ = matrices.shape
    flat = matrices.reshape(count, -1)
    if matrices.dtype.kind == "c":
        return flat.real + flat.imag
    return flat.take(np.flatnonzero(np.tri(bond)), axis=1, mode="clip")


def _packed_effects(
    factors: Inexact[AnyArray, "count bond traced"],
) -> Float[AnyArray, "count packed"]:
    """Packed so that the dot product with a packed environment is the weight."""
    effects = packed(einsum("npk,nqk->npq", factors.conj(), factors))
    if factors.dtype.kind == "c":
        return effects
    twice_off_the_diagonal = 2 - np.eye(factors.shape[1], dtype=factors.dtype)
    return effects * packed(twice_off_the_diagonal[None])


class Tables(Record):
    """Within a subtree, outcomes and prefixes are numbered in C order over the reported sites."""

    @abc.abstractmethod
    def weights_at(self, position: Array) -> WeightFunction:
        """The weights are right up to a factor for each lane."""

    @abc.abstractmethod
    def amplitudes(self, node: Array, outcomes: Int[Array, " lanes"]) -> tuple[Array, Array]:
        """Vectors, or matrices where something is traced out, and their binary exponents."""


class LeafTables(Tables):
    """Subtrees of one site each, worked out when needed, since wide sites make large tables."""

    leaves: Inexact[AnyArray, "leaves parent value traced_out"]
    sites: Int[AnyArray, " positions"]
    pure: bool = static()

    def weights_at(self, position: Array) -> WeightFunction:
        effects = _packed_effects(self.leaves[self.sites[position]].swapaxes(0, 1))
        return lambda envs, _: einsum("bk,vk->bv", envs, effects)

    def amplitudes(self, node: Array, outcomes: Int[Array, " lanes"]) -> tuple[Array, Array]:
        chosen = take(self.leaves[node].swapaxes(0, 1), outcomes)
        return jax.vmap(lambda leaf: leaf_amplitude(leaf, self.pure))(chosen), 0 * outcomes


class SubtreeTables(Tables):
    """Subtrees of several sites, worked out ahead by `tabulate`."""

    # For each prefix, the effects of its children on one scale; and each position's first prefix.
    effects: Float[AnyArray, "prefixes dim packed"]
    first_prefixes: Int[AnyArray, " positions"]
    # The amplitudes of all outcomes; and by its node, each subtree's first outcome.
    mantissas: Inexact[AnyArray, "outcomes ..."]
    exponents: Int[AnyArray, " outcomes"]
    first_outcomes: Int[AnyArray, " nodes"]

    def weights_at(self, position: Array) -> WeightFunction:
        first = self.first_prefixes[position]
        return lambda envs, prefixes: einsum(
            "bk,bvk->bv", envs, take(self.effects, first + prefixes)
        )

    def amplitudes(self, node: Array, outcomes: Int[Array, " lanes"]) -> tuple[Array, Array]:
        rows = self.first_outcomes[node] + outcomes
        return take(self.mantissas, rows), take(self.exponents, rows)


class _Scaled(NamedTuple):
    """Each row has a binary exponent of its own, which keeps the range of long products."""

    mantissas: Inexact[AnyArray, "rows columns"]
    exponents: Int[AnyArray, " rows"]

    @staticmethod
    def of(rows: Inexact[AnyArray, "rows columns"], exponents: AnyArray) -> "_Scaled":
        largest = abs(rows).max(axis=1)
        inverse, shifts = inverse_power_of_two(largest)
        exponents = namespace(rows).where(largest > 0, exponents + shifts, _EXPONENT_OF_ZERO)
        return _Scaled(times_real(rows, inverse[:, None]), exponents)

    @staticmethod
    def joined(*parts: "_Scaled") -> "_Scaled":
        xp = namespace(parts[0].mantissas)
        return _Scaled(*map(xp.concatenate, zip(*parts, strict=True)))

    def at(self, rows: Int[np.ndarray, "..."]) -> "_Scaled":
        return _Scaled(self.mantissas[rows], self.exponents[rows])


def _levels(partition: Partition) -> list[list[int]]:
    """The nodes within subtrees, children first, in groups that one batched product serves."""
    layout, above = partition.layout, set(partition.above)
    heights = dict.fromkeys(range(layout.num_leaves), 0)
    rows = dict(enumerate(partition.sizes))
    levels = collections.defaultdict(list)
    for node, (_, _, left, right) in enumerate(layout.inner_nodes, layout.num_leaves):
        if node not in above:
            heights[node] = max(heights[left], heights[right]) + 1
            rows[node] = rows[left] * rows[right]
            levels[heights[node], rows[left], rows[right], layout.place(node)[0]].append(node)
    return [levels[key] for key in sorted(levels)]


def _tensors_at(tree: BinaryTree, nodes: Sequence[int]) -> Inexact[AnyArray, "nodes _ _ _"]:
    """The tensors of inner nodes of one class."""
    stacks, rows = zip(*map(tree.layout.place, nodes), strict=True)
    return tree.stacks[stacks[0]][np.array(rows)]


def _bonds(table: _Scaled, rows: Int[np.ndarray, "nodes each"], bond: int) -> _Scaled:
    """Those `rows` of a table of vectors, at another padded size."""
    mantissas, exponents = table.at(rows)
    return _Scaled(resize(mantissas, (*rows.shape, bond)), exponents)


def _vectors(
    tree: BinaryTree, partition: Partition, shapes: Shapes
) -> tuple[_Scaled, dict[int, np.ndarray]]:
    """The amplitudes of all values and traced-out values below each node, and each node's rows.

    Every site counts up to its size in `partition`, so that all questions have the same levels.
    """
    layout, levels = partition.layout, _levels(partition)
    width = max(map(layout.bond, itertools.chain(range(layout.num_leaves), *levels)))
    count, _, most_values, most_traced_out = tree.leaves.shape
    leaves = tree.leaves.transpose(0, 2, 3, 1).reshape(count * most_values * most_traced_out, -1)
    table = _Scaled.of(resize(leaves, (len(leaves), width)), np.int32(0))
    places = np.arange(len(leaves)).reshape(count, most_values, most_traced_out)
    rows = {
        leaf: np.resize(places[leaf, :values, :traced_out], partition.sizes[leaf])
        for leaf, (values, traced_out) in enumerate([*shapes, (1, 1)])
    }
    for nodes in levels:
        tensors = _tensors_at(tree, nodes)
        lefts, rights = zip(*map(layout.children, nodes), strict=True)
        left = _bonds(table, np.stack([rows[child] for child in lefts]), tensors.shape[2])
        right = _bonds(table, np.stack([rows[child] for child in rights]), tensors.shape[3])
        half = einsum("nxl,nplr->nxpr", left.mantissas, tensors)
        whole = einsum("nxpr,nyr->nxyp", half, right.mantissas).reshape(-1, tensors.shape[1])
        exponents = (left.exponents[:, :, None] + right.exponents[:, None, :]).ravel()
        new_rows = len(table.exponents) + np.arange(len(whole))
        rows |= zip(nodes, new_rows.reshape(len(nodes), -1), strict=True)
        table = _Scaled.joined(table, _Scaled.of(resize(whole, (len(whole), width)), exponents))
    return table, rows


def _row_effects(
    tree: BinaryTree, partition: Partition, vectors: _Scaled, rows: dict[int, np.ndarray]
) -> tuple[_Scaled, dict[int, np.ndarray]]:
    """The effect of each of the subtrees' `vectors` on its source, and each subtree's rows."""
    groups: dict[tuple[int, int | None], list[Subtree]] = collections.defaultdict(list)
    for subtree in partition.subtrees.values():
        lifted = subtree.source != subtree.node
        stack = partition.layout.place(subtree.source)[0] if lifted else None
        groups[subtree.rows, stack].append(subtree)
    parts, effect_rows, first = [], {}, 0
    for (each, stack), subtrees in groups.items():
        indices = np.stack([rows[subtree.node] for subtree in subtrees])
        if stack is None:
            flat = vectors.at(indices.ravel())
            factors = flat.mantissas[:, :, None]
        else:  # the gauge lets the right sibling be traced out at its bond
            tensors = _tensors_at(tree, [subtree.source for subtree in subtrees])
            below = _bonds(vectors, indices, tensors.shape[2])
            above = einsum("nxl,nplr->nxpr", below.mantissas, tensors)
            flat = _Scaled.of(above.reshape(indices.size, -1), below.exponents.ravel())
            factors = flat.mantissas.reshape(indices.size, *above.shape[2:])
        factors = resize(factors, (indices.size, partition.source_bond, factors.shape[2]))
        # Starting high in the range leaves room for the directions that an outcome disfavours.
        high = 2.0 ** (np.finfo(factors.dtype).maxexp // 4)
        parts.append(_Scaled(_packed_effects(high * factors), 2 * flat.exponents))
        for subtree in subtrees:
            effect_rows[subtree.node] = np.arange(first, first + each)
            first += each
    return _Scaled.joined(*parts), effect_rows


def _by_outcome(
    subtree: Subtree, partition: Partition, shapes: Shapes
) -> Int[np.ndarray, "outcomes traced_out"]:
    """Which of a subtree's rows make up each of its outcomes."""
    rows = np.zeros((1, 1), int)
    for site in subtree.sites:
        of_site = np.arange(math.prod(shapes[site])).reshape(shapes[site])
        both = rows[:, None, :, None] * partition.sizes[site] + of_site[None, :, None, :]
        rows = both.reshape(len(rows) * len(of_site), -1)
    return rows


def _sum_rows(
    table: _Scaled, terms: Sequence[Int[np.ndarray, "_ _"]], width: int
) -> tuple[Inexact[AnyArray, "sums width columns"], _Scaled, list[np.ndarray]]:
    """Each row of `terms` names up to `width` rows of `table` to add.

    Gives the terms on the scale of their sum, the sums, and the rows of these for each of `terms`.
    """
    xp, dtype = namespace(table.mantissas), table.mantissas.real.dtype
    # Padding is -1.
    rows = np.concatenate([resize(part + 1, (len(part), width)) for part in terms]) - 1
    exponents = xp.where(rows >= 0, table.exponents[rows], 4 * _EXPONENT_OF_ZERO)
    top = exponents.max(axis=1)
    scales = xp.ldexp(xp.ones(rows.shape, dtype), exponents - top[:, None])
    scaled = times_real(table.mantissas[rows], scales[:, :, None])
    ends = np.cumsum([len(part) for part in terms[:-1]], dtype=int)
    return scaled, _Scaled(scaled.sum(axis=1), top), np.split(np.arange(len(rows)), ends)


def _least_factor(number: int) -> int:
    return next((k for k in range(2, number + 1) if number % k == 0), 1)


def _trace_out(
    table: _Scaled, rows: list[Int[np.ndarray, "_ _"]]
) -> tuple[_Scaled, list[Int[np.ndarray, " _"]]]:
    """Sum each subtree's `rows`, which are (outcomes, traced out), over their second axis."""
    while any(part.shape[1] > 1 for part in rows):
        # By the least factor at a time, so that subtrees with little to sum get little padding.
        factors = [_least_factor(part.shape[1]) for part in rows]
        terms = [part.reshape(-1, factor) for part, factor in zip(rows, factors, strict=True)]
        _, table, sums = _sum_rows(table, terms, max(factors))
        rows = [new.reshape(len(part), -1) for new, part in zip(sums, rows, strict=True)]
    return table, [part[:, 0] for part in rows]


def _prefix_effects(
    table: _Scaled, rows: list[Int[np.ndarray, " _"]], dims: list[list[int]], width: int
) -> tuple[Float[AnyArray, "prefixes width packed"], list[int]]:
    """`SubtreeTables.effects`, from the `rows` of the outcomes and the `dims` of the steps."""
    firsts: dict[tuple[int, int], int] = {}
    blocks, done = [], 0
    current = dict(enumerate(rows))
    for back in range(1, max(map(len, dims)) + 1):
        longer = [k for k in current if len(dims[k]) >= back]
        terms = [current[k].reshape(-1, dims[k][-back]) for k in longer]
        children, table, sums = _sum_rows(table, terms, width)
        current = dict(zip(longer, sums, strict=True))
        firsts |= {(k, -back): done + part[0] for k, part in current.items()}
        blocks.append(children)
        done += len(children)
    return namespace(*blocks).concatenate(blocks), [firsts[position] for position in sorted(firsts)]


def _amplitudes(
    vectors: _Scaled, rows: list[Int[np.ndarray, "_ _"]], bond: int, pure: bool
) -> tuple[_Scaled, list[Int[np.ndarray, " _"]]]:
    """The vector of each outcome, or its flat matrix; and each subtree's rows among them."""
    kets, exponents = resize(vectors.mantissas, (len(vectors.exponents), bond)), vectors.exponents
    if not pure:
        products = kets[:, :, None] * kets.conj()[:, None, :]
        kets, exponents = products.reshape(len(kets), -1), 2 * exponents
    return _trace_out(_Scaled(kets, exponents), rows)


def tabulate(
    tree: BinaryTree, partition: Partition, shapes: Shapes, sites: tuple[int, ...], pure: bool
) -> Tables:
    """The tables for the reported `sites`, which are in the order of the steps."""
    layout, subtrees, reported = partition.layout, partition.subtrees, set(sites)
    if not partition.tabulated:
        return LeafTables(tree.leaves, resize(np.array(sites, np.int32), [layout.num_leaves]), pure)
    vectors, vector_rows = _vectors(tree, partition, shapes)
    outcomes = {node: _by_outcome(subtree, partition, shapes) for node, subtree in subtrees.items()}

    effects, effect_rows = _row_effects(tree, partition, vectors, vector_rows)
    effects, rows = _trace_out(effects, [effect_rows[node][outcomes[node]] for node in subtrees])
    asked = ([site for site in subtree.sites if site in reported] for subtree in subtrees.values())
    dims = [[shapes[site][0] for site in some] for some in asked]
    by_prefix, first_prefixes = _prefix_effects(effects, rows, dims, tree.leaves.shape[2])

    bond = max(map(layout.bond, subtrees))
    most_outcomes = sum(subtree.rows for subtree in subtrees.values())
    terms = [vector_rows[node][outcomes[node]] for node in subtrees]
    amplitudes, rows = _amplitudes(vectors, terms, bond, pure)
    mantissas, exponents = amplitudes.at(np.resize(np.concatenate(rows), most_outcomes))
    first_outcomes = np.zeros(layout.root + 1, np.int32)
    first_outcomes[list(subtrees)] = np.cumsum([0, *map(len, rows[:-1])])
    return SubtreeTables(
        resize(by_prefix, (partition.prefixes, *by_prefix.shape[1:])),
        resize(np.array(first_prefixes, np.int32), [layout.num_leaves]),
        mantissas if pure else mantissas.reshape(most_outcomes, bond, bond),
        exponents,
        first_outcomes,
    )
