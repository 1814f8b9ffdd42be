"""The public `measure`, which takes a circuit as well as a state."""

from collections.abc import Iterable, Mapping
from typing import Any

from jopes.distributions.base import Distribution
from jopes.distributions.measure import measure as measure_state
from jopes.io import circuits
from jopes.io.network import class_names


def measure(
    state: Any,
    *,
    sites: Iterable[int] | None = None,
    basis: Any = None,
    povm: Any = None,
    given: Mapping[int, Any] | None = None,
    max_bond: int | None = None,
) -> Distribution:
    """The distribution of a local measurement, which every sampler takes in place of a state."""
    if "QuantumCircuit" in class_names(state, "qiskit"):
        circuit, state = state, circuits.simulate(state, max_bond)
        read = {
            circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
            for item in circuit.data
            if item.name == "measure"
        }
        if read and sites is None:
            sites = [read[bit] for bit in sorted(read)]
    return measure_state(state, sites=sites, basis=basis, povm=povm, given=given)
