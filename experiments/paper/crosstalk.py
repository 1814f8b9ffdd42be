"""A GHZ state of 64 qubits with crosstalk errors, as a tree.

The paper's Rydberg state is not available, so this is a model of our own: a ladder of CNOTs, where
each control also turns the two qubits beside the pair about X, by a small angle.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import figures
from experiments.paper import costs, curves

ANGLE = 0.05
_EPSILONS = (0.03, 0.02, 0.01, 0.005, 0.002)


def circuit(sites: int) -> Any:
    from qiskit import QuantumCircuit

    ladder = QuantumCircuit(sites)
    ladder.h(0)
    for control in range(sites - 1):
        ladder.cx(control, control + 1)
        for bystander in (control - 1, control + 2):
            if 0 <= bystander < sites:
                ladder.crx(ANGLE, control, bystander)
    return ladder


def state(sites: int) -> Any:
    """Aer runs the circuit, and qtealeaves turns the chain into a tree."""
    from qtealeaves.convergence_parameters import TNConvergenceParameters
    from qtealeaves.emulator import MPS, TTN

    tensors = [np.array(tensor) for tensor in jopes.as_state(circuit(sites)).tensors]
    chain = MPS.from_tensor_list(tensors, TNConvergenceParameters(max_bond_dimension=16))
    chain.iso_towards(0)
    return jopes.as_state(TTN.from_mps(chain))


def run(quick: bool) -> dict[str, Any]:
    sites, counts = (8, [25]) if quick else (64, [25, 250, 2500, 25_000])
    tree = state(sites)
    return {
        "state": repr(tree),
        "weight of the two GHZ outcomes": float(jopes.top_k(tree, 2).probs.sum()),
        "counts": counts,
        "samples": costs.fixed_draws(tree, counts, quick),
        "epsilons": _EPSILONS,
        "coverage": costs.coverage(tree, _EPSILONS, quick, limit=4),
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 2)
    for (left, right), measure in zip(rows, ("seconds", "contractions"), strict=True):
        curves.both(left, numbers["counts"], numbers["samples"], measure)
        left.set_xlabel("draws")
        curves.both(right, numbers["epsilons"], numbers["coverage"], measure)
        curves.towards_less_unexplored(right)
        right.set_xticks(numbers["epsilons"], map(str, numbers["epsilons"]))
        right.set_xticks([], minor=True)
    rows[0, 0].set_title("a fixed number of draws")
    rows[0, 1].set_title("a fixed coverage")
    figures.legends(rows[0, 0])
    return figure
