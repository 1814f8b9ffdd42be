"""Exact Rényi entropies of whole order, from copies of a chain. In plain NumPy."""

import numpy as np

import jopes
from experiments.benchmarks.workloads import Tensors, right_canonical

# I, X, iY and Z, each of norm one. The phase of Y changes no probability.
_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1, -1, 0], [1, 0, 0, -1]]) / np.sqrt(2)


def _log_moment(tensors: Tensors, order: int) -> float:
    """The log of the sum of `|amplitude|**(2 * order)`, with a bond index for each copy."""
    boundary, log_scale = np.ones(1), 0.0
    for tensor in tensors:
        terms = []
        for matrix in tensor.swapaxes(0, 1):
            term = boundary
            # Each product takes the first copy's bond, and leaves its new one last.
            for copy in [matrix, matrix.conj()] * order:
                term = term.reshape(len(copy), -1).T @ copy
            terms.append(term.ravel())
        boundary = np.sum(terms, axis=0)
        scale = np.linalg.norm(boundary)
        boundary, log_scale = boundary / scale, log_scale + np.log(scale)
    return float(log_scale)


def entropy(state: jopes.MPS, order: int = 2) -> float:
    return _log_moment(right_canonical(state), order) / (1 - order)


def magic(state: jopes.MPS, order: int = 2) -> float:
    """The entropy of the chain whose amplitudes are the expectation values of Pauli strings."""
    strings = []
    for tensor in right_canonical(state):
        left, _, right = tensor.shape
        pairs = np.einsum("lpr,mqs->lmpqrs", tensor.conj(), tensor).reshape(left**2, 4, right**2)
        strings.append(_PAULIS @ pairs)
    return _log_moment(strings, order) / (1 - order) - state.num_sites * np.log(2)
