"""What a JAX user would write instead of jopes: `vmap` over a `scan` that draws one shot.

It is handed its tensors gauged and padded.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray

from experiments.benchmarks.workloads import Tensors
from experiments.standard import Draw

NAME = "vmap of scan"
# A real state stays real with iY for Y, which leaves the weights alone.
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1], [-1, 0]], [[1, 0], [0, -1]]])


class Shots(NamedTuple):
    outcomes: Int[Array, "shots sites"]
    log_probs: Float[Array, " shots"]


def amplitudes(
    env: Inexact[Array, "1 left"], tensor: Inexact[Array, "left physical right"]
) -> Inexact[Array, "physical 1 right"]:
    return jnp.einsum("xl,lpr->pxr", env, tensor)


def paulis(
    env: Inexact[Array, "left left"], tensor: Inexact[Array, "left 2 right"]
) -> Inexact[Array, "4 right right"]:
    pairs = jnp.einsum("lm,lpr,mqs->pqrs", env, tensor, tensor.conj())
    return jnp.einsum("kqp,pqrs->krs", _PAULIS.astype(pairs.dtype), pairs)


@partial(jax.jit, static_argnums=(0, 1))
def _draw(branch: Callable[..., Array], shots: int, stack: Array, key: PRNGKeyArray) -> Shots:
    def step(env: Array, site: tuple[Array, Array]) -> tuple[Array, Shots]:
        tensor, u = site
        branches = branch(env, tensor)
        weights = (branches * branches.conj()).real.sum(axis=(1, 2))
        value = (jnp.cumsum(weights)[:-1] <= u * weights.sum()).sum()
        chosen = Shots(value.astype(jnp.int8), jnp.log(weights[value] / weights.sum()))
        return branches[value] / jnp.sqrt(weights[value]), chosen

    def shot(u: Float[Array, " sites"]) -> Shots:
        bond = stack.shape[1]
        env = jnp.zeros((bond if branch is paulis else 1, bond), stack.dtype).at[0, 0].set(1)
        _, (values, logs) = jax.lax.scan(step, env, (stack, u))
        return Shots(values, logs.sum())

    return jax.vmap(shot)(jax.random.uniform(key, (shots, len(stack))))


def sampler(tensors: Tensors, batch_size: int, branch: Callable[..., Array] = amplitudes) -> Draw:
    """Draws from right-canonical `tensors` of qubits."""
    bond = max(len(tensor) for tensor in tensors)
    padded = [np.pad(t, [(0, bond - len(t)), (0, 0), (0, bond - t.shape[2])]) for t in tensors]
    return partial(_draw, branch, batch_size, jnp.asarray(np.stack(padded)))
