"""Qiskit's circuits, simulated by Aer, and its other objects that hold a state.

`formats` reads a circuit from a file, with the help of `qasm3`. It then passes through `program`
(unitary gates on wires, and the wire that each bit reads) and `simulator` (a chain of tensors).
From that chain `states` makes the state of the qubits, and `bits` the distribution of the bits.
"""
