"""Random networks with their density matrices, and measurements on those, in plain NumPy."""

import functools
import itertools

import numpy as np
from scipy import stats

import jopes

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def normal(rng, shape, dtype):
    x = rng.normal(size=shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.normal(size=shape)
    return x.astype(dtype)


def contract(tensors, legs, sites):
    """The matrix (sites, all other open legs) of a network with labelled legs."""
    labels = [leg for own in legs for leg in own]
    number = {leg: k for k, leg in enumerate(dict.fromkeys(labels))}
    others = [leg for leg in number if labels.count(leg) == 1 and not isinstance(leg, int)]
    operands = []
    for tensor, own in zip(tensors, legs, strict=True):
        operands += [np.asarray(tensor, complex), [number[leg] for leg in own]]
    whole = np.einsum(*operands, [number[leg] for leg in [*range(sites), *others]], optimize=True)
    return whole.reshape(np.prod(whole.shape[:sites]), -1)


def chain_legs(sites, mixed=False):
    return [(f"b{k}", k, *[f"q{k}"] * mixed, f"b{k + 1}") for k in range(sites)]


def purification_as_mpo(tensors):
    """The tensors of X X†, from those of X with the legs (left, physical, purification, right)."""
    doubled = [np.einsum("lpkr,mqks->lmpqrs", x, x.conj()) for x in tensors]
    return [x.reshape(len(x) ** 2, *x.shape[2:4], -1) for x in doubled]


def random_network(kind, rng, dtype, dims=(2, 3, 2, 2, 2)):
    """A state in a random gauge, with a rank-deficient bond, and its density matrix."""
    n = len(dims)
    if kind in ("vector", "matrix"):
        x = normal(rng, (np.prod(dims), 1 if kind == "vector" else 3), dtype)
        array = x[:, 0] if kind == "vector" else x @ x.conj().T
        rho = np.outer(array, array.conj()) if kind == "vector" else array
        return jopes.Dense(array, dims), rho.astype(complex)
    sizes = dict(enumerate(dims))
    if kind in ("mps", "lptn", "mpo"):
        legs = chain_legs(n, kind != "mps")
        sizes |= {f"b{k}": 3 + k % 2 for k in range(n)} | {"b0": 1, f"b{n}": 1}
        sizes |= {f"q{k}": 1 + (k != 1) for k in range(n)}
    else:
        # Uneven, with sites on inner tensors and leaves in an order that is not its own inverse.
        legs = [("b1", 2, "b2", *["q"] * (kind == "tto")), (3, "b1", 0), (1, "b3", "b2"), ("b3", 4)]
        sizes |= {"b1": 3, "b2": 4, "b3": 3, "q": 3}
    tensors = [normal(rng, [sizes[leg] for leg in own], dtype) for own in legs]
    for tensor, own in zip(tensors, legs, strict=True):
        if "b2" in own:
            bond = np.moveaxis(tensor, own.index("b2"), 0)
            bond[-1] = 2 * bond[0]
    x = contract(tensors, legs, n)
    if kind == "mpo":
        state = jopes.MPO(purification_as_mpo(tensors))
    elif kind in ("mps", "lptn"):
        state = (jopes.MPS if kind == "mps" else jopes.LPTN)(tensors)
    else:
        state = (jopes.TTN if kind == "ttn" else jopes.TTO)(tensors, legs)
    return state, x @ x.conj().T


def random_lattice(rng, rows, columns, dtype=complex):
    def site(i, j):
        bonds = i > 0, j < columns - 1, i < rows - 1, j > 0
        return normal(rng, [*(1 + inside for inside in bonds), 2], dtype)

    return jopes.PEPS([[site(i, j) for j in range(columns)] for i in range(rows)])


def random_unitary(rng, dim):
    return np.linalg.qr(normal(rng, (dim, dim), complex))[0]


def random_povm(rng, dim, outcomes, rank):
    isometry = np.linalg.qr(normal(rng, (outcomes * rank, dim), complex))[0]
    factors = isometry.reshape(outcomes, rank, dim)
    return factors.conj().swapaxes(1, 2) @ factors


def _unitary(entry, dim):
    if not isinstance(entry, str):
        return entry
    if entry == "Z":
        return np.eye(dim)
    return np.linalg.eigh(-PAULIS["IXY".index(entry)])[1].conj().T


def probabilities(rho, dims, sites=None, basis=None, povm=None, given=None):
    """The table of the outcomes' probabilities, and the probability of the condition."""
    given, n = given or {}, len(dims)
    table = rho.reshape(*dims, *dims) / np.trace(rho)
    for site, dim in enumerate(dims):
        effects = np.array([np.diag(row) for row in np.eye(dim)])
        if povm is not None and povm[site] is not None:
            effects = povm[site]
        if basis is not None:
            u = _unitary(basis[site], dim)
            effects = u.conj().T @ effects @ u
        table = np.tensordot(table, effects, ([0, n - site], [2, 1]))
    table = table.real[tuple(given.get(site, slice(None)) for site in range(n))]
    free = [site for site in range(n) if site not in given]
    kept = free if sites is None else sites
    table = np.einsum(table, free, list(kept))
    return table / table.sum(), table.sum()


def pauli_probabilities(vector):
    vector = np.asarray(vector, complex) / np.linalg.norm(vector)
    n = len(vector).bit_length() - 1
    strings = (functools.reduce(np.kron, s) for s in itertools.product(PAULIS, repeat=n))
    return (
        np.array([np.vdot(vector, s @ vector).real ** 2 for s in strings]).reshape([4] * n) / 2**n
    )


def born(state):
    """The table of probabilities of a pure state."""
    weights = abs(np.asarray(state.to_dense(), complex)) ** 2
    return (weights / weights.sum()).reshape(state.dims)


def lookup(table, outcomes):
    return table[tuple(np.moveaxis(np.asarray(outcomes), -1, 0))]


def all_outcomes(dims):
    return np.array(list(np.ndindex(*dims)))


def assert_distinct(outcomes):
    assert len(np.unique(np.asarray(outcomes), axis=0)) == len(outcomes)


def assert_law(table, outcomes, counts=1):
    """A chi-squared test that a right sampler fails once in ten million."""
    seen = np.zeros(table.shape)
    np.add.at(seen, tuple(np.asarray(outcomes).T), counts)
    assert not seen[table == 0].any()
    expected = table / table.sum() * seen.sum()
    common = expected >= 10
    observed = [*seen[common], seen[~common].sum()]
    predicted = [*expected[common], expected[~common].sum()]
    score = sum((o - e) ** 2 / max(e, 5) for o, e in zip(observed, predicted, strict=True))
    assert common.sum() > 1
    assert stats.chi2.sf(score, common.sum()) > 1e-7


def ising_ground_state(sites, field, ring=False):
    """The ground state of -sum ZZ - field * sum X, by exact diagonalisation."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    index = np.arange(2**sites)
    spins = 1 - 2 * (index[:, None] >> np.arange(sites) & 1)
    bonds = (spins * np.roll(spins, 1, axis=1))[:, (0 if ring else 1) :].sum(axis=1)

    def apply(v):
        return -bonds * v - field * sum(v[index ^ 1 << k] for k in range(sites))

    operator = LinearOperator((2**sites,) * 2, apply, dtype=float)
    vector = abs(eigsh(operator, 1, which="SA", v0=np.ones(2**sites))[1][:, 0])
    return (vector + vector[::-1]) / np.linalg.norm(vector + vector[::-1])


def random_tree(rng, mixed=False):
    """Any tree: tensors with no site or with several, any degree, and legs in any order."""
    count, sites = rng.integers(1, 7), rng.integers(1, 7)
    legs = [[] for _ in range(count)]
    for tensor in range(1, count):
        legs[tensor].append(f"b{tensor}")
        legs[rng.integers(tensor)].append(f"b{tensor}")
    for leg in [*range(sites), *["q"] * mixed]:
        legs[rng.integers(count)].append(leg)
    sizes = {leg: rng.integers(2, 4) for own in legs for leg in own}
    legs = [[own[k] for k in rng.permutation(len(own))] for own in legs]
    tensors = [normal(rng, [sizes[leg] for leg in own], complex) for own in legs]
    return tensors, legs, contract(tensors, legs, sites)
