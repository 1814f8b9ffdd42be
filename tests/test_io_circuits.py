import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import QFTGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import DensityMatrix, Statevector, random_clifford, random_unitary
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

import jopes

HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'


def assert_same(state, circuit):
    expected = Statevector(circuit).reverse_qargs().data
    np.testing.assert_allclose(state.to_dense(), expected, atol=1e-7)


def saved_by_aer(circuit, **options):
    circuit = transpile(circuit, basis_gates=["u", "cx"], optimization_level=0)
    circuit.save_matrix_product_state()
    circuit.save_amplitudes(range(2**circuit.num_qubits))
    return AerSimulator(method="matrix_product_state", **options).run(circuit, shots=1).result()


@pytest.mark.parametrize("seed", range(5))
def test_random_circuits_keep_their_amplitudes(seed):
    circuit = random_circuit(6, 6, max_operands=4, seed=seed)
    measured = circuit.measure_all(inplace=False)
    before = measured.copy()
    assert_same(jopes.as_state(measured), circuit)
    assert measured == before


def test_composite_gates_and_preparations():
    misnamed = QuantumCircuit(1, name="x", global_phase=0.3)
    misnamed.ry(0.4, 0)
    circuit = QuantumCircuit(5)
    circuit.reset(4)
    circuit.initialize([0.6, 0, 0, 0.8j], [3, 1])
    circuit.append(misnamed.to_gate(), [0])
    circuit.unitary(random_unitary(8, seed=1), [4, 0, 2])
    circuit.unitary(random_unitary(4, seed=2), [3, 0])
    circuit.append(QFTGate(3), [2, 4, 1])
    circuit.append(random_clifford(2, seed=3).to_instruction(), [1, 2])
    circuit.mcx([0, 1, 4], 2, ctrl_state="010")
    assert_same(jopes.as_state(circuit), circuit)


@pytest.mark.parametrize(
    "options", [{}, {"coupling_map": CouplingMap.from_line(9), "initial_layout": [6, 0, 3, 1, 4]}]
)
def test_a_transpilers_layout_is_undone(options):
    circuit = random_circuit(5, 4, max_operands=2, seed=7)
    circuit.swap(0, 3)
    circuit.swap(3, 4)
    routed = transpile(circuit, basis_gates=["u", "cx"], seed_transpiler=0, **options)
    assert routed.layout.final_index_layout() != list(range(5))
    assert_same(jopes.as_state(routed), circuit)


def test_an_ancilla_that_is_left_excited_is_refused():
    routed = transpile(
        QuantumCircuit(2), coupling_map=CouplingMap.from_line(3), initial_layout=[0, 1]
    )
    routed.h(2)
    with pytest.raises(ValueError, match="ancilla"):
        jopes.as_state(routed)


def test_more_than_64_qubits():
    circuit = QuantumCircuit(70)
    circuit.ry(1.0, 0)
    circuit.cx(range(68), range(1, 69))
    state = jopes.as_state(circuit, max_bond=2)
    outcomes = np.array([[0] * 70, [1] * 69 + [0]])
    expected = [np.cos(0.5) ** 2, np.sin(0.5) ** 2]
    np.testing.assert_allclose(np.exp(jopes.log_prob(state, outcomes)), expected)


def test_aers_truncated_state_in_each_wrapping():
    circuit = QuantumCircuit(6)
    for layer in range(8):
        for qubit in range(layer % 2, 5, 2):
            circuit.unitary(random_unitary(4, seed=6 * layer + qubit), [qubit, qubit + 1])
    result = saved_by_aer(circuit, matrix_product_state_max_bond_dimension=3)
    expected = np.reshape(result.data(0)["amplitudes"], [2] * 6).T.ravel()
    assert abs(np.linalg.norm(expected) - 1) > 1e-4
    for obj in [result, result.data(0), result.data(0)["matrix_product_state"]]:
        np.testing.assert_allclose(jopes.as_state(obj).to_dense(), expected, atol=1e-10)


@pytest.mark.parametrize("undone", [False, True])
def test_truncation_warns_even_if_the_bonds_end_narrow(undone):
    circuit = QuantumCircuit(4)
    circuit.ry(1.0, [0, 1])
    circuit.cx(1, 2)
    circuit.swap(2, 3)
    circuit.swap(0, 1)
    circuit.cx(1, 2)
    if undone:
        circuit.compose(circuit.inverse(), inplace=True)
    with pytest.warns(UserWarning, match="max_bond=3 truncated"):
        jopes.as_state(circuit, max_bond=3)


def test_qiskits_dense_states_get_qubit_0_first():
    circuit = random_circuit(3, 3, seed=2)
    assert_same(jopes.as_state(Statevector(circuit)), circuit)
    vector = np.asarray(jopes.as_state(circuit).to_dense())
    rho = jopes.as_state(DensityMatrix(circuit)).to_dense()
    np.testing.assert_allclose(rho, np.outer(vector, vector.conj()), atol=1e-10)


def test_unbound_parameters_are_named():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("theta"), 0)
    with pytest.raises(ValueError, match="unbound.*theta"):
        jopes.as_state(circuit)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_qasm_files(tmp_path, encoding):
    circuit = random_circuit(4, 5, seed=3)
    text = "// a title\n" + qasm2.dumps(circuit.measure_all(inplace=False))
    (tmp_path / "circuit").write_text(text, encoding, newline="\r\n")
    overlap = np.vdot(
        jopes.load(tmp_path / "circuit").to_dense(), jopes.as_state(circuit).to_dense()
    )
    assert abs(overlap) == pytest.approx(1)


def test_a_files_own_gate_wins_over_qiskits_of_that_name(tmp_path):
    (tmp_path / "a.qasm").write_text(HEAD + "gate swap a,b { x b; }\nqreg q[2];\nswap q[0],q[1];")
    np.testing.assert_allclose(abs(jopes.load(tmp_path / "a.qasm").to_dense()), [0, 1, 0, 0])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("qreg q[2]; creg c[2]; h q; measure q -> c; x q[1];", "mid-circuit measurement.*qubit 1"),
        ("qreg q[2]; creg c[1]; measure q[0] -> c[0]; if (c==1) x q[1];", "classical control"),
        ("qreg q[2]; h q[0]; cx q[0],q[1]; reset q[0];", "mid-circuit reset"),
        ("opaque magic a; qreg q[1]; magic q[0];", "cannot simulate"),
        ("qreg q[2];\ncx q[0],", "not valid OpenQASM 2: line 4"),
        ("qreg q[4000000000];", "over the limit"),
        ("", "no qubits"),
    ],
)
def test_circuits_without_one_final_state_are_refused(tmp_path, body, words):
    (tmp_path / "a.qasm").write_text(HEAD + body)
    with pytest.raises(ValueError, match=words):
        jopes.load(tmp_path / "a.qasm")


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_aer", None)
    with pytest.raises(ImportError, match="pip install qiskit qiskit-aer"):
        jopes.as_state(QuantumCircuit(1))
