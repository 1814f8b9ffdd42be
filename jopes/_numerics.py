"""Arithmetic that keeps its digits: full-precision products and scaling by powers of two."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Shaped

LN2 = math.log(2)
# Up to this many values, plain arithmetic on each fuses into one loop over the lanes, where a
# reduction or a gather over so short an axis would be a slow pass of its own.
UNROLLED = 4


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at the precision that GPUs and TPUs give only on request."""
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def abs2(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log, with -inf and a zero gradient where round-off or truth gives `x <= 0`."""
    empty = x <= 0
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, x)))


def inverse_power_of_two(
    x: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Int[Array, "*shape"]]:
    """`2**-e` and `e`, for the binary exponent `e` of `x >= 0`; zero has exponent 0."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.dtype(f"int{info.bits}"))
    field = jnp.where(x > 0, jnp.minimum(bits >> info.nmant, 2 * bias - 1), bias)
    inverse = lax.bitcast_convert_type((2 * bias - field) << info.nmant, x.dtype)
    return inverse, (field - bias).astype(jnp.int32)


def inverse_root(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A power of two near `x**-0.5`, for less than the square root would cost."""
    info = jnp.finfo(x.dtype)
    field = info.maxexp - 1 - (inverse_power_of_two(x)[1] >> 1)
    return lax.bitcast_convert_type(field.astype(f"int{info.bits}") << info.nmant, x.dtype)


def rescale(x: Inexact[Array, "*shape"]) -> tuple[Inexact[Array, "*shape"], Int[Array, ""]]:
    """`x / 2**e` with its largest entry near one, and `e`.

    The division is exact and exponents add exactly, so a long product loses nothing by it.
    """
    still = lax.stop_gradient(x)
    size = jnp.maximum(abs(still.real), abs(still.imag)) if jnp.iscomplexobj(x) else abs(still)
    inverse, exponent = inverse_power_of_two(size.max())
    return x * inverse, exponent


def log_scaled(
    x: Float[Array, "*shape"], exponent: Int[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """`log(x * 2**exponent)`."""
    return safe_log(x) + exponent.astype(x.dtype) * LN2


def relative(
    logs: Float[Array, "*batch count"],
) -> tuple[Float[Array, "*batch count"], Float[Array, "*batch"]]:
    """The weights of `logs` over the largest one, and the log of that."""
    top = logs.max(axis=-1, keepdims=True)
    return jnp.exp(logs - jnp.where(top > -jnp.inf, top, 0)), top[..., 0]


def log_total(logs: Float[Array, "*batch count"]) -> Float[Array, "*batch"]:
    weights, top = relative(logs)
    return jnp.log(weights.sum(axis=-1)) + top


def host_log_total(logs: Float[np.ndarray, "..."]) -> float:
    return float(np.logaddexp.reduce(logs[logs > -np.inf].astype(float), initial=-np.inf))


def resize(x: Shaped[Array, "..."], shape: Sequence[int]) -> Shaped[Array, "..."]:
    """Crop `x`, or pad it with zeros, at the far end of each axis."""
    widths = [(0, new - old, 0) for old, new in zip(x.shape, shape, strict=True)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def isometry(
    matrix: Inexact[Array, "rows columns"],
) -> tuple[Inexact[Array, "rows rows"], Inexact[Array, "rows columns"]]:
    """`matrix = factor @ rest`, where `factor` is lower triangular and `rest` has orthonormal rows.

    Householder's method wipes out a tiny column if it pivots on it. Taking the large columns
    first keeps each one's relative accuracy, which is what the far tails are made of.
    """
    rows, columns = matrix.shape
    size = abs(matrix).max(axis=0)
    order = jnp.argsort(-size)
    q, r = jnp.linalg.qr(matrix.T[order])
    rest = jnp.zeros_like(q).at[order].set(q, unique_indices=True)
    # Padding stays exactly zero: QR fills unused directions with arbitrary unit vectors.
    rest = jnp.where((size[:, None] == 0) | (r == 0).all(axis=1)[None, :], 0, rest)
    return resize(r.T, (rows, rows)), resize(rest.T, (rows, columns))


def with_gradient_of(value: Array, surrogate: Callable[..., Array], *arguments: Any) -> Array:
    """`value`, with the derivatives of `surrogate(*arguments)`, which equals it but for round-off.

    The surrogate runs only under differentiation. An infinite value has the derivative zero.
    """

    @jax.custom_jvp
    def attach(value: Array, *arguments: Any) -> Array:
        return value

    @attach.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        _, tangent = jax.jvp(surrogate, primals[1:], tangents[1:])
        return attach(*primals), jnp.where(jnp.isinf(primals[0]), 0, tangent)

    return attach(lax.stop_gradient(value), *arguments)


def tiling(total: int, most: int) -> tuple[int, int]:
    """The number of tiles and their one size, so the last may overlap the one before it."""
    count = 1 if total <= most else 2 * -(-total // (2 * most))  # even, to share among cores
    return count, -(-total // count)


def put_rows(whole: Any, rows: Any, start: Int[Array, ""]) -> Any:
    """Overwrite some rows of each array in the pytree `whole`."""
    return jax.tree.map(
        lambda x, new: lax.dynamic_update_slice_in_dim(x, new, start, 0), whole, rows
    )


def in_tiles(function: Callable[[Array, int], Any], total: int, most: int) -> Any:
    """Join `function(start, size)`, which gives at most `most` rows, into `total` rows."""
    count, size = tiling(total, most)
    if count == 1:
        return function(jnp.zeros((), int), total)
    tile = jax.jit(lambda start: function(start, size))  # traced once for both uses

    def fill(index: Array, whole: Any) -> Any:
        start = jnp.minimum(index * size, total - size).astype(int)
        return put_rows(whole, tile(start), start)

    shapes = jax.eval_shape(tile, jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int)))
    empty = jax.tree.map(lambda x: jnp.zeros((total, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def map_rows(function: Callable[..., Any], most: int, *arrays: Array) -> Any:
    """Apply `function`, which takes batches, to at most `most` rows of `arrays` at a time."""
    return in_tiles(
        lambda start, size: function(*(lax.dynamic_slice_in_dim(x, start, size) for x in arrays)),
        len(arrays[0]),
        most,
    )


def pick(options: Shaped[Array, " dim *rest"], value: Int[Array, ""]) -> Shaped[Array, "*rest"]:
    """`options[value]`. For a few options, selects beat a gather and its scatter in a gradient."""
    if len(options) > UNROLLED:
        return options[value]
    chosen = options[0]
    for option in range(1, len(options)):
        chosen = jnp.where(value == option, options[option], chosen)
    return chosen


def sum_and_max(x: Float[Array, " dim"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    if len(x) > UNROLLED:
        return x.sum(), x.max()
    return functools.reduce(jnp.add, x), functools.reduce(jnp.maximum, x)


def take(array: Shaped[Array, " count *rest"], index: Int[Array, "..."]) -> Shaped[Array, "..."]:
    """`array[index]` for indices that are not negative. One past the end reads the last row."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def row_sums(x: Float[Array, "dim size"]) -> Float[Array, " dim"]:
    """Not differentiable. A few sums in one loop also fuse with whatever makes `x`."""
    if len(x) > UNROLLED:
        return x.sum(axis=1)
    zeros = [x.dtype.type(0)] * len(x)
    return jnp.stack(lax.reduce(list(x), zeros, lambda a, b: list(map(jnp.add, a, b)), (0,)))
