"""The prefix tree in padded arrays of fixed capacity, for rounds inside a compiled program."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jopes._choice import choose
from jopes._numerics import log_total, relative, take
from jopes.distributions.scan import CanonicalForm, outcome_dtype
from jopes.results.prefix_tree import gap_prefixes, root_cell
from jopes.runtime.devices import Devices
from jopes.runtime.random import uniform
from jopes.samplers.opes.rounds import Batch, run_round
from jopes.samplers.streams import numbers_needed
from jopes.samplers.walk import IDLE, Paths, Prefixes, walk

# Rows are summed in blocks, so that a round does not pay for the size of the table.
BLOCK = 16
# The numbers that find a gap: one each for the block, the row and the cell.
_NUMBERS = 3


class Table(NamedTuple):
    values: Int[Array, "capacity steps"]
    gaps: Float[Array, "capacity cells"]
    leaves: Float[Array, "capacity last"]
    # The log of the mass in the gaps of each row, and of each block of rows.
    row_mass: Float[Array, " capacity"]
    block_mass: Float[Array, " blocks"]
    rows: Int[Array, ""]
    outcomes: Int[Array, ""]
    coverage: Float[Array, ""]
    # The log of the mass below the cutoff beside the paths recorded.
    log_hidden: Float[Array, ""]

    @property
    def log_open(self) -> Float[Array, "..."]:
        """The log of the mass that draws can still reach."""
        return log_total(self.block_mass)


def row_bytes(form: CanonicalForm) -> int:
    steps = len(form.dims)
    floats = steps * (form.width - 1) + form.dims[-1] + 1
    return floats * form.dtype.itemsize + steps * outcome_dtype(form.dims).itemsize


def round_up(rows: int) -> int:
    """The least capacity that holds `rows`."""
    return -(-rows // BLOCK) * BLOCK


def empty(form: CanonicalForm, capacity: int, has_root: Bool[Array, ""] | bool = True) -> Table:
    """A table whose one gap is the empty prefix. The first path overwrites its row."""
    steps, others = len(form.dims), form.width - 1
    mass = jnp.where(has_root, 0, -jnp.inf).astype(form.dtype)

    def nothing(*shape: int) -> Array:
        return jnp.full(shape, -jnp.inf, form.dtype)

    return Table(
        jnp.zeros((capacity, steps), outcome_dtype(form.dims)),
        nothing(capacity, steps * others).at[0, root_cell(steps, form.width)].set(mass),
        nothing(capacity, form.dims[-1]),
        nothing(capacity).at[0].set(mass),
        nothing(capacity // BLOCK).at[0].set(mass),
        jnp.int32(0),
        jnp.int32(0),
        jnp.zeros((), form.dtype),
        nothing(),
    )


def from_rows(
    values: Int[Array, "capacity steps"],
    gaps: Float[Array, "capacity cells"],
    leaves: Float[Array, "capacity last"],
    rows: Int[Array, ""],
) -> Table:
    row_mass = log_total(gaps)
    block_mass = log_total(row_mass.reshape(-1, BLOCK))
    outcomes = jnp.isfinite(leaves).sum(dtype=jnp.int32)
    totals = rows, outcomes, jnp.exp(leaves).sum(), jnp.full((), -jnp.inf, gaps.dtype)
    return Table(values, gaps, leaves, row_mass, block_mass, *totals)


def grow(table: Table, capacity: int) -> Table:
    def padded(x: Array, size: int, fill: float = -jnp.inf) -> Array:
        widths = [(0, size - len(x), 0)] + [(0, 0, 0)] * (x.ndim - 1)
        return lax.pad(x, jnp.asarray(fill, x.dtype), widths)

    return table._replace(
        values=padded(table.values, capacity, 0.0),
        gaps=padded(table.gaps, capacity),
        leaves=padded(table.leaves, capacity),
        row_mass=padded(table.row_mass, capacity),
        block_mass=padded(table.block_mass, capacity // BLOCK),
    )


def _with_mass(
    table: Table, rows: Int[Array, " lanes"], mass: Float[Array, " lanes"], blocks: Int[Array, " _"]
) -> Table:
    """Set the mass of `rows`, and sum the `blocks` that hold them again. Out of range is masked."""
    row_mass = table.row_mass.at[rows].set(mass, mode="drop")
    sums = log_total(row_mass.reshape(-1, BLOCK).at[blocks].get(mode="clip"))
    block_mass = table.block_mass.at[blocks].set(sums, mode="drop")
    return table._replace(row_mass=row_mass, block_mass=block_mass)


def _enter(
    table: Table,
    blocks: Int[Array, " lanes"],
    u: Float[Array, "2 lanes"],
    close: Bool[Array, ""] | bool,
) -> tuple[Table, Prefixes]:
    """Send each lane that is not `IDLE` into a gap of its block, with the chance of its mass."""
    capacity, steps = table.values.shape
    active, blocks = blocks != IDLE, jnp.maximum(blocks, 0)

    def within(logs: Array, u: Array) -> Array:
        return jax.vmap(choose)(relative(logs)[0], u)[0]

    row = blocks * BLOCK + within(take(table.row_mass.reshape(-1, BLOCK), blocks), u[0])
    cell = within(take(table.gaps, row), u[1])
    width = table.gaps.shape[1] // steps + 1
    values, depths = gap_prefixes(take(table.values, row), cell, width)

    closed = jnp.where(active & close, row, capacity)
    table = table._replace(gaps=table.gaps.at[closed, cell].set(-jnp.inf, mode="drop"))
    mass = log_total(take(table.gaps, row))
    table = _with_mass(table, closed, mass, closed // BLOCK)
    # `mass != inf` always holds. The test makes XLA read the gaps before the new paths are written,
    # and so update them in place, where it would copy them all twice in each round.
    return table, Prefixes(values, jnp.where(active & (mass != jnp.inf), depths, IDLE))


def _draw(
    table: Table, u: Float[Array, "3 lanes"], draws: Int[Array, ""], close: Bool[Array, ""] | bool
) -> tuple[Table, Prefixes]:
    """Send the first `draws` lanes into the gaps, each with the chance of its mass."""
    weights, top = relative(table.block_mass)
    active = (jnp.arange(u.shape[1], dtype=jnp.int32) < draws) & (top > -jnp.inf)
    # Sorted numbers go through the table in order.
    ends = jnp.cumsum(weights)
    blocks = jnp.searchsorted(ends, jnp.sort(jnp.where(active, u[0], 1)) * ends[-1], side="right")
    hit = weights.at[blocks].get(mode="fill", fill_value=0) > 0  # round-off can miss
    blocks = jnp.where(hit, blocks, lax.argmax(weights, 0, blocks.dtype)).astype(jnp.int32)
    return _enter(table, jnp.where(active, blocks, IDLE), u[1:], close)


def padded_round(
    table: Table,
    form: CanonicalForm,
    key: PRNGKeyArray,
    draws: Int[Array, " devices"],
    lanes: int,
    devices: Devices,
    keep: Bool[Array, ""] | bool = True,
) -> tuple[Table, Bool[Array, " lanes"], Paths]:
    """A round of `draws[k]` for device `k`: the new table, which lanes drew, and their paths.

    Unless it is to `keep` them, the table stays as it is, and the draws are independent.
    """
    numbers = uniform(devices.own_key(key), (_NUMBERS + numbers_needed(form), lanes), form.dtype)
    walked: list[tuple[Array, Paths]] = []

    def allocate(table: Table) -> tuple[Table, list[Batch]]:
        if devices.mesh is None:
            table, prefixes = _draw(table, numbers[:_NUMBERS], draws[0], keep)
        else:
            table, prefixes = _exchange(table, key, draws, lanes, devices, keep)
        return table, [(prefixes, numbers[_NUMBERS:])]

    def complete(batches: Iterable[Batch]) -> Iterator[Paths]:
        for prefixes, for_walking in batches:
            paths = walk(form, prefixes, for_walking, lanes)
            walked.append((prefixes.depths != IDLE, paths))
            yield paths._replace(first=paths.first & keep)

    return run_round(table, allocate, complete, _record), *walked[0]


def _exchange(
    table: Table,
    key: PRNGKeyArray,
    draws: Int[Array, " devices"],
    lanes: int,
    devices: Devices,
    close: Bool[Array, ""] | bool,
) -> tuple[Table, Prefixes]:
    """Give each device its draws, whoever owns the gaps that they fall in.

    The draws of all devices form one batch. A device *owns* the gaps in its table, and as a
    *worker* it walks one stretch of the batch.
    """
    shared_key, key = jax.random.split(jax.random.fold_in(key, devices.count))
    # Each owner of gaps fills a stretch of the batch that is in proportion to its mass.
    ends = jnp.cumsum(relative(devices.gather(table.log_open))[0])
    shares = jnp.pad(lax.cummax(ends) / jnp.maximum(ends.max(), 1), (1, 0))
    positions = jnp.cumsum(draws)
    starts, total = positions - draws, positions[-1].astype(ends.dtype)
    # One number for all devices rounds the edges up or down at random.
    unrounded = shares * total + uniform(shared_key, (), ends.dtype)
    edges = jnp.minimum(unrounded, total).astype(jnp.int32)
    start, stop = edges[devices.index()], edges[devices.index() + 1]

    def serve(worker: Array, carry: tuple[Table, Prefixes]) -> tuple[Table, Prefixes]:
        # Gaps close before the next worker is served, so no two workers get the same one.
        table, parcels = carry
        low, high = (jnp.clip(edge - starts[worker], 0, draws[worker]) for edge in (start, stop))
        own_key = jax.random.fold_in(devices.own_key(key), worker)
        u = uniform(own_key, (_NUMBERS, lanes), ends.dtype)
        table, (values, depths) = _draw(table, u, high - low, close)
        # Idle lanes are all zeros, since the parcels of all owners are summed.
        parcel = Prefixes(jnp.where(depths[:, None] == IDLE, 0, values), depths - IDLE)

        def in_place(by_worker: Array, rows: Array) -> Array:
            return by_worker.at[worker].set(jnp.roll(rows, low, axis=0))

        return table, jax.tree.map(in_place, parcels, parcel)

    nothing = Prefixes(
        jnp.zeros((devices.count, lanes, table.values.shape[1]), table.values.dtype),
        jnp.zeros((devices.count, lanes), jnp.int32),
    )
    # The range of workers whose stretches overlap that of this owner.
    workers = (positions <= start).sum(), (starts < stop).sum()
    table, parcels = lax.fori_loop(*workers, serve, (table, nothing))
    values, depths = devices.send(parcels)
    return table, Prefixes(values, depths + IDLE)


def _record(table: Table, paths: Paths) -> Table:
    """Append the distinct paths. The caller sees to it that they fit."""
    rank = jnp.cumsum(paths.first, dtype=jnp.int32)
    rows = jnp.where(paths.first, table.rows + rank - 1, len(table.values))
    blocks = table.rows // BLOCK + jnp.arange(len(rows) // BLOCK + 2, dtype=jnp.int32)
    table = _with_mass(table, rows, paths.open, blocks)
    new = jnp.where(paths.first[:, None], paths.leaves, -jnp.inf)
    hidden = log_total(jnp.where(paths.first, paths.hidden, -jnp.inf))
    return table._replace(
        values=table.values.at[rows].set(paths.values, mode="drop"),
        gaps=table.gaps.at[rows].set(paths.gaps, mode="drop"),
        leaves=table.leaves.at[rows].set(paths.leaves, mode="drop"),
        rows=table.rows + rank[-1],
        outcomes=table.outcomes + jnp.isfinite(new).sum(dtype=jnp.int32),
        coverage=table.coverage + jnp.exp(new).sum(),
        log_hidden=jnp.logaddexp(table.log_hidden, hidden),
    )
