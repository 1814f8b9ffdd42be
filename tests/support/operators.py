"""Density operators as dense matrices and as the tensors of an MPO, in plain NumPy."""

import functools
import itertools

import numpy as np
from scipy.linalg import expm

from tests.support.reference import PAULIS, random_unitary

ONE, X, Y, Z = PAULIS


def on(sites, first, operator):
    later = 2 ** (sites - first) // len(operator)
    return functools.reduce(np.kron, [np.eye(2**first), operator, np.eye(later)])


def gibbs(sites, beta):
    """Of a chain whose field along Y makes it differ from its transpose."""
    bond = np.kron(X, X) + 0.7 * np.kron(Y, Y) + 1.2 * np.kron(Z, Z) + 0.4 * np.kron(X, Y)
    fields = sum(on(sites, k, 0.6 * Y + 0.3 * Z) for k in range(sites))
    return expm(-beta * (fields + sum(on(sites, k, bond) for k in range(sites - 1))))


def noisy_circuit(sites, layers, damping):
    """Random gates in a brick wall, with amplitude damping after each layer."""
    rng, rho = np.random.default_rng(0), np.diag(np.eye(2**sites)[0])
    kraus = np.diag([1, (1 - damping) ** 0.5]), np.array([[0, damping**0.5], [0, 0]])
    for layer in range(layers):
        for k in range(layer % 2, sites - 1, 2):
            gate = on(sites, k, random_unitary(rng, 4))
            rho = gate @ rho @ gate.conj().T
        for k in range(sites):
            rho = sum(on(sites, k, a) @ rho @ on(sites, k, a).T for a in kraus)
    return rho


def split(rho, max_bond=None):
    """The tensors of a matrix on qubits, truncated by singular values."""
    sites = len(rho).bit_length() - 1
    pairs = np.arange(2 * sites).reshape(2, sites).T.ravel()
    rest, tensors = rho.reshape([2] * 2 * sites).transpose(pairs).reshape(1, -1), []
    for _ in range(sites - 1):
        u, s, v = np.linalg.svd(rest.reshape(4 * len(rest), -1), full_matrices=False)
        tensors.append(u[:, :max_bond].reshape(len(rest), 2, 2, -1))
        rest = (s[:, None] * v)[:max_bond]
    return [*tensors, rest.reshape(-1, 2, 2, 1)]


def ising_hamiltonian(sites, shift):
    """`shift - sum ZZ - sum X`."""
    bulk = np.zeros((3, 2, 2, 3))
    for left, right, term in [(0, 0, ONE), (0, 1, -Z), (1, 2, Z), (2, 2, ONE)]:
        bulk[left, :, :, right] = term.real
    bulk[0, :, :, 2] = (shift / sites * ONE - X).real
    return [bulk[:1], *[bulk] * (sites - 2), bulk[..., 2:]]


def dephased_ghz(sites, coherence):
    bulk = np.zeros((4, 2, 2, 4))
    for bond, (ket, bra) in enumerate(itertools.product(range(2), repeat=2)):
        bulk[bond, ket, bra, bond] = 1
    first = np.tensordot([1, coherence, coherence, 1], bulk, 1)
    return [first, *[bulk] * (sites - 2), bulk.sum(axis=-1)]


def clip(table):
    """The product of the clipped conditionals of a signed table, and the mass that is clipped."""
    proper, clipped = np.ones(()), 0.0
    for step in range(table.ndim):
        marginal = table.sum(axis=tuple(range(step + 1, table.ndim)))
        clipped -= np.minimum(marginal, 0)[proper > 0].sum()
        kept = np.maximum(marginal, 0)
        proper = proper[..., None] * kept / np.maximum(kept.sum(axis=-1, keepdims=True), 1e-300)
    return proper, clipped
