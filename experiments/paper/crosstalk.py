"""A GHZ state of 64 qubits with crosstalk errors, as a tree.

The paper's Rydberg state is not available, so this is a model of our own: a ladder of CNOTs, where
each control also turns the two qubits beside the pair about X, by a small angle.
"""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jopes
from experiments import standard
from experiments.paper import costs, figures

ANGLE = 0.05
_EPSILON = 0.002
_BATCH = {"OPES": 25, "standard": 250}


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
    tree, key = state(sites), jax.random.key(0)
    fixed = costs.fixed_draws(tree, counts)
    for _ in range(2):  # the first compiles
        result = jopes.explore(tree, key, epsilon=_EPSILON, batch_size=_BATCH["OPES"])
    size = counts[0] if quick else _BATCH["standard"]
    shots, seconds, unexplored = np.array(
        standard.cover(standard.sampler(tree, size), key, _EPSILON)
    ).T
    history = result.history
    curves = {
        "OPES": (history.draws, history.contractions, history.seconds, history.coverage),
        "standard": (shots, shots * sites, seconds, 1 - unexplored),
    }
    columns = ("draws", "contractions", "seconds", "coverage")
    return {
        "state": repr(tree),
        "weight of the two GHZ outcomes": float(result.probs[:2].sum()),
        "counts": counts,
        "costs": fixed,
        "curves": {
            name: {column: x.tolist() for column, x in zip(columns, curve, strict=True)}
            for name, curve in curves.items()
        },
    }


def draw(numbers: dict[str, Any]) -> Figure:
    figure, rows = figures.panels(2, 2)
    for (left, right), measure in zip(rows, figures.SPEED_UPS, strict=True):
        figures.both(left, numbers["counts"], numbers["costs"], measure)
        left.set_xlabel("samples")
        for name, curve in numbers["curves"].items():
            right.semilogx(curve[measure], curve["coverage"], ".-", color=figures.COLOURS[name])
        right.axhline(1 - _EPSILON, color="grey", linewidth=0.5)
        right.set(xlabel=measure, ylabel="coverage")
    figures.legends(rows[0, 0])
    return figure
