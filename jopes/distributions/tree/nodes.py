"""The amplitudes of single nodes, from those of their children."""

from jaxtyping import Array, Inexact

from jopes._numerics import einsum, resize

Tensor = Inexact[Array, "parent left right"]


def crop(x: Array, size: int) -> Array:
    """A vector or a square matrix at another padded size."""
    return resize(x, (size,) * x.ndim)


def attach_left(tensor: Tensor, left: Inexact[Array, " _"]) -> Inexact[Array, "parent right"]:
    return einsum("l,plr->pr", crop(left, tensor.shape[1]), tensor)


def join(tensor: Tensor, left: Array, right: Array) -> Array:
    """The parent's amplitude: a vector, or a matrix (ket, bra) where something is traced out."""
    right = crop(right, tensor.shape[2])
    if left.ndim == 1:
        return (attach_left(tensor, left) * right[None, :]).sum(axis=1)
    half = einsum("lm,plr->pmr", crop(left, tensor.shape[1]), tensor)
    return einsum("pms,qms->pq", einsum("pmr,rs->pms", half, right), tensor.conj())


def leaf_amplitude(leaf: Inexact[Array, "parent traced_out"], pure: bool) -> Array:
    return leaf[:, 0] if pure else einsum("pk,qk->pq", leaf, leaf.conj())
