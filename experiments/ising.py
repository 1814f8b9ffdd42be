"""States of the open Ising chain H = -Σ ZZ - g Σ X, solved by TeNPy and qtealeaves, and cached."""

import copy
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jopes
from jopes.states.base import State

CACHE = Path(__file__).parent / "cache"


def _path(name: str, *parameters: float) -> Path:
    CACHE.mkdir(exist_ok=True)
    return CACHE / "-".join([name, *(f"{x:g}".replace(".", "_") for x in parameters)])


def _cached(solve: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the jopes form of what `solve` returns, so that later runs need not import a solver."""

    @functools.wraps(solve)
    def load(*parameters: float) -> State:
        path = _path(solve.__name__, *parameters).with_suffix(".npz")
        if not path.exists():
            jopes.save(path, jopes.as_state(solve(*parameters)))
        return jopes.load(path)

    return load


def _simulate(sites: int, g: float, network: Any, limits: Any) -> Any:
    import qtealeaves as qtl

    model = qtl.modeling.QuantumModel(1, "L")
    model += qtl.modeling.LocalTerm("sx", strength="g", prefactor=-1)
    model += qtl.modeling.TwoBodyTerm1D(["sz", "sz"], 1, prefactor=-1, has_obc=True)
    with tempfile.TemporaryDirectory() as folder:
        observables = qtl.observables.TNObservables()
        observables += qtl.observables.State2File(f"{folder}/state", "U")
        np.random.seed(0)
        qtl.QuantumGreenTeaSimulation(
            model,
            qtl.operators.TNSpin12Operators(),
            limits,
            observables,
            folder_name_output=f"{folder}/output",
            tn_type=network,
            store_checkpoints=False,
        ).run({"L": sites, "g": g})
        return network.read(f"{folder}/state.pkl{network.extension}", qtl.tensors.TensorBackend())


def solve_tree(sites: int, g: float, bond: int) -> Any:
    """The ground state as qtealeaves' own TTN."""
    from qtealeaves.convergence_parameters import TNConvergenceParameters
    from qtealeaves.emulator import TTN

    limits = TNConvergenceParameters(max_bond_dimension=bond, max_iter=4, data_type="D")
    psi = _simulate(sites, g, TTN, limits)
    psi.convergence_parameters = limits
    return psi


@functools.cache
def solve_thermal_chain(sites: int, g: float, temperature: float) -> Any:
    """The thermal state as qtealeaves' own LPTN."""
    from qtealeaves.convergence_parameters import TNConvergenceParametersFiniteT
    from qtealeaves.emulator import LPTN

    # At most 40 steps: large ones are safe where the state has all but reached the ground state.
    step = max(0.1, 1 / (80 * temperature))
    cooling = TNConvergenceParametersFiniteT(
        [temperature],
        statics_method=3,
        dt_max=step,
        max_bond_dimension=16,
        measure_obs_every_n_iter=10,
    )
    return _simulate(sites, g, LPTN, cooling)


def solve_thermal_tree(sites: int, g: float, temperature: float, bond: int) -> Any:
    """The TTO that qtealeaves makes of its LPTN, with a purification leg as wide as can be."""
    from qtealeaves.convergence_parameters import TNConvergenceParameters
    from qtealeaves.emulator import TTO

    limits = TNConvergenceParameters(max_bond_dimension=bond, max_kraus_dimension=bond**2)
    psi = copy.deepcopy(solve_thermal_chain(sites, g, temperature))
    psi.convergence_parameters = limits
    psi.iso_towards(0)
    psi.normalize()
    return TTO.from_lptn(psi)[0]


def peer_tree(sites: int, g: float, bond: int) -> Any:
    """`solve_tree`, cached in qtealeaves' own format."""
    from qtealeaves.convergence_parameters import TNConvergenceParameters
    from qtealeaves.emulator import TTN
    from qtealeaves.tensors import TensorBackend

    path = _path("tree", sites, g, bond).with_suffix(".pklttn")
    if not path.exists():
        solve_tree(sites, g, bond).save_pickle(str(path))
    psi = TTN.read(str(path), TensorBackend(dtype=np.float64))
    psi.convergence_parameters = TNConvergenceParameters(max_bond_dimension=bond)
    return psi


@_cached
def tree(sites: int, g: float, bond: int) -> Any:
    """The ground state as a TTN."""
    return peer_tree(sites, g, bond)


@_cached
def thermal_chain(sites: int, g: float, temperature: float) -> Any:
    return solve_thermal_chain(sites, g, temperature)


@_cached
def thermal_tree(sites: int, g: float, temperature: float, bond: int) -> Any:
    return solve_thermal_tree(sites, g, temperature, bond)


@_cached
def chain(sites: int, g: float, bond: int) -> Any:
    """The ground state as an MPS. It starts from all spins up, where a long ordered chain stays."""
    from tenpy.algorithms import dmrg
    from tenpy.models.spins import SpinChain
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite

    class Ising(SpinChain):
        def init_sites(self, _: Any) -> SpinHalfSite:
            return SpinHalfSite(conserve=None)

    # The spin operators are half the Pauli matrices.
    model = Ising({"L": sites, "Jx": 0, "Jy": 0, "Jz": -4, "hx": 2 * g, "bc_MPS": "finite"})
    psi = MPS.from_lat_product_state(model.lat, [["up"]])
    dmrg.run(psi, model, {"trunc_params": {"chi_max": bond, "svd_min": 1e-10}, "max_sweeps": 10})
    return psi


@_cached
def even_chain(sites: int, g: float, bond: int) -> Any:
    """The ground state of even parity, which holds both ordered sectors."""
    from tenpy.algorithms import dmrg
    from tenpy.models.tf_ising import TFIChain
    from tenpy.networks.mps import MPS

    # TeNPy conserves the parity with X and Z exchanged.
    model = TFIChain({"L": sites, "J": 1, "g": g, "bc_MPS": "finite", "conserve": "parity"})
    psi = MPS.from_lat_product_state(model.lat, [["up"]])
    dmrg.run(psi, model, {"trunc_params": {"chi_max": bond, "svd_min": 1e-10}, "max_sweeps": 10})
    hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    return jopes.MPS([hadamard @ np.asarray(tensor) for tensor in jopes.as_state(psi).tensors])
