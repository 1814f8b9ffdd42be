"""Qiskit's circuits, simulated by Aer, and its other objects that hold a state.

A circuit passes through `unroll` (plain instructions), `program` (unitary gates on wires, and the
wire that each bit reads) and `simulator` (a chain of tensors). From that chain `states` makes the
state of the qubits, and `bits` a state with a site for each classical bit.
"""

from jopes.io.circuits.states import convert, simulate

__all__ = ["convert", "simulate"]
