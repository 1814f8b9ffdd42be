"""Put a row under the boundary of one prefix, and cut the result back to the boundary's bond.

The directions to keep come from fixed probes and a power iteration, not from singular vectors.
Those jump where singular values are equal, as symmetries make them. Round-off, which differs from
batch to batch, would then decide the distribution.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import abs2, einsum, rescale, rescale_each, resize, take
from jopes.distributions.lattice.uncut import add_whole_row, widened


def probes(columns: int, size: int, count: int) -> Float[np.ndarray, "columns size count"]:
    """`count` product states in general position, the same in every call.

    Their entries are all near ±1, so that the branches of a state fade slowly along a row.
    """
    numbers = np.random.default_rng(0).uniform(-0.5, 0.5, (columns, size, count))
    return numbers + 0.75 * np.sign(numbers)


def empty_boundary(
    columns: int, bond: int, leg: int, dtype: np.dtype
) -> Inexact[Array, "columns bond leg bond"]:
    """Above the first row. At the ends of a boundary only the first value of a bond counts."""
    return resize(jnp.ones((columns, 1, 1, 1), dtype), (columns, bond, leg, bond))


def _orthonormal(vectors: Inexact[Array, "count size"]) -> Inexact[Array, "count size"]:
    """Gram-Schmidt, twice for each row. One that depends on the earlier rows becomes zero.

    JAX's own QR of a batch can block for ever on a CPU, when several threads call it at once.
    """

    def without(basis: Array, vector: Array) -> Array:
        overlaps = (basis.conj() * vector[None]).sum(axis=1)
        return vector - (overlaps[:, None] * basis).sum(axis=0)

    def add(index: Array, basis: Array) -> Array:
        once = without(basis, take(vectors, index))
        twice = without(basis, once)
        square = abs2(twice).sum()
        is_new = 4 * square > jnp.maximum(abs2(once).sum(), np.finfo(square.dtype).tiny ** 0.75)
        unit = twice * jnp.where(is_new, lax.rsqrt(square), 0).astype(twice.dtype)
        return lax.dynamic_update_index_in_dim(basis, unit, index, 0)

    return lax.fori_loop(np.uint32(0), np.uint32(len(vectors)), add, jnp.zeros_like(vectors))


def _leading_directions(
    matrix: Inexact[Array, "size wide"],
    gram: Inexact[Array, "wide wide"],
    probed: Inexact[Array, "bond wide"],
) -> Inexact[Array, "bond size"]:
    """A basis near the top eigenvectors of the density `matrix @ gram @ matrix.conj().T`."""

    def times_density(vectors: Array) -> Array:
        back = einsum("kx,xs->ks", vectors, matrix.conj())
        return rescale(einsum("kr,xr->kx", einsum("ks,rs->kr", back, gram), matrix))[0]

    # The probes see faint directions, which the density loses to round-off. The density sees every
    # heavy branch, of which the probes can lose one along a long row.
    fixed = probes(1, len(probed), len(matrix))[0].astype(matrix.dtype)
    basis = _orthonormal(rescale_each(einsum("kr,xr->kx", probed, matrix)) + times_density(fixed))
    # One step of the power iteration, with a shift that leaves those faint directions alone.
    shift = float(np.finfo(basis.dtype).eps) ** 0.75
    return _orthonormal(times_density(basis) + shift * basis)


def add_row(
    above: Inexact[Array, "columns bond up bond"],
    row: Inexact[Array, "columns up right down left value"],
    tolerance: float | None,
) -> tuple[Inexact[Array, "columns bond value down bond"], Int[Array, ""]]:
    """The new boundary with the row's values open, and the binary exponent taken out of it.

    A `tolerance` says that it fits the bond without truncation; see `uncut`.
    """
    if tolerance is not None:
        return add_whole_row(above, row, tolerance)
    (columns, bond, *_), (_, _, side, down, _, values) = above.shape, row.shape
    wide, legs = bond * side, values * down

    def from_the_right(rest: tuple, column: tuple) -> tuple[tuple, tuple]:
        """All further columns, as their Gram matrix and as the probes see them."""
        (gram, probed), (old, tensor, probe) = rest, column
        part = einsum("aub,brBR->aurRB", old, gram.reshape(bond, side, bond, side))
        part = einsum("aurRB,AUB->aAurRU", part, old.conj())
        double = einsum("urdlp,URdLp->urRUlL", tensor, tensor.conj())
        gram = rescale(einsum("aAurRU,urRUlL->alAL", part, double).reshape(wide, wide))[0]
        part = einsum("kbr,aub->kaur", probed.reshape(bond, bond, side), old)
        closed = einsum("urdlp,pdk->kurl", tensor, probe.reshape(values, down, bond))
        probed = einsum("kaur,kurl->kal", part, closed).reshape(bond, wide)
        rest = gram, rescale_each(probed)
        return rest, rest

    def from_the_left(kept: Array, column: tuple) -> tuple[Array, tuple]:
        old, tensor, gram, probed = column
        matrix = widened(kept, old, tensor)
        basis = _leading_directions(matrix, gram, probed)
        kept, exponent = rescale(einsum("kx,xr->kr", basis.conj(), matrix))
        return kept, (basis.T, exponent)

    end = resize(np.ones((1, 1), row.dtype), (wide, wide))
    fixed = probes(columns - 1, legs, bond).astype(row.dtype)
    start = end, jnp.repeat(end[:1], bond, axis=0)
    _, rests = lax.scan(from_the_right, start, (above[1:], row[1:], fixed), reverse=True)
    kept, (bases, exponents) = lax.scan(from_the_left, end[:bond], (above[:-1], row[:-1], *rests))
    last, exponent = rescale(widened(kept, above[-1], row[-1])[:, 0])
    chain = jnp.concatenate([bases, resize(last.reshape(1, -1, 1), (1, bond * legs, bond))])
    return chain.reshape(columns, bond, values, down, bond), exponent + exponents.sum(dtype="int32")
