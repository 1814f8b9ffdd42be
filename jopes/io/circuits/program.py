"""A circuit as unitary gates on wires, with all its measurements put off to the end.

Wire i begins as qubit i. Two things add wires. A reset moves its qubit to a fresh wire, and leaves
the old one behind. A gate on a measured qubit first copies the qubit's value to a fresh wire, which
has the same effect on all later probabilities as the collapse.
"""

from typing import Any, NamedTuple

from jopes._arrays import class_names
from jopes.io.circuits.unroll import PURPOSE, Step, Unroller
from jopes.io.extras import require
from jopes.states.base import warn

_SETTERS = ("set_statevector", "set_matrix_product_state")


class Gate(NamedTuple):
    operation: Any
    wires: list[int]


class Program:
    """The gates of a circuit, and the wire on which each of its qubits and bits ends up."""

    def __init__(self, circuit: Any):
        if not circuit.num_qubits:
            raise ValueError("the circuit has no qubits")
        if circuit.num_parameters:
            names = ", ".join(parameter.name for parameter in circuit.parameters[:5])
            raise ValueError(
                f"the circuit has unbound parameters ({names}); call assign_parameters"
            )
        self.gates: list[Gate] = []
        self.phase = 0.0
        # Aer's instruction that sets the first state, if that is not all zeros.
        self.start: Gate | None = None
        self.wire_of_qubit = list(range(circuit.num_qubits))
        self.qubit_of_wire = list(range(circuit.num_qubits))
        # The wire that holds each written bit at the end.
        self.wire_of_bit: dict[int, int] = {}
        # The wires that may have left |0>.
        self.touched: set[int] = set()
        self.reset_wires: list[int] = []
        # Words for the first operation that disturbs a measured qubit.
        self.disturbance: str | None = None
        self._measured: set[int] = set()
        self._library = require("qiskit.circuit.library", PURPOSE)

        unroller = Unroller()
        for step in unroller.steps(circuit):
            self._add(step)
        if unroller.approximations:
            warn(
                "a PauliEvolutionGate whose terms do not commute was approximated by "
                f"{' or '.join(sorted(unroller.approximations))}, as Qiskit's transpiler does; "
                "give it synthesis=MatrixExponential() for the exact evolution, or transpile the "
                "circuit first to accept the steps"
            )

    def copy_of(self, wire: int) -> int:
        """A new wire that reads the same as `wire` does now."""
        copy = self._fresh_wire(self.qubit_of_wire[wire])
        self.gates.append(Gate(self._library.CXGate(), [wire, copy]))
        self.touched.update((wire, copy))
        return copy

    def _fresh_wire(self, qubit: int) -> int:
        self.qubit_of_wire.append(qubit)
        return len(self.qubit_of_wire) - 1

    def _add(self, step: Step) -> None:
        operation = step.operation
        name, classes = operation.name, class_names(operation, "qiskit")
        wires = [self.wire_of_qubit[qubit] for qubit in step.qubits]
        if classes & {"ControlFlowOp", "BreakLoopOp", "ContinueLoopOp"}:
            raise ValueError(
                f"the circuit has classical control ({name}), as after a mid-circuit measurement, "
                "so it has no single final state"
            )
        if "GlobalPhaseGate" in classes:
            self.phase += float(operation.params[0])
        # What is no instruction, such as a Clifford or an annotated gate, is unitary too.
        elif "Gate" in classes or "Instruction" not in classes:
            self._apply(Gate(operation, wires), step.qubits)
        elif "Measure" in classes:
            self.wire_of_bit[step.bits[0]] = wires[0]
            self._measured.add(wires[0])
        elif "Reset" in classes:
            self._reset(step.qubits[0])
        # Aer's instructions go by name, since they lose their classes in a QPY file.
        elif name in _SETTERS:
            self._set(Gate(operation, wires))
        elif not (classes & {"Barrier", "Delay"} or name.startswith("save_")):
            raise ValueError(
                f"the circuit has a mid-circuit {name}, which is not a unitary gate, so it has no "
                "single final state"
            )

    def _apply(self, gate: Gate, qubits: list[int]) -> None:
        if isinstance(gate.operation, self._library.SwapGate):
            # Routing may move a measured qubit, which does not disturb it.
            self._exchange_readings(*gate.wires)
        else:
            for qubit, wire in zip(qubits, gate.wires, strict=True):
                if wire in self._measured:
                    self._note_disturbance(gate.operation.name, qubit)
                    self._exchange_readings(wire, self.copy_of(wire))
        self.gates.append(gate)
        self.touched.update(gate.wires)

    def _exchange_readings(self, a: int, b: int) -> None:
        """Let the bits that read wire `a` read wire `b`, and the other way round."""
        if a in self._measured or b in self._measured:
            other = {a: b, b: a}
            self._measured = {other.get(wire, wire) for wire in self._measured}
            self.wire_of_bit = {bit: other.get(w, w) for bit, w in self.wire_of_bit.items()}

    def _note_disturbance(self, name: str, qubit: int) -> None:
        if self.disturbance is None:
            self.disturbance = f"{name} acts on qubit {qubit} after it is measured"

    def _reset(self, qubit: int) -> None:
        wire = self.wire_of_qubit[qubit]
        if wire not in self.touched:
            return
        if wire in self._measured:
            self._note_disturbance("reset", qubit)
        self.reset_wires.append(wire)
        self.wire_of_qubit[qubit] = self._fresh_wire(qubit)

    def _set(self, setter: Gate) -> None:
        if self.touched or self._measured:
            raise ValueError(f"{setter.operation.name} must come first in the circuit")
        self.start = setter
        self.touched.update(setter.wires)
