"""One site of a measured MPO, and the clipping of its negative probabilities.

A probability is linear in each site, so a prefix leaves a vector.
"""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jopes._numerics import AnyArray, largest, rescale, resize, row_sums, take
from jopes.distributions.chain.segments import Block, VectorSegment
from jopes.distributions.scan import CanonicalForm, default_cutoff
from jopes.distributions.segment import LaneSegment

# The most prefixes that are followed from one site to the next.
_PREFIXES = 512


class MPOSegment(LaneSegment):
    """O(χ²) for each value of a site. Negative weights are clipped here, for all samplers alike."""

    # Real, as `VectorSegment.prepare` makes it.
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
            of_block, rows = rows[:count], rows[count:]
            blocks.append(
                (
                    cls(segment.start, segment.block, resize(of_block, segment.block.shape[:2])),
                    count,
                )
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


def clipped_mass(form: CanonicalForm) -> float:
    """On the host: the sum of the negative probabilities of prefixes with no negative prefix.

    Exact while no site has more than `_PREFIXES` prefixes before it, and else an estimate.
    """
    segments = [segment for segment in form.segments if isinstance(segment, MPOSegment)]
    rng = np.random.default_rng(0)
    # The masses add up to 1. The clipping makes the prefixes that are left hold `1 + clipped`.
    envs, masses, clipped = segments[0].start[None], np.ones(1), 0.0
    for segment in segments:
        envs = resize(envs, (len(envs), segment.block.shape[1]))
        for site, remainder in zip(segment.block, segment.remainders, strict=True):
            branches = (envs @ site.reshape(len(site), -1)).reshape(-1, len(site))
            weights = (branches @ remainder).reshape(len(envs), -1).astype(float)
            wholes = weights @ np.ones(weights.shape[1])
            conditionals = weights / np.where(wholes > 0, wholes, np.inf)[:, None]
            masses = (conditionals * masses[:, None]).ravel()
            clipped -= (1 + clipped) * float(np.minimum(masses, 0).sum())
            masses = _thinned(np.maximum(masses, 0), rng)
            if not len(kept := np.flatnonzero(masses)) or clipped == np.inf:
                return clipped
            envs, masses = branches[kept], masses[kept] / masses.sum()
            envs = envs / (abs(envs) @ np.ones(len(site), envs.dtype))[:, None]
    return clipped


def _thinned(
    masses: Float[np.ndarray, " prefixes"], rng: np.random.Generator
) -> Float[np.ndarray, " prefixes"]:
    """Masses of the same expectation, of which at most `_PREFIXES` are not zero."""
    if np.count_nonzero(masses) <= _PREFIXES:
        return masses
    # The root favours unlikely prefixes, which is where the negative probabilities mostly are.
    roots = np.sqrt(masses)
    chances = np.minimum(_PREFIXES * roots / roots.sum(), 1)
    taken = np.diff(np.floor(chances.cumsum() + rng.random()), prepend=0) > 0
    return np.divide(masses, chances, out=np.zeros_like(masses), where=taken)
