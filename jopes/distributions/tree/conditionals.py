"""Exact conditional probabilities on a gauged tree, from density matrices on its bonds."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import einsum, rescale
from jopes.distributions.sweep import Choice, Live, Run, for_live_lanes
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import Fork, attach_left, join, leaf_amplitude
from jopes.distributions.tree.programs import Op, Program, descent

_MAX_CHANNEL_ENTRIES = 2**24


def has_channel(count: int, shape: tuple[int, ...]) -> bool:
    return count * (shape[0] * shape[1]) ** 2 <= _MAX_CHANNEL_ENTRIES


def channel(fork: Fork) -> Float[Array, "parent parent left left"]:
    """The map from a parent's density matrix to its left child's, as one real matrix.

    It acts on the sum of the real and imaginary parts, which fixes a Hermitian matrix.
    """
    pairs = einsum("plr,qmr->pqlm", fork, fork.conj())
    return pairs.real + pairs.imag.swapaxes(0, 1) if jnp.iscomplexobj(fork) else pairs


def _to_left(fork: Fork, channel: Array | None, rho: Array) -> Array:
    if channel is None:
        return einsum("qlr,qmr->lm", einsum("pq,plr->qlr", rho, fork), fork.conj())
    if not jnp.iscomplexobj(rho):
        return einsum("pq,pqlm->lm", rho, channel)
    both = einsum("pq,pqlm->lm", rho.real + rho.imag, channel)
    return lax.complex(both + both.T, both - both.T)


def _to_right(fork: Fork, rho: Array, left: Array) -> Array:
    if left.ndim == 1:
        matrix = attach_left(fork, left)
        return einsum("pr,ps->rs", matrix, einsum("pq,qs->ps", rho, matrix.conj()))
    ket = einsum("lm,plr->pmr", left, fork)
    return einsum("pmr,pms->rs", ket, einsum("pq,qms->pms", rho, fork.conj()))


class _Slots(NamedTuple):
    """Results by slot and lane. When prefixes branch only `rows` is rearranged, not the data."""

    data: Inexact[Array, "slots lanes ..."]
    rows: Int[Array, "slots lanes"]

    def read(self, slot: Array, start: Array, count: int, size: int) -> Array:
        rank = self.data.ndim - 2

        def one(row: Array) -> Array:
            corner = (slot, row, *[jnp.int32(0)] * rank)
            return lax.dynamic_slice(self.data, corner, (1, 1, *[size] * rank))[0, 0]

        return jax.vmap(one)(lax.dynamic_slice_in_dim(self.rows[slot], start, count))

    def write(self, slot: Array, start: Array, block: Array) -> "_Slots":
        """What lies outside `block` goes stale, and only ever meets the zeros of the padding."""
        start, zero = jnp.asarray(start, jnp.int32), jnp.int32(0)
        corner = (slot, start, *[zero] * (block.ndim - 1))
        own = start + jnp.arange(len(block), dtype=jnp.int32)
        return _Slots(
            lax.dynamic_update_slice(self.data, block[None], corner),
            lax.dynamic_update_slice(self.rows, own[None], (slot, start)),
        )


class TreeRun(Run):
    """All reported sites of a tree, from left to right: O(χ⁴) a node."""

    tree: BinaryTree
    top: Inexact[Array, "purification parent"]
    channels: tuple[Array | None, ...]
    sites: tuple[int, ...] = eqx.field(static=True)
    # Whether a measured subtree leaves a vector of amplitudes, and not a matrix.
    pure: bool = eqx.field(static=True)

    @property
    def length(self) -> int:
        return len(self.sites)

    @property
    def _program(self) -> Program:
        return descent(self.tree.layout, self.sites, False)

    def _leaf(self, step: Int[Array, ""]) -> tuple[Array, Array, Array]:
        """A step's tensor, the slot of its environment and the slot for its amplitude."""
        _, row, x, _, out = jnp.asarray(self._program.table[self._program.where(Op.LEAF)])[step]
        return self.tree.leaves[row], x, out

    def enter(self, envs: Any, lanes: int, live: Live) -> tuple[_Slots, _Slots]:
        def empty(count: int, rank: int) -> _Slots:
            data = jnp.zeros((count, lanes, *[self.tree.layout.width] * rank), self.top.dtype)
            return _Slots(data, jnp.zeros((count, lanes), jnp.int32))

        down = empty(self._program.environments, 2)
        rho = einsum("kp,kq->pq", self.top, self.top.conj())
        up = empty(self._program.amplitudes, 1 if self.pure else 2)
        return _Slots(down.data.at[0, 0].set(rho), down.rows), up

    def _operate(
        self, op: Op, kind: int, line: Array, start: Array, count: int, envs: Any
    ) -> tuple[_Slots, _Slots]:
        down, up = envs
        _, row, x, y, out = line
        if op == Op.UNREPORTED:
            # The gauge has made such a subtree an isometry.
            identity = jnp.eye(self.tree.layout.width, dtype=self.top.dtype)
            one = identity[0] if self.pure else identity
            return down, up.write(out, start, jnp.broadcast_to(one, (count, *one.shape)))
        fork = self.tree.forks[kind][row]
        parent, left, right = fork.shape

        def each(function: Any, *operands: Array) -> Array:
            return jax.vmap(lambda *own: rescale(function(*own))[0])(*operands)

        if op == Op.JOIN:
            children = up.read(x, start, count, left), up.read(y, start, count, right)
            return down, up.write(out, start, each(functools.partial(join, fork), *children))
        rho = down.read(x, start, count, parent)
        if op == Op.LEFT:
            channels = self.channels[kind]
            own = None if channels is None else channels[row]
            result = each(functools.partial(_to_left, fork, own), rho)
        else:
            result = each(functools.partial(_to_right, fork), rho, up.read(y, start, count, left))
        return down.write(out, start, result), up

    def marginalise(
        self, step: Int[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        program, lanes = self._program, envs[0].rows.shape[1]

        def execute(index: Array, envs: Any) -> Any:
            line = jnp.asarray(program.table)[index]
            for k, (op, kind) in enumerate(program.kinds):
                if op != Op.LEAF:
                    # Zero lanes for all kinds but one: unlike a switch, that works in place.
                    own = jnp.where(line[0] == k, lanes if live is None else live, 0)
                    update = functools.partial(self._operate, op, kind, line)
                    envs = for_live_lanes(update, envs, lanes, own.astype(jnp.int32))
            return envs

        leaves = jnp.asarray(np.array([-1, *program.where(Op.LEAF)], np.int32))
        envs = lax.fori_loop(leaves[step] + 1, leaves[step + 1], execute, envs)
        leaf, slot, _ = self._leaf(step)
        rho = envs[0].read(slot, jnp.int32(0), lanes, len(leaf))
        return envs, einsum("bpq,pqv->bv", rho, einsum("pvk,qvk->pqv", leaf, leaf.conj())).real

    def project(self, step: Int[Array, ""], envs: Any, choice: Choice) -> tuple[_Slots, _Slots]:
        if choice.parents is not None:
            envs = [_Slots(slots.data, slots.rows[:, choice.parents]) for slots in envs]
        down, up = envs
        leaf, _, slot = self._leaf(step)
        amplitudes = jax.vmap(lambda own: leaf_amplitude(own, self.pure), in_axes=1)(leaf)
        return down, up.write(slot, jnp.int32(0), amplitudes[choice.values])
