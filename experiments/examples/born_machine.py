"""Fit an MPS Born machine to pictures of bars and stripes, and list what it has learnt."""

import itertools

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jopes


def bars_and_stripes(side: int) -> Int[np.ndarray, "pictures pixels"]:
    """Every black and white picture whose rows, or whose columns, are each of one colour."""
    lines = np.array(list(itertools.product((0, 1), repeat=side)))
    return np.unique(np.vstack([np.repeat(lines, side, axis=1), np.tile(lines, side)]), axis=0)


def fit(
    data: Int[np.ndarray, "pictures pixels"], key: PRNGKeyArray, bond_dim: int, steps: int
) -> tuple[jopes.MPS, Float[Array, " steps"]]:
    """The state of greatest likelihood, and the negative log likelihood at each step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    def step(carry: tuple, _: None) -> tuple[tuple, Float[Array, ""]]:
        state, moments = carry
        loss, slopes = jax.value_and_grad(lambda s: -jopes.log_prob(s, data).mean())(state)
        # For complex tensors, JAX's gradient is the conjugate of the way uphill.
        updates, moments = optimiser.update(jax.tree.map(jax.numpy.conj, slopes), moments)
        return (optax.apply_updates(state, updates), moments), loss

    # Complex amplitudes can change their sign without passing through zero, where a fit sticks.
    state = jopes.examples.random_mps(key, data.shape[1], bond_dim)
    (state, _), losses = jax.lax.scan(step, (state, optimiser.init(state)), length=steps)
    return state, losses


def main(side: int = 4, bond_dim: int = 32, steps: int = 1500) -> None:
    data, (fit_key, explore_key) = bars_and_stripes(side), jax.random.split(jax.random.key(0))
    state, losses = fit(data, fit_key, bond_dim, steps)
    least = np.log(len(data))
    print(f"Loss {losses[0]:.3f} at first and {losses[-1]:.3f} at last; the least is {least:.3f}.")
    weight = np.exp(jopes.log_prob(state, data)).sum()
    print(f"The {len(data)} pictures hold {weight:.2%} of the probability.")
    print(jopes.explore(state, explore_key, epsilon=0.01))


if __name__ == "__main__":
    main()
