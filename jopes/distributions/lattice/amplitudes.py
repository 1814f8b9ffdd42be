"""The true probabilities of whole outcomes, for which one layer of the lattice is enough."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import LN2, AnyArray, abs2, einsum, log_scaled, rescale, safe_log
from jopes.distributions.lattice.above import add_row, empty_boundary
from jopes.runtime.compiling import kernel, runs_now
from jopes.runtime.sizes import boundaries_in_a_tile
from jopes.runtime.threads import map_distinct
from jopes.runtime.tiles import map_rows
from jopes.states.branches import Subtree, in_batches, join
from jopes.states.lattice import Rows, transposed

# The most entries on a cut through the lattice, for a contraction without a boundary.
_WIDEST_CUT = 2**18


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


def wide_log_weights(
    rows: Rows, values: Int[np.ndarray, "count rows columns"]
) -> Float[np.ndarray, " count"] | None:
    """On the host: `log_weights` with an exponent for each entry of a cut, if the cuts are narrow.

    So no branch is lost to a gauge, to truncation or to underflow; see `states.branches`.
    """
    if _widest_cut(transposed(rows)) < _widest_cut(rows):
        rows, values = transposed(rows), values.swapaxes(1, 2)
    if (size := _widest_cut(rows)) > _WIDEST_CUT:
        return None
    return np.concatenate([_wide_log_weights(rows, batch) for batch in in_batches(values, size)])


def _widest_cut(rows: Rows) -> int:
    """The most terms for one site, when the lattice is contracted site by site."""
    size = widest = 1
    for up, right, down, left, _ in (tensor.shape for row in rows for tensor in row):
        widest = max(widest, size * right * down)
        size = size // (up * left) * right * down
    return widest


def _wide_log_weights(
    rows: Rows, values: Int[np.ndarray, "count rows columns"]
) -> Float[np.ndarray, " count"]:
    # The legs of a cut: down from the row above, then down from this row, and last to the right.
    count = len(values)
    mantissas: AnyArray = np.ones(count)
    exponents: AnyArray = np.zeros(count)
    for row, column in np.ndindex(values.shape[1:]):
        up, right, down, left, _ = (tensor := np.asarray(rows[row][column])).shape
        matrices = tensor.transpose(4, 2, 1, 0, 3).reshape(-1, down * right, up * left)
        # Between (up, ..., left), the other legs only pass by, and so count as part of the batch.
        mantissas, exponents = (
            x.reshape(count, up, -1, left).swapaxes(1, 2).reshape(-1, up * left)
            for x in (mantissas, exponents)
        )
        chosen = matrices[np.repeat(values[:, row, column], len(mantissas) // count)]
        mantissas, exponents, _ = join(chosen, {2: Subtree(mantissas[..., None], exponents)})
    return safe_log(abs2(mantissas.ravel())) + 2 * LN2 * exponents.ravel()
