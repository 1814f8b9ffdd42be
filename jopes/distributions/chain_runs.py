"""One site of a chain, acting on a vector or on a density matrix.

Tensors have the legs (left, value, hidden, right). `advance` holds in any gauge; the other methods
need a right-canonical chain.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import abs2, einsum, inverse_root, pick, rescale, resize, row_sums
from jopes.distributions.sweep import LaneRun

Site = Inexact[Array, "bond value hidden bond"]
Block = Inexact[Array, "sites bond value hidden bond"]


class ChainRun(LaneRun):
    """The reported sites of one block, each followed by the unreported ones after it."""

    block: Block
    # Unreported sites before the first step, which may come from earlier blocks.
    lead: tuple[Block, ...]
    # Where each step is in `block`.
    places: tuple[int, ...] = eqx.field(static=True)
    # How many bond legs an environment has.
    RANK: ClassVar[int]

    @staticmethod
    def prepare(block: Block) -> Block:
        """The form in which this kind of run wants its tensors."""
        return block

    @classmethod
    @abc.abstractmethod
    def advance(cls, site: Site, env: Array, value: Int[Array, ""]) -> Array:
        """The environment after `value`, not normalised."""

    @classmethod
    def fit(cls, env: Array | None, block: Block) -> Array:
        """`env` at the padded size of `block`; None is the left end of the chain."""
        env = jnp.ones((1,) * cls.RANK, block.dtype) if env is None else env
        return resize(env, (block.shape[1],) * cls.RANK)

    @property
    def length(self) -> int:
        return len(self.places)

    def _place(self, step: Int[Array, ""]) -> Int[Array, ""]:
        if len(self.places) == len(self.block):
            return step
        return jnp.asarray(np.array([*self.places, len(self.block)], np.int32))[step]

    def _pass(self, block: Block, start: Any, stop: Any, env: Array) -> Array:
        def skip(place: Array, env: Array) -> Array:
            return rescale(self.advance(block[place, :, :1], env, jnp.int32(0)))[0]

        return lax.fori_loop(start, stop, skip, env)

    def _pass_unreported(self, step: Int[Array, ""], env: Array) -> Array:
        if len(self.places) == len(self.block):
            return env
        return self._pass(self.block, self._place(step) + 1, self._place(step + 1), env)

    def enter_one(self, env: Array | None) -> Array:
        for block in self.lead:
            env = self._pass(block, 0, len(block), self.fit(env, block))
        return self.fit(env, self.block)


class AmplitudeRun(ChainRun):
    """A run in which a value's weight is the squared norm of the environment after it."""

    @staticmethod
    @abc.abstractmethod
    def branches(site: Site, env: Array) -> Array:
        """The environment after each value."""

    @classmethod
    def advance(cls, site: Site, env: Array, value: Int[Array, ""]) -> Array:
        return pick(cls.branches(site, env), value)

    def marginalise_one(
        self, step: Int[Array, ""], env: Array
    ) -> tuple[Array, Float[Array, " dim"]]:
        branches = self.branches(self.block[self._place(step)], env)
        return branches, row_sums(abs2(branches).reshape(len(branches), -1))

    def project_one(
        self, step: Int[Array, ""], branch: Array, weight: Float[Array, ""], value: Int[Array, ""]
    ) -> Array:
        return self._pass_unreported(step, branch * inverse_root(weight))


class VectorRun(AmplitudeRun):
    """Nothing is traced out, so a prefix leaves a vector: O(χ²) a site."""

    RANK = 1

    @staticmethod
    def prepare(block: Block) -> Block:
        """Write complex numbers as real 2-by-2 blocks, since real products run much faster."""
        block = block[:, :, :, :1]
        if not jnp.iscomplexobj(block):
            return block
        re, im = block.real, block.imag
        pairs = jnp.stack([jnp.stack([re, im], axis=-1), jnp.stack([-im, re], axis=-1)], axis=2)
        sites, bond, values, _, _ = block.shape
        return pairs.reshape(sites, 2 * bond, values, 1, 2 * bond)

    @staticmethod
    def branches(site: Site, env: Array) -> Array:
        return einsum("l,lx->x", env, site.reshape(len(env), -1)).reshape(-1, len(env))


class DensityRun(ChainRun):
    """Something is traced out, so a prefix leaves a density matrix (ket, bra): O(χ³) a site."""

    RANK = 2

    @classmethod
    def advance(cls, site: Site, env: Array, value: Int[Array, ""]) -> Array:
        # All values at once, since two large products beat a small one for each lane.
        half = einsum("lm,mvks->lvks", env, site.conj())
        chosen = (jnp.arange(site.shape[1]) == value)[None, :, None, None]
        return einsum("lvkr,lvks->rs", site, jnp.where(chosen, half, 0))

    def marginalise_one(
        self, step: Int[Array, ""], env: Array
    ) -> tuple[Array, Float[Array, " dim"]]:
        site = self.block[self._place(step)]
        effects = einsum("lvkr,mvkr->lmv", site, site.conj())
        return env[None], einsum("lm,lmv->v", env, effects).real

    def project_one(
        self, step: Int[Array, ""], branch: Array, weight: Float[Array, ""], value: Int[Array, ""]
    ) -> Array:
        env = self.advance(self.block[self._place(step)], branch, value)
        return self._pass_unreported(step, rescale(env)[0])
