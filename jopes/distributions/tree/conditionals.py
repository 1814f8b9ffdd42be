"""Exact conditional probabilities on a gauged tree, from density matrices on its bonds."""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, UInt

from jopes._numerics import AnyArray, einsum, rescale, resize
from jopes.distributions.run import Choice, Live, Run
from jopes.distributions.tree.binary import BinaryTree
from jopes.distributions.tree.nodes import Fork, attach_left, join, leaf_amplitude
from jopes.distributions.tree.programs import Op, descent
from jopes.runtime.pytrees import static
from jopes.runtime.tiles import for_live_lanes

_MAX_CHANNEL_ENTRIES = 2**24


def has_channel(count: int, shape: tuple[int, ...]) -> bool:
    return count * (shape[0] * shape[1]) ** 2 <= _MAX_CHANNEL_ENTRIES


def _channels(
    forks: Inexact[AnyArray, "count parent left right"],
) -> Float[AnyArray, "count parent parent left left"] | None:
    """The map from a parent's density matrix to its left child's, as one real matrix for each fork.

    It acts on the sum of the real and imaginary parts, which fixes a Hermitian matrix.
    """
    if not has_channel(len(forks), forks.shape[1:]):
        return None
    pairs = einsum("nplr,nqmr->npqlm", forks, forks.conj())
    return pairs.real + pairs.imag.swapaxes(1, 2) if forks.dtype.kind == "c" else pairs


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
    # The lines of the program, padded to the length that all sites would need.
    table: Int[AnyArray, "lines 5"]
    # The line of each stop's leaf, after a -1.
    leaf_lines: Int[AnyArray, " stops"]
    kinds: tuple[tuple[Op, int], ...] = static()
    # How many slots the environments and the amplitudes need.
    slots: tuple[int, int] = static()
    # Whether a measured subtree leaves a vector of amplitudes, and not a matrix.
    pure: bool = static()

    @classmethod
    def of(cls, tree: BinaryTree, top: AnyArray, sites: tuple[int, ...], pure: bool) -> Self:
        """What is static here is that of all sites, so that any subset has the same."""
        layout = tree.layout
        own = descent(layout, sites, False)
        whole = descent(layout, tuple(range(layout.num_leaves - 1)), False)
        kinds = {*own.kinds, *whole.kinds}
        if len(sites) < layout.num_leaves - 1:
            kinds.add((Op.UNREPORTED, 0))
        ordered = sorted(kinds)
        table = resize(own.table.copy(), (3 * len(layout.forks) + 2 * layout.num_leaves, 5))
        table[:, 0] = np.array([ordered.index(kind) for kind in own.kinds])[table[:, 0]]
        leaf_lines = resize(np.array([-1, *own.where(Op.LEAF)], np.int32), [layout.num_leaves])
        slots = max(own.environments, whole.environments), max(own.amplitudes, whole.amplitudes)
        channels = tuple(map(_channels, tree.forks))
        return cls(tree, top, channels, table, leaf_lines, tuple(ordered), slots, pure)

    @property
    def capacity(self) -> int:
        return len(self.leaf_lines) - 1

    def tensors(self) -> list[AnyArray]:
        return [*self.tree.forks, self.tree.leaves, self.top]

    def _leaf(self, stop: UInt[Array, ""]) -> tuple[Array, Array, Array]:
        """A stop's tensor, the slot of its environment and the slot for its amplitude."""
        _, row, x, _, out = self.table[self.leaf_lines[stop + 1]]
        return self.tree.leaves[row], x, out

    def enter(self, received: None, lanes: int) -> tuple[_Slots, _Slots]:
        def empty(count: int, rank: int) -> _Slots:
            data = jnp.zeros((count, lanes, *[self.tree.layout.width] * rank), self.top.dtype)
            return _Slots(data, jnp.zeros((count, lanes), jnp.int32))

        down = empty(self.slots[0], 2)
        rho = einsum("kp,kq->pq", self.top, self.top.conj())
        up = empty(self.slots[1], 1 if self.pure else 2)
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
        self, stop: UInt[Array, ""], envs: Any, live: Live
    ) -> tuple[Any, Float[Array, "lanes dim"]]:
        lanes = envs[0].rows.shape[1]

        def execute(index: Array, envs: Any) -> Any:
            line = self.table[index]
            for k, (op, kind) in enumerate(self.kinds):
                if op != Op.LEAF:
                    # Zero lanes for all kinds but one: unlike a switch, that works in place.
                    own = jnp.where(line[0] == k, lanes if live is None else live, 0)
                    update = functools.partial(self._operate, op, kind, line)
                    envs = for_live_lanes(update, envs, lanes, own.astype(jnp.int32))
            return envs

        envs = lax.fori_loop(self.leaf_lines[stop] + 1, self.leaf_lines[stop + 1], execute, envs)
        leaf, slot, _ = self._leaf(stop)
        rho = envs[0].read(slot, jnp.int32(0), lanes, len(leaf))
        return envs, einsum("bpq,pqv->bv", rho, einsum("pvk,qvk->pqv", leaf, leaf.conj())).real

    def project(self, stop: UInt[Array, ""], envs: Any, choice: Choice) -> tuple[_Slots, _Slots]:
        if choice.parents is not None:
            envs = [_Slots(slots.data, slots.rows[:, choice.parents]) for slots in envs]
        down, up = envs
        leaf, _, slot = self._leaf(stop)
        amplitudes = jax.vmap(lambda own: leaf_amplitude(own, self.pure), in_axes=1)(leaf)
        return down, up.write(slot, jnp.int32(0), amplitudes[choice.values])
