"""Local measurements on an MPS or an LPTN."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jopes._numerics import (
    AnyArray,
    abs2,
    einsum,
    isometry,
    log_scaled,
    namespace,
    rescale,
    rescale_each,
    resize,
    scan,
)
from jopes.distributions.base import Distribution, Projector, Weigher
from jopes.distributions.chain_runs import Block, ChainRun, DensityRun, VectorRun
from jopes.distributions.run import Run
from jopes.distributions.sweep import Sweep
from jopes.distributions.underflow import Floor, watched
from jopes.states.chain import Chain
from jopes.states.packing import clear_padding

# A normalised chain with isometries towards its left end, and the log of its weight.
Canonical = tuple[list[Block], Float[AnyArray, ""]]
# From the values of an outcome to what is left of the raw tensors, and its binary exponent.
Contractor = Callable[[Array], tuple[Array, Array]]


def spans(blocks: Sequence[Array]) -> list[slice]:
    """The sites of each block."""
    edges = [0, *itertools.accumulate(len(block) for block in blocks)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def _scaled(block: AnyArray, shapes: Sequence[tuple[int, ...]]) -> AnyArray:
    if namespace(block) is jnp:
        return rescale_each(clear_padding(block, shapes))
    # Site by site, since each pass over a whole block would need as much new memory.
    scaled = np.zeros(block.shape, block.dtype)
    for site, shape in enumerate(shapes):
        inside: Any = site, *map(slice, shape)
        scaled[inside] = rescale(block[inside])[0]
    return scaled


def scaled_blocks(state: Chain) -> list[Block]:
    """The blocks with a purification leg, and each tensor scaled to entries near one."""
    blocks = []
    for block, span in zip(state.blocks, spans(state.blocks), strict=True):
        block = _scaled(block, state.shapes[span])
        blocks.append(block if state.mixed else block[:, :, :, None])
    return blocks


def purification_sizes(state: Chain) -> list[int]:
    """The padded size of each site's purification leg."""
    mixed = state.mixed
    return [block.shape[3] if mixed else 1 for block in state.blocks for _ in range(len(block))]


def right_canonical(blocks: Sequence[Block]) -> Canonical:
    def absorb(factor: AnyArray, site: AnyArray) -> tuple[AnyArray, Any]:
        factor, rest = isometry(einsum("lvkr,rs->lvks", site, factor).reshape(len(site), -1))
        factor, exponent = rescale(factor)
        return factor, (rest.reshape(site.shape), exponent)

    factor: Any = None
    total: Any = np.int32(0)
    gauged: list[Block] = []
    for block in reversed(blocks):
        factor, (block, exponents) = scan(absorb, DensityRun.fit(factor, block), block, True)
        gauged.insert(0, block)
        total += exponents.sum(dtype=np.int32)
    return gauged, log_scaled(abs2(factor[0, 0]), 2 * total)


def between(blocks: Sequence[Block], start: int, stop: int) -> list[Block]:
    """The blocks, cut to the sites from `start` up to `stop`."""
    return [
        block[max(start - span.start, 0) : stop - span.start]
        for block, span in zip(blocks, spans(blocks), strict=True)
        if max(start, span.start) < min(stop, span.stop)
    ]


def build_runs(
    kind: type[ChainRun], blocks: Sequence[Block], first: int, last: int
) -> list[tuple[Run, int]]:
    """The runs from site `first` to site `last` of a right-canonical chain.

    In this gauge the later sites drop out, and the earlier ones leave a single environment.
    """
    earlier = [kind.prepare(block) for block in between(blocks, 0, first)]
    start, _ = contract_chain(kind, earlier, np.zeros(first, np.int32))
    own = [kind.prepare(block) for block in between(blocks, first, last + 1)]
    return [(kind(kind.fit(start, block), block), len(block)) for block in own]


def contract_chain(
    kind: type[ChainRun],
    blocks: Sequence[Block],
    values: Int[AnyArray, " sites"],
    floor: Floor = None,
) -> tuple[AnyArray, Int[AnyArray, ""]]:
    """The environment after all sites, as a mantissa and a binary exponent. See `watched`."""

    def step(carry: Any, inputs: Any) -> tuple[Any, None]:
        (env, total), (site, value) = carry, inputs
        env, exponent = watched(lambda own: kind.advance(site, own, value), [env], floor)
        return (env, total + exponent), None

    env: Any = None
    total = np.int32(0)
    for block, span in zip(blocks, spans(blocks), strict=True):
        (env, total), _ = scan(step, (kind.fit(env, block), total), (block, values[span]), False)
    return env, total


