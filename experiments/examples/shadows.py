"""Classical shadows: measure each shot in a new random basis, and estimate Pauli strings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

import jopes

Table = Int[Array, "shots sites"]
# The bras of X, Y and Z, with the eigenvalue +1 first.
BASES = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.sqrt(2) * np.eye(2)]) / np.sqrt(2)


@functools.partial(jax.jit, static_argnames="shots")
def shadow(state: jopes.MPS, key: PRNGKeyArray, shots: int) -> tuple[Table, Table]:
    """The basis and the value of each site in each shot. Bases are data, so this compiles once."""

    def shot(key: PRNGKeyArray) -> tuple[Array, Array]:
        basis_key, shot_key = jax.random.split(key)
        letters = jax.random.randint(basis_key, (state.num_sites,), 0, 3)
        measured = jopes.measure(state, basis=jnp.asarray(BASES)[letters])
        return letters, jopes.sample(measured, shot_key, 1).outcomes[0]

    return jax.lax.map(shot, jax.random.split(key, shots), batch_size=250)


def estimate(letters: Table, values: Table, string: dict[int, str]) -> tuple[float, float]:
    """The mean of a Pauli string such as {0: "X", 3: "Z"}, and its standard error."""
    sites, wanted = list(string), ["XYZ".index(letter) for letter in string.values()]
    matches = np.asarray(letters)[:, sites] == wanted
    terms = (3.0 * matches * (1 - 2 * np.asarray(values)[:, sites])).prod(axis=1)
    return terms.mean(), terms.std(ddof=1) / np.sqrt(len(terms))


def main(sites: int = 20, shots: int = 20_000) -> None:
    letters, values = shadow(jopes.examples.w(sites), jax.random.key(0), shots)
    print(f"{shots:,} shots of the W state of {sites} qubits.")
    last = sites - 1
    for string, exact in [
        ({0: "Z"}, 1 - 2 / sites),
        ({0: "Z", last: "Z"}, 1 - 4 / sites),
        ({0: "X", last: "X"}, 2 / sites),
        ({0: "Y", last: "Y"}, 2 / sites),
        ({0: "X", last: "Y"}, 0),
    ]:
        name = " ".join(f"{letter}{site}" for site, letter in string.items())
        mean, stderr = estimate(letters, values, string)
        print(f"{name:<8}{mean:7.3f} ± {stderr:.3f}, and exactly {exact:.3f}")


if __name__ == "__main__":
    main()
