"""The contractions at one node, for one lane: amplitudes upwards, and environments downwards.

An amplitude is a vector, or a matrix (ket, bra) where something is traced out.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, einsum, rescale, resize

Tensor = Inexact[Array, "parent left right"]

_MAX_CHANNEL_ENTRIES = 2**24


def crop(x: Array, size: int) -> Array:
    """A vector or a square matrix at another padded size."""
    return resize(x, (size,) * x.ndim)


def leaf_amplitude(leaf: Inexact[Array, "parent traced_out"], pure: bool) -> Array:
    return leaf[:, 0] if pure else einsum("pk,qk->pq", leaf, leaf.conj())


def attach_left(tensor: Tensor, left: Array) -> Inexact[Array, "parent *bra right"]:
    subscripts = "l,plr->pr" if left.ndim == 1 else "lm,plr->pmr"
    return einsum(subscripts, crop(left, tensor.shape[1]), tensor)


def join(tensor: Tensor, left: Array, right: Array) -> Array:
    """The parent's amplitude, from those of its children."""
    ket, right = attach_left(tensor, left), crop(right, tensor.shape[2])
    if left.ndim == 1:
        return (ket * right[None, :]).sum(axis=1)
    return einsum("pms,qms->pq", einsum("pmr,rs->pms", ket, right), tensor.conj())


def channels(
    stack: Inexact[AnyArray, "count parent left right"],
) -> Float[AnyArray, "count parent parent left left"] | None:
    """The map from a parent's density matrix to its left child's, as a real matrix for each node.

    It acts on the sum of the real and imaginary parts, which fixes a Hermitian matrix.
    """
    if len(stack) * (stack.shape[1] * stack.shape[2]) ** 2 > _MAX_CHANNEL_ENTRIES:
        return None
    pairs = einsum("nplr,nqmr->npqlm", stack, stack.conj())
    return pairs.real + pairs.imag.swapaxes(1, 2) if stack.dtype.kind == "c" else pairs


def to_left(tensor: Tensor, channel: Array | None, rho: Array) -> Array:
    """The left child's density matrix, up to a factor, from its parent's."""
    if channel is None:
        return einsum("qlr,qmr->lm", einsum("pq,plr->qlr", rho, tensor), tensor.conj())
    if not jnp.iscomplexobj(rho):
        return einsum("pq,pqlm->lm", rho, channel)
    both = einsum("pq,pqlm->lm", rho.real + rho.imag, channel)
    return lax.complex(both + both.T, both - both.T)


def to_right(tensor: Tensor, rho: Array | None, left: Array) -> Array:
    """The right child's, once the left one has its amplitude. A `rho` of None is the identity."""
    ket = attach_left(tensor, left)
    bra = (ket if left.ndim == 1 else tensor).conj()
    if rho is not None:
        bra = einsum("pq,q...->p...", rho, bra)
    return einsum("pr,ps->rs" if left.ndim == 1 else "pmr,pms->rs", ket, bra)


def _pure_state(rho: Array, bond: Int[Array, ""]) -> Array:
    """Every column of a matrix of rank one is its vector. Beyond `bond` the entries are stale."""
    diagonal = jnp.where(jnp.arange(len(rho), dtype=jnp.int32) < bond, rho.diagonal().real, -1)
    return rho[:, diagonal.argmax()]


def to_left_of_rank_one(tensor: Tensor, bond: Int[Array, ""], rho: Array) -> Array:
    factor = einsum("p,plr->lr", _pure_state(rho, bond), tensor)
    return einsum("lr,mr->lm", factor, factor.conj())


def to_right_of_rank_one(tensor: Tensor, bond: Int[Array, ""], rho: Array, left: Array) -> Array:
    vector, _ = rescale((_pure_state(rho, bond)[:, None] * attach_left(tensor, left)).sum(axis=0))
    return vector[:, None] * vector.conj()[None, :]
