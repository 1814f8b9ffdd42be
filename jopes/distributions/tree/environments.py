"""From the density matrix above an inner node to those of its children, for one lane."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, einsum, rescale
from jopes.distributions.tree.nodes import Tensor, attach_left

_MAX_CHANNEL_ENTRIES = 2**24


def channels(
    tensors: Inexact[AnyArray, "count parent left right"],
) -> Float[AnyArray, "count parent parent left left"] | None:
    """The map from a parent's density matrix to its left child's, as a real matrix for each node.

    It acts on the sum of the real and imaginary parts, which fixes a Hermitian matrix.
    """
    if len(tensors) * (tensors.shape[1] * tensors.shape[2]) ** 2 > _MAX_CHANNEL_ENTRIES:
        return None
    pairs = einsum("nplr,nqmr->npqlm", tensors, tensors.conj())
    return pairs.real + pairs.imag.swapaxes(1, 2) if tensors.dtype.kind == "c" else pairs


def to_left(tensor: Tensor, channel: Array | None, rho: Array) -> Array:
    if channel is None:
        return einsum("qlr,qmr->lm", einsum("pq,plr->qlr", rho, tensor), tensor.conj())
    if not jnp.iscomplexobj(rho):
        return einsum("pq,pqlm->lm", rho, channel)
    both = einsum("pq,pqlm->lm", rho.real + rho.imag, channel)
    return lax.complex(both + both.T, both - both.T)


def to_right(tensor: Tensor, rho: Array | None, left: Array) -> Array:
    """After the left child has left the amplitude `left`. A `rho` of None is the identity."""
    if left.ndim == 1:
        ket = attach_left(tensor, left)
        bra = ket.conj() if rho is None else einsum("pq,qs->ps", rho, ket.conj())
        return einsum("pr,ps->rs", ket, bra)
    ket = einsum("lm,plr->pmr", left, tensor)
    bra = tensor.conj() if rho is None else einsum("pq,qms->pms", rho, tensor.conj())
    return einsum("pmr,pms->rs", ket, bra)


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
