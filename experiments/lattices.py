"""Ground states on open square lattices, from quimb's simple update, and cached."""

import pickle
from typing import Any

from experiments.ising import _cached, _path

# The time steps, and how many sweeps each gets.
_SCHEDULE = (0.3, 30), (0.1, 20), (0.03, 10)


def _evolved(name: str, size: int, bond: int, term: Any, **field: float) -> Any:
    import quimb.tensor as qtn

    path = _path(name, size, bond, *field.values()).with_suffix(".pkl")
    if not path.exists():
        start = qtn.PEPS.rand(size, size, bond, seed=0)
        update = qtn.SimpleUpdate(
            start,
            term(size, size, **field),
            D=bond,
            ordering="sort",
            compute_energy_final=False,
            progbar=False,
        )
        for step, sweeps in _SCHEDULE:
            update.evolve(sweeps, tau=step)
        path.write_bytes(pickle.dumps(update.state))
    return pickle.loads(path.read_bytes())


def peer_heisenberg(size: int, bond: int) -> Any:
    """The antiferromagnet H = Σ S·S, as quimb's own PEPS."""
    import quimb.tensor as qtn

    return _evolved("heisenberg_lattice", size, bond, qtn.ham_2d_heis)


def peer_ising(size: int, bond: int, g: float) -> Any:
    """H = -Σ ZZ - g Σ X, as quimb's own PEPS."""
    import quimb.tensor as qtn

    def hamiltonian(rows: int, columns: int, g: float) -> Any:
        # quimb's spin operators are half the Pauli matrices.
        return qtn.ham_2d_ising(rows, columns, j=-4, bx=2 * g)

    return _evolved("ising_lattice", size, bond, hamiltonian, g=g)


@_cached
def heisenberg_lattice(size: int, bond: int) -> Any:
    return peer_heisenberg(size, bond)


@_cached
def ising_lattice(size: int, bond: int, g: float) -> Any:
    return peer_ising(size, bond, g)
