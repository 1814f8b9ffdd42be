"""The dense amplitudes of pure states, and the bases to measure them in."""

import numpy as np

import jopes
from tests.support import reference

BRAS = {
    "X": np.array([[1, 1], [1, -1]]) / 2**0.5,
    "Y": np.array([[1, -1j], [1, 1j]]) / 2**0.5,
    "Z": np.eye(2),
}


def vector_of(state):
    """Normalised, with an axis for each site."""
    if isinstance(state, jopes.Dense):
        vector = np.asarray(state.array, complex)
    else:
        legs = getattr(state, "legs", reference.chain_legs(state.num_sites))
        vector = reference.contract(state.tensors, legs, state.num_sites)
    return vector.reshape(state.dims) / np.linalg.norm(vector)
