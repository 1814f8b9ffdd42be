"""Uniform numbers from a key. None is exactly 0, which would choose an option however unlikely."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jopes._numerics import AnyArray, resize
from jopes.runtime.compiling import kernel, runs_now
from jopes.runtime.machine import on_cpu

MAX_SHOTS = 2**32 - 2**16
# The rows of numbers that one call makes, where few are needed and where many are.
_FEW_ROWS, _MANY_ROWS = 8, 64
# Apart from the counters that `jax.random.split` uses with the same key.
_FIRST_ROW = 2**31


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Float[Array, "..."]:
    return jax.random.uniform(key, shape, dtype) + jnp.finfo(dtype).eps / 2


def host_generator(key: PRNGKeyArray, stream: int = 0) -> np.random.Generator:
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), stream])


def host_uniform(
    rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype
) -> Float[np.ndarray, "..."]:
    return np.maximum(rng.random(shape, dtype), np.finfo(dtype).eps / 4)


def seed_of(key: PRNGKeyArray) -> UInt32[AnyArray, "2"]:
    """Two words from a key of any generator."""
    data = jax.random.key_data(key)
    words = np.asarray(data) if runs_now(data) else data
    # A key of four words may hold one pair twice. An odd multiple of that loses none of its bits.
    return resize(words, [2]) if len(words) <= 2 else words[:2] + 2 * words[-2:]


def key_of(seed: UInt32[AnyArray, "2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def numbers_of_shots(
    seed: UInt32[AnyArray, "2"], first: AnyArray, lanes: int, rows: int, dtype: np.dtype
) -> Float[AnyArray, "rows lanes"]:
    """The first `rows` numbers of each shot from number `first` on.

    Each depends on its shot and its row alone, so tiles, threads and devices change no shot.
    """
    if not runs_now((seed, first)):
        return _numbers(seed, first, np.uint32(0), rows, lanes, dtype)
    size = _FEW_ROWS if rows <= _MANY_ROWS // 2 else _MANY_ROWS
    starts = np.arange(0, rows, size, dtype=np.uint32)
    parts = [_numbers(seed, np.uint32(first), row, size, lanes, dtype) for row in starts]
    return (np if on_cpu() else jnp).concatenate(parts)[:rows]


@kernel(eager=True, whole_loops=True, static_argnums=(3, 4, 5))
def _numbers(
    seed: AnyArray, first: AnyArray, first_row: AnyArray, rows: int, lanes: int, dtype: np.dtype
) -> Float[Array, "rows lanes"]:
    row, shot = (lax.broadcasted_iota(np.uint32, (rows, lanes), axis) for axis in range(2))
    counters = row + first_row + np.uint32(_FIRST_ROW), shot + first.astype(np.uint32)
    high, low = threefry2x32_p.bind(
        *(jnp.broadcast_to(word, row.shape) for word in seed), *counters
    )
    digits = jnp.finfo(dtype).nmant
    if digits < 32:
        whole = (high >> (32 - digits)).astype(dtype)
    else:
        whole = high.astype(dtype) * 2.0 ** (digits - 32) + (low >> (64 - digits)).astype(dtype)
    return (whole + 0.5) * 2.0**-digits
