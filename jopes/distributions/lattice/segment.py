"""The conditional probabilities of a lattice's sites, row by row.

Padded legs that leave the lattice have only their first value. Cropping them at the edges saves a
small lattice half of its work.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int, UInt

from jopes._numerics import AnyArray, einsum, repeated, rescale, resize, take
from jopes.distributions.lattice.above import add_row, empty_boundary, narrowed
from jopes.distributions.segment import Choice, Live, Segment
from jopes.runtime.pytrees import static
from jopes.runtime.sizes import boundaries_in_a_tile
from jopes.runtime.tiles import for_live_lanes, put_rows


class _Envs(NamedTuple):
    # Worked out at the start of a row, for each prefix that is there at the time: the rows above;
    # those with this row, whose values are open; and for each value of a column, that column and
    # the ones to its right, with all that lies below them.
    above: Inexact[Array, "origins columns bond down bond"]
    chain: Inexact[Array, "origins columns value bond down bond"]
    rights: Inexact[Array, "origins columns value bond below bond"]
    # For each prefix: which of those it extends, its values since then, and their columns.
    origins: Int[Array, " lanes"]
    values: Int[Array, "lanes columns"]
    left: Inexact[Array, "lanes bond below bond"]


def _fill(
    buffer: Array,
    when: Bool[AnyArray, ""],
    live: Live,
    function: Callable[..., Any],
    *arrays: Array,
) -> Array:
    """As `map_live`, in tiles that stay in the cache, and only `when` that holds.

    A loop over no lanes, unlike a branch, leaves the large buffers where they are.
    """

    def update(start: Array, size: int, buffer: Array) -> Array:
        rows = jax.vmap(function)(*(lax.dynamic_slice_in_dim(x, start, size) for x in arrays))
        return put_rows(buffer, resize(rows, (size, *buffer.shape[1:])), start)

    lanes = len(buffer)
    count = jnp.where(when, lanes if live is None else live, 0).astype(jnp.int32)
    # A single tile would not depend on the loop's index, and XLA would run it even for no lanes.
    tiles = max(-(-lanes // boundaries_in_a_tile()), 2)
    return for_live_lanes(update, buffer, lanes, count, -(-lanes // tiles))


def _leftwards(right: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
    tensor, below = column
    part = einsum("pldr,rxR->pldxR", tensor, right)
    part = einsum("pldxR,ydDx->plyDR", part, below)
    by_value = rescale(einsum("plyDR,pLDR->plyL", part, tensor.conj()))[0]
    return by_value.sum(axis=0), by_value


def _rights(
    below: Inexact[Array, "columns below ket ket below"],
    chain: Inexact[Array, "columns value bond down bond"],
) -> Inexact[Array, "columns value bond below bond"]:
    chain, end = chain[:, :, :, : below.shape[2]], jnp.ones((1, 1, 1), chain.dtype)
    right, last = _leftwards(end, (chain[-1, ..., :1], below[-1, ..., :1]))
    if len(chain) == 1:
        return last[None]
    right, middle = lax.scan(_leftwards, right, (chain[1:-1], below[1:-1]), reverse=True)
    _, first = _leftwards(right, (chain[0, :, :1], below[0, :1]))
    return jnp.concatenate([resize(first, last.shape)[None], middle, last[None]])


def _rightwards(left: Array, tensor: Array, below: Array) -> Inexact[Array, "bond below bond"]:
    """As much of `tensor` counts as meets `left` and `below`."""
    tensor = tensor[: len(left), : below.shape[1]]
    part = einsum("lyL,ldr->Lryd", left[:, : len(below)], tensor)
    part = einsum("Lryd,ydDx->LrDx", part, below)
    return rescale(einsum("LrDx,LDR->rxR", part, tensor.conj()))[0]


def _proper(weights: Float[Array, "lanes dim"], dim: Int[Array, ""]) -> Float[Array, "lanes dim"]:
    """Weights of a distribution, whatever truncation did to them.

    It can make a weight negative, or lead to a prefix that the state does not have. That goes on
    with all values alike, since the mass that it was given must end somewhere.
    """
    exists = (jnp.arange(weights.shape[1], dtype=dim.dtype) < dim)[None]
    weights = jnp.where(exists, abs(weights), 0)
    return jnp.where(weights.sum(axis=1, keepdims=True) > 0, weights, exists.astype(weights.dtype))


class LatticeSegment(Segment):
    """A position for each site. All rows share one loop, so that compiling ignores their number."""

    grid: Inexact[AnyArray, "rows columns up right down left value"]
    below: Inexact[AnyArray, "rows columns below down down below"]
    # The number of values of each site.
    dims: Int[AnyArray, " positions"]
    # The bond of the boundary above, and if it holds those rows whole, to what tolerance.
    bond: int = static()
    tolerance: float | None = static()

    @property
    def capacity(self) -> int:
        return len(self.dims)

    def _place(self, position: UInt[Array, ""]) -> tuple[Array, Array]:
        columns = np.uint32(self.grid.shape[1])
        return lax.div(position, columns), lax.rem(position, columns)

    def enter(self, received: None, lanes: int) -> _Envs:
        (_, columns, down, *_, values), dtype = self.grid.shape, self.grid.dtype
        # The row before the first is the empty boundary, with all its values 0.
        above = empty_boundary(columns, self.bond, down, dtype)
        chain = resize(above[:, None], (columns, values, *above.shape[1:]))
        left = jnp.zeros((self.bond, self.below.shape[2], self.bond), dtype)
        rights = jnp.zeros((columns, values, *left.shape), dtype)
        one = _Envs(above, chain, rights, jnp.int32(0), jnp.zeros(columns, jnp.int32), left)
        return jax.tree.map(lambda x: repeated(x, lanes), one)

    def _start_row(self, row: Array, now: Bool[Array, ""], envs: _Envs, live: Live) -> _Envs:
        """Work out the boundaries of `row`. Unless it starts `now`, nothing changes."""
        lanes, columns = envs.values.shape
        is_last = row == len(self.grid) - 1

        def projected(origin: Array, values: Array) -> Array:
            return envs.chain[origin, jnp.arange(columns, dtype=jnp.int32), values]

        def with_row(above: Array) -> Array:
            above = narrowed(above) if self.tolerance == 0 else above
            return add_row(above, take(self.grid, row), self.tolerance)[0].swapaxes(1, 2)

        above = _fill(envs.above, now, live, projected, envs.origins, envs.values)
        # The first row is its own boundary, if it fits.
        as_it_is = (row == 0) & (self.grid.shape[3] <= self.bond)
        top = self.grid[0, :, 0].transpose(0, 4, 3, 2, 1)
        chain = _fill(envs.chain, now & ~as_it_is, live, with_row, above)
        chain = _fill(chain, now & as_it_is, live, lambda _: top, envs.origins)
        below, rights = take(self.below, row), envs.rights
        for when, cropped in ((~is_last, below), (is_last, below[:, :1, :1, :1, :1])):
            rights = _fill(rights, now & when, live, functools.partial(_rights, cropped), chain)
        origins = jnp.where(now, jnp.arange(lanes, dtype=jnp.int32), envs.origins)
        return envs._replace(above=above, chain=chain, rights=rights, origins=origins)

    def marginalise(
        self, position: UInt[Array, ""], envs: _Envs, live: Live
    ) -> tuple[_Envs, Float[Array, "lanes dim"]]:
        row, column = self._place(position)
        envs = self._start_row(row, column == 0, envs, live)

        def weigh(origin: Array, left: Array) -> Array:
            left = jnp.where(column == 0, resize(np.ones((1, 1, 1), left.dtype), left.shape), left)
            return (envs.rights[origin, column] * left[None]).real.sum(axis=(1, 2, 3))

        blank = jnp.zeros((len(envs.left), self.grid.shape[-1]), jnp.finfo(self.grid.dtype).dtype)
        weights = _fill(blank, np.True_, live, weigh, envs.origins, envs.left)
        return envs, _proper(weights, self.dims[position])

    def project(self, position: UInt[Array, ""], envs: _Envs, choice: Choice) -> _Envs:
        (row, column), (lanes, columns) = self._place(position), envs.values.shape
        parents = choice.parent_of_each(lanes)
        origins, below = take(envs.origins, parents), self.below[row, column]
        is_here = jnp.arange(columns, dtype=jnp.uint32)[None] == column
        values = jnp.where(
            is_here, choice.values[:, None].astype(jnp.int32), take(envs.values, parents)
        )

        def first(parent: Array, origin: Array, value: Array) -> Array:
            end = jnp.ones((1, 1, 1), below.dtype)
            return _rightwards(end, envs.chain[origin, 0, value], below[:1])

        def later(below: Array, parent: Array, origin: Array, value: Array) -> Array:
            return _rightwards(take(envs.left, parent), envs.chain[origin, column, value], below)

        # Nothing lies to the right of the last column.
        inside = (column > 0) & (column < columns - 1)
        is_last = row == len(self.grid) - 1
        left = envs.left
        for when, function in (
            (column == 0, first),
            (inside & ~is_last, functools.partial(later, below)),
            (inside & is_last, functools.partial(later, below[:1, :1, :1, :1])),
        ):
            left = _fill(left, when, choice.live, function, parents, origins, choice.values)
        return envs._replace(origins=origins, values=values, left=left)
