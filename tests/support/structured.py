"""State vectors with symmetry, and networks that hold them in any gauge. All in plain NumPy."""

import functools
import itertools

import numpy as np

import jopes
from tests.support import reference

SINGLET = np.array([0.0, 1, -1, 0])


def kron(*factors):
    return functools.reduce(np.kron, factors)


def singlets(rng):
    """Pairs (0, 2), (1, 5) and (3, 4)."""
    return kron(*[SINGLET] * 3).reshape([2] * 6).transpose(0, 2, 1, 4, 5, 3)


def _in_sector(rng, allowed):
    amplitudes = rng.choice([-1, 1], [2] * 6) * rng.uniform(1, 2, [2] * 6)
    return amplitudes * allowed(np.indices([2] * 6).sum(axis=0))


def magnetisation(rng):
    return _in_sector(rng, lambda ones: ones == 3)


def parity(rng):
    return _in_sector(rng, lambda ones: ones % 2 == 1)


def heisenberg(rng):
    """The ground state of the open chain, which has total spin zero."""
    pair = sum(np.kron(s, s) for s in reference.PAULIS[1:]).real
    hamiltonian = sum(kron(np.eye(2**k), pair, np.eye(2 ** (4 - k))) for k in range(5))
    return np.linalg.eigh(hamiltonian)[1][:, 0].reshape([2] * 6)


def stabilizer(rng):
    """A random graph state with Hadamard gates on half of its qubits."""
    bits = reference.all_outcomes([2] * 6)
    signs = (-1.0) ** np.einsum("si,ij,sj->s", bits, np.triu(rng.random((6, 6)) < 0.5, 1), bits)
    return (kron(*[np.eye(2), np.array([[1, 1], [1, -1]])] * 3) @ signs).reshape([2] * 6)


def antisymmetric(rng):
    """Three qutrits in their singlet, beside a fourth."""
    vector = np.zeros([3] * 4)
    for values in itertools.permutations(range(3)):
        vector[values] = np.linalg.det(np.eye(3)[list(values)]) * np.array([1, 0, 2])
    return vector


def aklt(rng):
    """The ring of four spins 1."""
    up = np.array([[0, 2**0.5], [0, 0]])
    site = np.array([up, np.diag([-1, 1]), -up.T])
    return np.einsum("aij,bjk,ckl,dli->abcd", site, site, site, site)


VECTORS = [singlets, magnetisation, parity, heisenberg, stabilizer, antisymmetric, aklt]


def regauged(tensors, legs, rng):
    """The same network in a random gauge, each bond with one direction to spare."""
    tensors = list(tensors)
    for bond in sorted({leg for own in legs for leg in own if isinstance(leg, str)}):
        ends = [(k, own.index(bond)) for k, own in enumerate(legs) if bond in own]
        if len(ends) == 2:
            size = tensors[ends[0][0]].shape[ends[0][1]]
            rotation = np.linalg.qr(rng.normal(size=(size + 1, size)))[0].T
            scales = rng.uniform(0.5, 2, (size, 1))
            for (k, axis), matrix in zip(ends, (rotation * scales, rotation / scales), strict=True):
                tensors[k] = np.moveaxis(np.tensordot(tensors[k], matrix, (axis, 0)), -1, axis)
    return tensors


def network(kind, vector, rng, dtype=float, gauge=True):
    """`vector` as a network. Its shapes depend on the sites alone, so that few compile."""
    dims, n = vector.shape, vector.ndim
    if kind in ("vector", "matrix"):
        flat = vector.ravel()
        return jopes.Dense((flat if kind == "vector" else np.outer(flat, flat)).astype(dtype), dims)
    # Identities lead from both ends to the centre, which holds the whole vector.
    centre, tensors = n // 2, []
    for site, dim in enumerate(dims):
        left, right = int(np.prod(dims[:site])), int(np.prod(dims[site + 1 :]))
        if site == centre:
            tensors.append(vector.reshape(left, dim, right))
        else:
            outer = left if site < centre else right
            shape = (outer, dim, -1) if site < centre else (-1, dim, outer)
            tensors.append(np.eye(outer * dim).reshape(shape))
    legs = reference.chain_legs(n)
    tensors = regauged(tensors, legs, rng) if gauge else tensors
    if kind in ("lptn", "tto"):
        tensors[0], legs[0] = np.stack([tensors[0], 2 * tensors[0]], axis=2), ("b0", 0, "q", "b1")
    tensors = [tensor.astype(dtype) for tensor in tensors]
    if kind == "lptn":
        return jopes.LPTN([tensors[0], *(tensor[:, :, None] for tensor in tensors[1:])])
    if kind == "mps":
        return jopes.MPS(tensors)
    return (jopes.TTN if kind == "ttn" else jopes.TTO)(tensors, legs)


def in_random_gauge(state, rng):
    """An MPS with a random matrix and its inverse on each bond."""
    tensors = list(map(np.asarray, state.tensors))
    for site, bond in enumerate(state.bond_dims):
        gauge = rng.normal(size=(bond, bond)) + 2 * np.eye(bond)
        tensors[site] = tensors[site] @ gauge
        tensors[site + 1] = np.tensordot(np.linalg.inv(gauge), tensors[site + 1], 1)
    return jopes.MPS(tensors)


def with_ghosts(rng, sites):
    """A chain of even parity. Sites that are seldom 1 magnify the round-off that breaks it."""
    parity = np.arange(4) % 2
    even = (parity[:, None, None] + np.arange(2)[None, :, None] + parity[None, None]) % 2 == 0
    tensors = [
        reference.normal(rng, (4, 2, 4), complex) * even * [[[1], [0.1]]] for _ in range(sites)
    ]
    return in_random_gauge(jopes.MPS([tensors[0][:1], *tensors[1:-1], tensors[-1][..., :1]]), rng)
