"""One site of a measured MPO. A probability is linear in it, so a prefix leaves a vector."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jopes._numerics import AnyArray, largest, rescale, resize, row_sums, take
from jopes.distributions.chain.segments import Block, VectorSegment
from jopes.distributions.scan import default_cutoff
from jopes.distributions.segment import LaneSegment


class MPOSegment(LaneSegment):
    """O(χ²) for each value of a site. Negative weights are clipped here, for all samplers alike."""

    # Real, as `VectorRun.prepare` makes it.
    block: Block
    # For each site, the sum over all values of the later ones, up to a positive factor.
    remainders: Float[AnyArray, "sites bond"]

    @property
    def capacity(self) -> int:
        return len(self.block)

    def tensors(self) -> list[AnyArray]:
        return [abs(self.block) ** 0.5]  # the entries are squares already

    @classmethod
    def in_blocks(cls, segments: Sequence[Self], counts: Sequence[int]) -> list[tuple[Self, int]]:
        widest = max(segment.block.shape[1] for segment in segments)
        rows = np.concatenate(
            [resize(segment.remainders, (segment.capacity, widest)) for segment in segments]
        )
        blocks = []
        for segment, count in VectorSegment.in_blocks(
            [VectorSegment(r.start, r.block) for r in segments], counts
        ):
            own, rows = rows[:count], rows[count:]
            blocks.append(
                (cls(segment.start, segment.block, resize(own, segment.block.shape[:2])), count)
            )
        return blocks

    def marginalise_one(
        self, position: UInt[Array, ""], env: Array
    ) -> tuple[Array, Float[Array, " dim"]]:
        branches = VectorSegment.branches(take(self.block, position), env)
        return branches, clip(row_sums(branches * take(self.remainders, position)[None]))

    def project_one(
        self,
        position: UInt[Array, ""],
        branch: Array,
        weight: Float[Array, ""],
        value: Int[Array, ""],
    ) -> Array:
        return rescale(branch)[0]


def clip(weights: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Zero for a negative weight, unless its sign is only that of round-off.

    Such a weight may really be positive, so it stays for the canonical form to hide, and keeps its
    derivative. A prefix that round-off made may have no positive weight, and then gets the value 0.
    """
    top = largest(weights)
    round_off = default_cutoff(np.dtype(weights.dtype), False) * top
    only_the_first = np.eye(1, len(weights), dtype=weights.dtype)[0]
    return jnp.where(top <= 0, only_the_first, jnp.where(weights < -round_off, 0, weights))
