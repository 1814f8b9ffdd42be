"""Variational Monte Carlo for the open Heisenberg chain H = Σ S·S, checked against TeNPy's DMRG."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

import jopes


def first_guess(sites: int, seed: int) -> jopes.MPS:
    """Random tensors with Marshall's signs and no magnetisation, for an even number of sites."""
    rng = np.random.default_rng(seed)
    # For each index of a bond: how many more spins to its left are up than down.
    even, odd = np.array([0, 0, 0, 0, 2, 2, -2, -2]), np.array([1, 1, 1, -1, -1, -1, 3, -3])
    bonds = [even[:1], *(odd if k % 2 else even for k in range(1, sites)), even[:1]]
    tensors = []
    for site, (left, right) in enumerate(itertools.pairwise(bonds)):
        # The other entries have the gradient zero, and so stay zero.
        allowed = np.add.outer(left, [1, -1])[:, :, None] == right
        signs = np.array([[1], [(-1) ** site]])
        tensors.append((allowed * signs * rng.uniform(0, 0.7, allowed.shape)).tolist())
    return jopes.MPS(tensors)


def local_energies(state: jopes.MPS, spins: Int[Array, "shots sites"]) -> Float[Array, " shots"]:
    """<x|H|ψ> / <x|ψ> for each row x. On a bond, S·S is half the swap of its spins, less 1/4."""
    sites = np.arange(state.num_sites)
    swaps = [np.r_[sites[:k], k + 1, k, sites[k + 2 :]] for k in sites[:-1]]
    logs = jopes.log_amplitude(state, spins[:, np.array([sites, *swaps])])
    return (jnp.exp(logs[:, 1:] - logs[:, :1]).real / 2 - 1 / 4).sum(axis=1)


def minimise(state: jopes.MPS, key: PRNGKeyArray, steps: int, shots: int) -> jopes.MPS:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps), b2=0.99)

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
        state, moments = carry
        spins = jopes.sample(state, key, shots).outcomes
        energies = local_energies(state, spins)
        excess = energies - energies.mean()
        slopes = jax.grad(lambda s: 2 * (excess * jopes.log_amplitude(s, spins).real).mean())(state)
        updates, moments = optimiser.update(slopes, moments)
        return (optax.apply_updates(state, updates), moments), None

    (state, _), _ = jax.lax.scan(step, (state, optimiser.init(state)), jax.random.split(key, steps))
    return state


def dmrg_energy(sites: int) -> float:
    from tenpy.algorithms import dmrg
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPS

    model = SpinChain({"L": sites, "conserve": "Sz", "bc_MPS": "finite"})
    psi = MPS.from_lat_product_state(model.lat, [["up"], ["down"]])
    return dmrg.run(psi, model, {"trunc_params": {"chi_max": 100, "svd_min": 1e-10}})["E"]


def main(sites: int = 20, steps: int = 3000, shots: int = 512) -> None:
    descent_key, final_key = jax.random.split(jax.random.key(0))
    state = minimise(first_guess(sites, 0), descent_key, steps, shots)
    energies = local_energies(state, jopes.sample(state, final_key, 2**16).outcomes)
    energy, stderr = energies.mean(), energies.std() / np.sqrt(len(energies))
    best = dmrg_energy(sites)
    print(f"Variational Monte Carlo gives {energy:.5f} ± {stderr:.5f}, and DMRG {best:.5f}.")
    print(f"That is {1 - energy / best:.3%} ± {-stderr / best:.3%} above DMRG.")


if __name__ == "__main__":
    main()