def contractor_of(
    distribution: Distribution, kind: type[ChainRun], blocks: Sequence[Block], floor: Floor
) -> Contractor:
    """`contract_chain` for the values of an outcome. Other sites have the single value 0."""
    sites, count = np.array(distribution.visited_sites()), distribution.state.num_sites

    def contract(values: Array) -> tuple[Array, Array]:
        if len(sites) < count:
            values = jnp.zeros(count, values.dtype).at[sites].set(values)
        return contract_chain(kind, blocks, values, floor)

    return contract


def transfer_log_norm(blocks: Sequence[Block]) -> Float[Array, ""]:
    """The log of the squared norm, by transfer matrices, which unlike QR have a derivative."""
    traced = [b.reshape(*b.shape[:2], 1, -1, b.shape[-1]) for b in blocks]
    env, exponent = contract_chain(DensityRun, traced, jnp.zeros(sum(map(len, blocks)), jnp.int32))
    return log_scaled(env[0, 0].real, exponent)


class ChainDistribution(Distribution):
    state: Chain

    def _measured(self, blocks: list[Block]) -> list[Block]:
        """The chain with the measurement applied, so that its physical legs are the values."""
        if (maps := self.measurement.maps()) is None:
            return blocks
        measured = []
        for block, span in zip(blocks, spans(blocks), strict=True):
            values, hidden = np.max(self.measurement.shapes[span], axis=0).tolist()
            sites, bond, dim, _, _ = block.shape
            own = resize(maps[span], (sites, values, hidden, dim))
            whole = einsum("nvkp,nlpqr->nlvkqr", own, block)
            measured.append(whole.reshape(sites, bond, values, -1, bond))
        return measured

    def _pure_up_to(self, stop: int) -> bool:
        """Whether nothing is traced out before the site `stop`."""
        traced = any(hidden > 1 for _, hidden in self.measurement.shapes[:stop])
        purified = self.state.mixed and any(shape[2] > 1 for shape in self.state.shapes[:stop])
        return not (traced or purified)

    @property
    def coherent(self) -> bool:
        return self._pure_up_to(self.state.num_sites)

    @property
    def lane_entries(self) -> int:
        bond = max(block.shape[-1] for block in self.state.blocks)
        if self.coherent:
            return VectorRun.rounded(bond) * (1 + max(self.dims))
        bond = DensityRun.rounded(bond)
        hidden = max(hidden for _, hidden in self.measurement.shapes)
        hidden *= max(shape[2] for shape in self.state.shapes) if self.state.mixed else 1
        return bond**2 * (2 + max(self.dims) * hidden)

    def gauge_state(self) -> Canonical:
        return right_canonical(scaled_blocks(self.state))

    def _canonical(self, gauged_state: Canonical | None) -> Canonical:
        """The measured chain in right-canonical form."""
        if gauged_state is None:
            return right_canonical(self._measured(scaled_blocks(self.state)))
        # Without a condition each site's map is an isometry, which keeps the gauge.
        return self._measured(gauged_state[0]), gauged_state[1]

    def gauge(self, gauged_state: Canonical | None) -> Sweep:
        blocks, log_norm = self._canonical(gauged_state)
        sites = self.visited_sites()
        pure = self._pure_up_to(sites[-1] + 1)
        runs = build_runs(VectorRun if pure else DensityRun, blocks, sites[0], sites[-1])
        return Sweep.of(runs, log_norm, self.step_dims, pure, [site - sites[0] for site in sites])

    def contractor(self, floor: Floor = None) -> Contractor:
        kind = VectorRun if self.coherent else DensityRun
        blocks = [kind.prepare(block) for block in self._measured(scaled_blocks(self.state))]
        return contractor_of(self, kind, blocks, floor)

    def projector(self, floor: Floor = None) -> Projector:
        contract = self.contractor(floor)
        is_complex = any(map(jnp.iscomplexobj, (*self.state.blocks, self.measurement.maps())))

        def project(values: Array) -> tuple[Array, Array]:
            env, exponent = contract(values)
            # A `VectorRun` holds a complex number as two real ones.
            return lax.complex(env[0], env[1]) if is_complex else env[0], exponent

        return project

    def weigher(self) -> Weigher:
        contract = self.contractor()

        def weigh(values: Array) -> Array:
            env, exponent = contract(values)
            if self.coherent:
                return log_scaled(abs2(env).sum(), 2 * exponent)
            return log_scaled(env[0, 0].real, exponent)

        return weigh

    def log_norm(self) -> Float[Array, ""]:
        return transfer_log_norm(self._measured(scaled_blocks(self.state)))
