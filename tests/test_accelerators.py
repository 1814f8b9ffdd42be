"""The kernels lower for GPUs and TPUs in single precision. They are not run there."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopes
from jopes.distributions.gauging import whole_sweep
from jopes.samplers.flood.leg import Sizes, Space, run_leg
from jopes.samplers.opes import table
from jopes.samplers.walk import Prefixes, walk
from tests import reference

CASES = {
    "mps": jopes.measure,
    "pauli": jopes.pauli,
    "lptn": lambda state: jopes.measure(state, sites=[3, 1], basis="XYZZZ", given={0: 1}),
    "ttn": jopes.measure,
    "tto": lambda state: jopes.measure(state, sites=[3, 1]),
    "vector": jopes.pauli,
    "matrix": lambda state: jopes.measure(state, basis="XYZZZ"),
}


def everything(distribution, key, mesh):
    shots = jopes.sample(distribution, key, 10, mesh=mesh)
    carry = jopes.Explorer(2000, 1000).run(distribution, key)
    sweep = whole_sweep(distribution)
    grown = table.grow(table.empty(sweep, 32), 64)
    return (
        shots.log_probs,
        jopes.locate(distribution, jnp.array([0.5])).outcomes,
        jax.grad(lambda d: jopes.log_prob(d, shots.outcomes).sum())(distribution),
        jax.grad(lambda d: jopes.entropy(d, key, order=2, mesh=mesh).value)(distribution),
        jopes.expectation(distribution, jnp.sum, key, mesh=mesh).value,
        carry.log_probs,
        carry.log_unexplored,
        table.from_rows(*grown[:3], grown.rows),
        walk(sweep, Prefixes(shots.outcomes, jnp.zeros(10, jnp.int32)), None, 10),
    )


def assert_suits_accelerators(function, *arguments):
    text = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @\w+", text))
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_a_flood_lowers_for_cuda_and_tpu():
    with jax.enable_x64(False):
        block, sizes = jnp.ones((2, 4, 16)), Sizes(lanes=16, tile=8, room=32)
        space = Space(*(jnp.zeros(*own) for own in sizes.shapes(block)))
        start, plan = (jnp.ones((16, 4)), jnp.ones(16)), jnp.ones(4, jnp.uint32)
        leg = jax.jit(lambda *arrays: tuple(run_leg(8, Space(*arrays[:5]), *arrays[5:])))
        assert_suits_accelerators(leg, *space, block, start, space.weights, plan, jnp.ones(2))


@pytest.mark.parametrize("name", CASES)
def test_lowers_for_cuda_and_tpu(name):
    with jax.enable_x64(False):
        kind = "mps" if name == "pauli" else name
        state, _ = reference.random_network(kind, np.random.default_rng(0), np.complex64, (2,) * 5)
        mesh = jax.sharding.Mesh(jax.devices(), "x") if name == "mps" else None
        kernels = jax.jit(
            lambda d, seed: jax.tree.leaves(everything(d, jax.random.key(seed), mesh))
        )
        leaves, structure = jax.tree.flatten(CASES[name](state))
        flat = jax.jit(lambda leaves, seed: kernels(structure.unflatten(leaves), seed))
        assert_suits_accelerators(flat, leaves, 0)
