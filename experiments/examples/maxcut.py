"""Search for the largest cut of a graph with an MPS, and read it off with `top_k`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jopes

Edges = Int[np.ndarray, "edges 2"]


def petersen(ring: int) -> Edges:
    """A ring, joined by spokes to a star. 5 gives Petersen's graph, and 10 the dodecahedron."""
    outer = 2 * np.arange(ring)
    pairs = [(outer, outer + 2), (outer, outer + 1), (outer + 1, outer + 5)]
    return np.hstack(pairs).T % (2 * ring)


def cut(edges: Edges, sides: Int[Array | np.ndarray, " vertices"]) -> Int[Array, ""]:
    return jnp.sum(sides[edges[:, 0]] != sides[edges[:, 1]])


def search(
    edges: Edges, key: PRNGKeyArray, bond_dim: int, steps: int, budget: int
) -> tuple[jopes.MPS, Float[Array, " steps"]]:
    """The state that gradient ascent on the mean cut ends in, and that mean at each step."""
    optimiser = optax.adam(0.03)

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Float[Array, ""]]:
        def loss(state: jopes.MPS) -> Float[Array, ""]:
            return -jopes.expectation(state, lambda x: cut(edges, x), key, budget=budget).value

        state, moments = carry
        value, slopes = jax.value_and_grad(loss)(state)
        updates, moments = optimiser.update(slopes, moments)
        return (optax.apply_updates(state, updates), moments), -value

    start_key, key = jax.random.split(key)
    noise = jopes.examples.random_mps(start_key, int(edges.max()) + 1, bond_dim, dtype=float)
    # Near the uniform state, no cut is ruled out at the start.
    state = jopes.MPS([0.2 * tensor.at[0, :, 0].add(5) for tensor in noise.tensors])
    carry = state, optimiser.init(state)
    (state, _), means = jax.lax.scan(step, carry, jax.random.split(key, steps))
    return state, means


def main(ring: int = 10, bond_dim: int = 4, steps: int = 300, budget: int = 256) -> None:
    edges = petersen(ring)
    state, means = search(edges, jax.random.key(0), bond_dim, steps, budget)
    print(f"The mean cut of {len(edges)} edges rose from {means[0]:.2f} to {means[-1]:.2f}.")
    likeliest = jopes.top_k(state, 1)
    print(f"The likeliest outcome cuts {cut(edges, likeliest.outcomes[0])} edges.")
    print(likeliest)


if __name__ == "__main__":
    main()
