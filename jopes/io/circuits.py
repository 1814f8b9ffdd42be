"""Qiskit's circuits, simulated by Aer, and its other objects that hold a state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jopes.io import aer
from jopes.io.extras import require
from jopes.io.network import OPERATOR, class_names
from jopes.states.base import State, warn
from jopes.states.chain import MPS
from jopes.states.dense import Dense

DEFAULT_BOND = 256
_PURPOSE = "simulating a circuit"
_BASIS = [
    *("u", "p", "rx", "ry", "rz", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx"),
    *("cx", "cy", "cz", "cp", "swap", "ecr", "rxx", "ryy", "rzz", "unitary"),
]


def _expanded(circuit: Any, wires: Sequence[int]) -> Iterator[tuple[Any, list[int]]]:
    """Each operation and its wires, with composite ones opened.

    They may hide a measurement, or bear the name of a standard gate, which Aer goes by.
    """
    library = require("qiskit.circuit.library", _PURPOSE)
    if circuit.global_phase:
        yield library.GlobalPhaseGate(circuit.global_phase), []
    wire = dict(zip(circuit.qubits, wires, strict=True))
    for item in circuit.data:
        operation, on = item.operation, [wire[qubit] for qubit in item.qubits]
        whole = item.is_standard_gate() or isinstance(operation, library.UnitaryGate)
        if not whole and getattr(operation, "definition", None) is not None:
            yield from _expanded(operation.definition, on)
        else:
            yield operation, on


def _gates(circuit: Any, wires: Sequence[int]) -> list[tuple[Any, list[int]]]:
    """The gates of a circuit whose other operations leave its final state as it is."""
    gates = []
    touched: set[int] = set()
    measured: set[int] = set()
    for operation, on in _expanded(circuit, wires):
        name, classes = operation.name, class_names(operation, "qiskit")
        if "ControlFlowOp" in classes:
            raise ValueError(
                f"the circuit has classical control ({name}), as after a mid-circuit measurement, "
                "so it has no single final state"
            )
        if "Measure" in classes:
            measured.update(on)
        elif classes & {"Barrier", "Delay"} or "SaveData" in class_names(operation, "qiskit_aer"):
            continue
        elif both := measured.intersection(on):
            raise ValueError(
                f"the circuit has a mid-circuit measurement: {name} acts on qubit "
                f"{wires.index(min(both))} after it is measured, so there is no single final state"
            )
        elif "Gate" in classes or "Instruction" not in classes:
            touched.update(on)
            gates.append((operation, on))
        elif "Reset" not in classes or touched.intersection(on):
            raise ValueError(
                f"the circuit has a mid-circuit {name}, which is not a unitary gate, so it has no "
                "single final state"
            )
    return gates


def _in_logical_order(circuit: Any) -> tuple[Any, int]:
    """The circuit in Aer's gates, and the number of logical qubits, which come first."""
    qiskit = require("qiskit", _PURPOSE)
    if circuit.num_parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters[:5])
        raise ValueError(f"the circuit has unbound parameters ({names}); call assign_parameters")
    everything = range(circuit.num_qubits)
    ends = circuit.layout.final_index_layout() if circuit.layout else list(everything)
    if not ends:
        raise ValueError("the circuit has no qubits")
    wires = np.argsort([*ends, *sorted(set(everything) - set(ends))]).tolist()
    gates = _gates(circuit, wires)
    # A device's idle qubits are left out.
    used = sorted({*range(len(ends)), *(wire for _, on in gates for wire in on)})
    place = {wire: index for index, wire in enumerate(used)}
    plain = qiskit.QuantumCircuit(len(used))
    for gate, on in gates:
        plain.append(gate, [place[wire] for wire in on], copy=False)
    target = qiskit.transpiler.Target.from_configuration(
        _BASIS, custom_name_mapping={"unitary": qiskit.circuit.library.UnitaryGate}
    )
    try:
        # Higher levels would drop swaps and relabel the qubits.
        return qiskit.transpile(plain, target=target, optimization_level=0), len(ends)
    except qiskit.QiskitError as error:
        raise ValueError(f"the circuit has a gate that Aer cannot simulate: {error}") from None


def _run(circuit: Any, max_bond: int) -> Any:
    simulator = require("qiskit_aer", _PURPOSE).AerSimulator(
        method="matrix_product_state",
        matrix_product_state_max_bond_dimension=min(max_bond, 2**31),
        enable_truncation=False,
    )
    saving = circuit.copy()
    saving.save_matrix_product_state()
    result = simulator.run(saving, shots=1).result()
    if not result.success:
        raise ValueError(f"Aer could not simulate the circuit: {result.status}")
    return result.data(0)["matrix_product_state"]


def _weights(saved: Any) -> np.ndarray:
    """The probabilities of 0 and 1 on each qubit, if the state is still in canonical form."""
    lefts = [np.ones(1), *saved[1]]
    pairs = zip(lefts, aer.tensors(saved), strict=True)
    return np.array([left**2 @ (abs(tensor) ** 2).sum(axis=2) for left, tensor in pairs])


def _is_truncated(circuit: Any, saved: Any, max_bond: int) -> bool:
    """Aer does not tell, and a bond that was cut on the way may be narrow again at the end."""
    if max_bond >= 2 ** (circuit.num_qubits // 2):
        return False
    full = max(map(len, saved[1])) == max_bond
    if full and abs(_weights(saved).sum(axis=1) - 1).max() > 1e-6:
        return True
    # If the limit is never reached, a higher one repeats the very same arithmetic.
    wider = aer.tensors(_run(circuit, max_bond + 1))
    return not all(map(np.array_equal, aer.tensors(saved), wider))


def simulate(circuit: Any, max_bond: int | None) -> MPS:
    limit = max_bond or DEFAULT_BOND
    plain, count = _in_logical_order(circuit)
    saved = _run(plain, limit)
    if _is_truncated(plain, saved, limit):
        warn(
            f"the bond limit max_bond={limit} truncated the circuit's state, so its probabilities "
            "are approximate; raise max_bond until they stop changing"
        )
    elif _weights(saved)[count:, 1].sum() > 1e-9:
        raise ValueError(
            "the transpiled circuit leaves an ancilla outside |0>, so its layout cannot be undone"
        )
    tensors = aer.tensors(saved)
    while len(tensors) > count:
        ancilla = tensors.pop()
        tensors[-1] = tensors[-1] @ ancilla[:, 0]
    return MPS(tensors)


def convert(obj: Any, max_bond: int | None) -> State:
    names = class_names(obj, "qiskit")
    if "QuantumCircuit" in names:
        return simulate(obj, max_bond)
    if "Result" in names:
        if len(obj.results) != 1:
            raise ValueError(f"the result has {len(obj.results)} runs; pass result.data(index)")
        return aer.from_data(obj.data(0))
    if names & {"Statevector", "DensityMatrix"}:
        # Qiskit's qubit 0 is the least significant.
        return Dense(obj.reverse_qargs().data, obj.dims())
    if "BaseOperator" in names:
        raise ValueError(OPERATOR)
    raise TypeError(f"Qiskit's {type(obj).__name__} is not a circuit or a state")
