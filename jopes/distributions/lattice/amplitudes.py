"""The true probabilities of whole outcomes, for which one layer of the lattice is enough."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import AnyArray, abs2, einsum, log_scaled, rescale
from jopes.distributions.lattice.truncation import add_row, empty_boundary
from jopes.runtime.compiling import kernel, runs_now
from jopes.runtime.distinct import map_distinct
from jopes.runtime.sizes import boundaries_in_a_tile
from jopes.runtime.tiles import map_rows


def _log_weight(
    grid: Inexact[Array, "rows columns up right down left value"],
    bond: int,
    tolerance: float | None,
    values: Int[Array, "rows columns"],
) -> Float[Array, ""]:
    def downwards(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        tensors = jax.vmap(lambda tensor, value: tensor[..., value, None])(*row)
        chain, exponent = add_row(above, tensors, tolerance)
        return chain[:, :, 0], exponent

    def rightwards(vector: Array, tensor: Array) -> tuple[Array, Array]:
        return rescale(einsum("l,lr->r", vector, tensor[:, 0]))

    _, columns, up, *_ = grid.shape
    start = empty_boundary(columns, bond, up, grid.dtype)
    last, of_rows = lax.scan(downwards, start, (grid, values))
    vector, of_columns = lax.scan(rightwards, start[0, :, 0, 0], last)
    return log_scaled(abs2(vector[0]), 2 * (of_rows.sum() + of_columns.sum()))


@kernel(eager=True, whole_loops=True, static_argnums=(1, 2))
def _log_weights(
    grid: Array, bond: int, tolerance: float | None, values: Array
) -> Float[Array, " count"]:
    return jax.vmap(functools.partial(_log_weight, grid, bond, tolerance))(values)


def log_weights(
    grid: Inexact[AnyArray, "rows columns up right down left value"],
    bond: int,
    tolerance: float | None,
    values: Int[AnyArray, "count rows columns"],
) -> Float[AnyArray, " count"]:
    """The logs of the squared amplitudes, from a boundary of the given bond."""
    size = boundaries_in_a_tile()
    if not runs_now(values):
        return map_rows(
            functools.partial(_log_weights, jnp.asarray(grid), bond, tolerance), size, values
        )

    def weigh(tile: Int[AnyArray, "tile rows columns"], _: int) -> Float[Array, " tile"]:
        return _log_weights(grid, bond, tolerance, tile)

    return map_distinct(weigh, np.asarray(values), size, np.finfo(grid.dtype).dtype)
