"""Ground states with wide bonds, from TeNPy's DMRG with conserved charges, and cached."""

from typing import Any

from experiments.ising import _cached


def _solve(model: Any, pattern: list[list[str]], bond: int) -> Any:
    from tenpy.algorithms import dmrg
    from tenpy.networks.mps import MPS

    psi = MPS.from_lat_product_state(model.lat, pattern)
    truncation = {"chi_max": bond, "svd_min": 1e-14}
    dmrg.run(psi, model, {"trunc_params": truncation, "mixer": True, "max_sweeps": 6})
    return psi


@_cached
def heisenberg(sites: int, bond: int) -> Any:
    """The open antiferromagnetic chain of spins 1/2."""
    from tenpy.models.xxz_chain import XXZChain

    model = XXZChain({"L": sites, "Jxx": 1, "Jz": 1, "hz": 0, "bc_MPS": "finite"})
    return _solve(model, [["up"], ["down"]], bond)


@_cached
def hubbard(sites: int, bond: int) -> Any:
    """The open Fermi-Hubbard chain at U = 4 and half filling."""
    from tenpy.models.hubbard import FermiHubbardChain

    model = FermiHubbardChain({"L": sites, "t": 1, "U": 4, "bc_MPS": "finite"})
    return _solve(model, [["up"], ["down"]], bond)
