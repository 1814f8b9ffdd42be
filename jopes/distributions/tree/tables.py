"""For each tabulated subtree: the amplitudes of its outcomes, and the effects of its prefixes.

The *effect* of a prefix is the matrix whose product with the environment of the subtree's source,
entry by entry, sums to the prefix's weight. So a site costs O(χ²), however deep it lies.
"""

import abc
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, einsum, take
from jopes.distributions.tree.nodes import leaf_amplitude
from jopes.runtime.pytrees import Record, static

# From the lanes' packed environments and their prefixes within the subtree, to each value's weight.
WeightFunction = Callable[
    [Float[Array, "lanes packed"], Int[Array, " lanes"]], Float[Array, "lanes dim"]
]


def packed_size(bond: int, dtype: np.dtype) -> int:
    return bond**2 if dtype.kind == "c" else bond * (bond + 1) // 2


def packed(matrices: Inexact[AnyArray, "count bond bond"]) -> Float[AnyArray, "count packed"]:
    """Just enough real numbers to fix each Hermitian matrix."""
    count, bond, _ = matrices.shape
    flat = matrices.reshape(count, -1)
    if matrices.dtype.kind == "c":
        return flat.real + flat.imag
    return flat.take(np.flatnonzero(np.tri(bond)), axis=1, mode="clip")


def packed_effects(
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
        effects = packed_effects(self.leaves[self.sites[position]].swapaxes(0, 1))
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
