"""Take measured sites out of a density operator, and scale what is left to the trace one."""

import jax
import numpy as np

from jopes._numerics import (
    AnyArray,
    einsum,
    inverse_power_of_two,
    namespace,
    resize,
    scan,
    times_real,
)
from jopes.distributions.chain.canonical import scaled_blocks
from jopes.distributions.collapse.chain import absorb_given
from jopes.distributions.collapse.condition import Condition
from jopes.runtime.compiling import is_traced
from jopes.states.mpo import MPO
from jopes.states.packing import repack


def project_mpo(state: MPO, condition: Condition) -> MPO:
    """The normalised state of the other sites. A trace that is not positive gives NaN."""
    dtype = np.result_type(state.dtype, condition.factors.dtype)
    blocks = [block.astype(dtype) for block in scaled_blocks(state)]
    effects = einsum("nkp,nkq->npq", condition.factors, condition.factors.conj())
    stacks, shapes = absorb_given(blocks, list(state.shapes), list(condition.ranks), effects)
    rest = MPO(repack(stacks, shapes))
    return _with_trace_one(rest if is_traced(rest) else jax.tree.map(np.asarray, rest))


def _with_trace_one(state: MPO) -> MPO:
    """One factor could overflow, so each tensor gets a power of two, and the first what is left."""

    def step(remainder: AnyArray, traced: AnyArray) -> tuple[AnyArray, AnyArray]:
        longer = (traced * remainder[None]).sum(axis=1)
        scale, _ = inverse_power_of_two(abs(longer).max())
        return times_real(longer, scale), scale

    xp = namespace(*state.blocks)
    scales: list[AnyArray] = []
    remainder = xp.ones(1, state.dtype)
    for block in reversed(state.blocks):
        traced = block.trace(axis1=2, axis2=3)
        remainder, own = scan(step, resize(remainder, block.shape[1:2]), traced, True)
        scales.insert(0, own)
    trace = remainder[0].real
    scales[0] = scales[0] / xp.where(np.arange(len(scales[0])) == 0, trace, 1)
    scaled = [
        xp.where(trace > 0, times_real(block, own.reshape(-1, 1, 1, 1, 1)), np.nan)
        for block, own in zip(state.blocks, scales, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(state), scaled)
