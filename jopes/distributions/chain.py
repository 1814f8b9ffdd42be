"""Local measurements on an MPS or an LPTN."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jopes._numerics import abs2, einsum, isometry, log_scaled, rescale, resize
from jopes.distributions.base import Distribution, Weigher
from jopes.distributions.chain_runs import Block, ChainRun, DensityRun, VectorRun
from jopes.distributions.sweep import Run, Sweep
from jopes.states.chain import Chain
from jopes.states.packing import clear_padding


def _spans(blocks: Sequence[Array]) -> list[slice]:
    edges = [0, *itertools.accumulate(len(block) for block in blocks)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def scaled_blocks(state: Chain) -> list[Block]:
    """The blocks with a purification leg, and each tensor scaled to entries near one."""
    blocks = []
    for block, span in zip(state._blocks, _spans(state._blocks), strict=True):
        block = jax.vmap(rescale)(clear_padding(block, state._shapes[span]))[0]
        blocks.append(block if state.mixed else block[:, :, :, None])
    return blocks


def right_canonical(blocks: Sequence[Block]) -> tuple[list[Block], Float[Array, ""]]:
    """The normalised chain with isometries towards its left end, and the log of its weight."""

    def absorb(factor: Array, site: Array) -> tuple[Array, Any]:
        factor, rest = isometry(einsum("lvkr,rs->lvks", site, factor).reshape(len(site), -1))
        factor, exponent = rescale(factor)
        return factor, (rest.reshape(site.shape), exponent)

    factor: Any = None
    total = jnp.int32(0)
    gauged: list[Block] = []
    for block in reversed(blocks):
        factor, (block, exponents) = lax.scan(
            absorb, DensityRun.fit(factor, block), block, reverse=True
        )
        gauged.insert(0, block)
        total += exponents.sum(dtype=jnp.int32)
    return gauged, log_scaled(abs2(factor[0, 0]), 2 * total)


def build_runs(kind: type[ChainRun], blocks: Sequence[Block], sites: Sequence[int]) -> list[Run]:
    """The runs that report `sites`, which ascend. In this gauge later sites drop out."""
    runs: list[Run] = []
    lead = []
    for block, span in zip(blocks, _spans(blocks), strict=True):
        if span.start > sites[-1]:
            break
        block = kind.prepare(block[: sites[-1] + 1 - span.start])
        places = [site - span.start for site in sites if span.start <= site < span.stop]
        first = places[0] if places else len(block)
        if first:
            lead.append(block[:first])
        if places:
            runs.append(kind(block[first:], tuple(lead), tuple(p - first for p in places)))
            lead = []
    return runs


def contract_chain(
    kind: type[ChainRun], blocks: Sequence[Block], values: Int[Array, " sites"]
) -> tuple[Array, Int[Array, ""]]:
    """The environment after all sites, as a mantissa and a binary exponent."""

    def step(
        carry: tuple[Array, Array], x: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        env, exponent = rescale(kind.advance(x[0], carry[0], x[1]))
        return (env, carry[1] + exponent), None

    env: Any = None
    total = jnp.int32(0)
    for block, span in zip(blocks, _spans(blocks), strict=True):
        (env, total), _ = lax.scan(step, (kind.fit(env, block), total), (block, values[span]))
    return env, total


def transfer_log_norm(blocks: Sequence[Block]) -> Float[Array, ""]:
    traced = [b.reshape(*b.shape[:2], 1, -1, b.shape[-1]) for b in blocks]
    env, exponent = contract_chain(DensityRun, traced, jnp.zeros(sum(map(len, blocks)), jnp.int32))
    return log_scaled(env[0, 0].real, exponent)


class ChainDistribution(Distribution):
    state: Chain

    def _blocks(self) -> list[Block]:
        """The chain with the measurement applied, so that its physical legs are the values."""
        blocks, maps = scaled_blocks(self.state), self._measurement.maps()
        if maps is None:
            return blocks
        measured = []
        for block, span in zip(blocks, _spans(blocks), strict=True):
            values, hidden = np.max(self._measurement.shapes[span], axis=0).tolist()
            sites, bond, dim, _, _ = block.shape
            own = resize(maps[span], (sites, values, hidden, dim))
            whole = einsum("nvkp,nlpqr->nlvkqr", own, block)
            measured.append(whole.reshape(sites, bond, values, -1, bond))
        return measured

    def _pure_up_to(self, stop: int) -> bool:
        traced = any(hidden > 1 for _, hidden in self._measurement.shapes[:stop])
        return not traced and not (
            self.state.mixed and any(s[2] > 1 for s in self.state._shapes[:stop])
        )

    @property
    def _coherent(self) -> bool:
        return self._pure_up_to(self.state.num_sites)

    @property
    def _lane_entries(self) -> int:
        bond = max(block.shape[-1] for block in self.state._blocks)
        if self._coherent:
            return bond * (1 + max(self.dims))
        hidden = max(hidden for _, hidden in self._measurement.shapes)
        hidden *= max(shape[2] for shape in self.state._shapes) if self.state.mixed else 1
        return bond**2 * (2 + max(self.dims) * hidden)

    def _gauge(self, cutoff: Float[Array, ""] | None) -> Sweep:
        blocks, log_norm = right_canonical(self._blocks())
        sites = self._visited_sites()
        pure = self._pure_up_to(sites[-1] + 1)
        runs = build_runs(VectorRun if pure else DensityRun, blocks, sites)
        return Sweep(runs, log_norm, cutoff, self._step_dims, pure)

    def _weigher(self) -> Weigher:
        kind = VectorRun if self._coherent else DensityRun
        blocks = [kind.prepare(block) for block in self._blocks()]
        sites, count = np.array(self._visited_sites()), self.state.num_sites

        def weigh(values: Array) -> Array:
            if len(sites) < count:
                values = jnp.zeros(count, values.dtype).at[sites].set(values)
            env, exponent = contract_chain(kind, blocks, values)
            if kind is VectorRun:
                return log_scaled(abs2(env).sum(), 2 * exponent)
            return log_scaled(env[0, 0].real, exponent)

        return weigh

    def _log_norm(self) -> Float[Array, ""]:
        return transfer_log_norm(self._blocks())
