"""Circuits in files: OpenQASM 2 and 3, and QPY."""

import io
import sys

import numpy as np
import pytest
import qiskit_aer  # noqa: F401 (gives circuits their set_ and save_ methods)
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit import qpy as qiskit_qpy
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Statevector

import jopes
from jopes.io.circuits.formats import is_qasm, read_qpy
from jopes.io.source import QPY_MAGIC

HEAD = 'OPENQASM 2.0;\ninclude "qelib1.inc";\n'
HEAD_3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\n'


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        # A name that says nothing, so that the content must decide.
        (tmp_path / "circuit.txt").write_text(text)
        return jopes.load(tmp_path / "circuit.txt")

    return load_text


def assert_same_ray(state, circuit):
    overlap = np.vdot(state.to_dense(), Statevector(circuit).reverse_qargs().data)
    assert abs(overlap) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("version", [qasm2, qasm3])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_qasm_files(tmp_path, version, encoding):
    circuit = random_circuit(4, 5, seed=3)
    text = "// a title\n" + version.dumps(circuit.measure_all(inplace=False))
    (tmp_path / "circuit").write_text(text, encoding, newline="\r\n")
    assert_same_ray(jopes.load(tmp_path / "circuit"), circuit)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        (HEAD + "gate swap a,b { x b; }\nqreg q[2];\nswap q[0],q[1];", "01"),
        (HEAD + "qreg p[1]; qreg swap[1]; creg u[1]; sx p; sx p;", "10"),
        ('include "qelib1.inc";\nqreg q[2]; rx(1/2*2*pi) q[1];', "01"),
        ("qreg q[2];\nU(pi,0,0) q[0];", "10"),
        ('// no version\ninclude "stdgates.inc";\nqubit[2] q;\nx q[1];', "01"),
        ("qubit a; qubit b; U(pi,0,0) a;", "10"),
        ("U(pi,0,0) $1;", "01"),
        (HEAD_3 + "x $2; cx $2, $0;", "101"),
        (HEAD_3 + "for int i in [0:2] { x $1; box { cx $1, $2; } }", "010"),
        (HEAD_3 + "qubit[4] q; x q[0]; for int i in [0:1] { cx q[i], q[i + 1]; }", "1110"),
        (HEAD_3 + "qubit[4] q; for uint i in [3:-2:0] x q[i];", "0101"),
        (HEAD_3 + "qubit[3] q; for int i in {0, 1} { for int j in [i:2] { x q[j]; } }", "100"),
        (HEAD_3 + "const int n = 3; qubit[n] q; x q[n - 1]; x q[(n + 1) % n];", "011"),
        (HEAD_3 + "const float one = 1; qubit q; for int i in [0:1] { rx(one / 2 * pi) q; }", "1"),
        (HEAD_3 + "qubit q; for int i in {1, 2, 2} { rx(pi / 2 ** i) q; }", "1"),
        (HEAD_3 + "qubit q; for int i in {1, 1} { rx(i / 2 * pi) q; }", "1"),
        (HEAD_3 + "qubit q; h q; for int i in {1, 1} { ctrl @ gphase(i / 2 * pi) q; } h q;", "1"),
        (HEAD_3 + "const int a = 0; gate g(b) a { rx(b) a; } qubit[2] q; g(pi) q[a];", "10"),
        (HEAD_3 + "qubit[4] q; x q[-2:-1]; x q[2:-2:0];", "1001"),
        (
            HEAD_3 + "gate f(b, a) q { rx(b) q; rz(a) q; } gate g(b, a) q { f(a, 2 * b) q; }"
            "qubit[2] q; g(1, pi) q[0]; ctrl @ inv @ g(2, pi) q[0], q[1];",
            "11",
        ),
        (HEAD_3 + "qubit[2] q; for int x in [1:1] { x q[x]; }", "01"),
        (HEAD_3 + "qubit[3] q; x q[0]; ctrl @ negctrl @ x q[0], q[1], q[2];", "101"),
    ],
)
def test_programs_with_one_outcome(load, text, outcome):
    expected = np.eye(2 ** len(outcome))[int(outcome, 2)]
    np.testing.assert_allclose(abs(load(text).to_dense()), expected, atol=1e-12)


@pytest.mark.parametrize("head", [HEAD, HEAD_3])
def test_arguments_bind_in_the_declared_order(load, head):
    names = ["theta", "phi", *(f"a{k}" for k in range(11))]
    angles = np.linspace(0.1, 2, len(names))
    body = " ".join(f"ry({name}) a; s a;" for name in names)
    call = f"g({', '.join(map(str, angles))}) q[0];"
    expected = QuantumCircuit(1)
    for angle in angles:
        expected.ry(angle, 0)
        expected.s(0)
    state = load(f"{head}gate g({', '.join(names)}) a {{ {body} }} qreg q[1]; {call}")
    assert_same_ray(state, expected)


@pytest.mark.parametrize("version", ["2.0", "3.0"])
def test_an_included_gate_wins_over_qiskits(load, tmp_path, version):
    (tmp_path / "outer.inc").write_text('// gates\ninclude "inner.inc";\n', "utf-16")
    (tmp_path / "inner.inc").write_text("gate sx a { // a full flip\n U(pi,0,0) a; }\n")
    state = load(f'OPENQASM {version};\ninclude "outer.inc";\nqreg q[1];\nsx q[0];')
    np.testing.assert_allclose(abs(state.to_dense()), [0, 1], atol=1e-12)


@pytest.mark.parametrize(
    "table",
    ["qubit;re;im\n0;1;0", "qubit state;re;im\n0;1;0", "# from\n# h $0; qreg q[1];\n1\n0"],
)
def test_tables_are_not_taken_for_programs(table):
    assert not is_qasm(table)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            HEAD + "qreg q[2]; creg c[2]; h q; measure q -> c; x q[1];",
            "mid-circuit measurement.*qubit 1",
        ),
        (
            HEAD + "qreg q[2]; creg c[1]; measure q[0] -> c[0]; if (c==1) x q[1];",
            "classical control",
        ),
        (HEAD + "qreg q[2]; h q[0]; cx q[0],q[1]; reset q[0];", "mid-circuit reset"),
        (HEAD + "opaque magic a; qreg q[1]; magic q[0];", "cannot simulate"),
        (HEAD + "qreg q[2];\ncx q[0],", "not valid OpenQASM 2: line 4"),
        (HEAD + "/* two\nlines */ qreg q[2];\ncx q[0],", "line 5"),
        (HEAD + "qreg q[4000000000];", "over the limit"),
        (HEAD + 'include "absent.inc";', "absent.inc is not in"),
        (HEAD + 'include "circuit.txt";', "circuit.txt includes itself"),
        (HEAD, "no qubits"),
        (HEAD_3 + "qubit[2] q\nh q;", "line 4: 'h' was not expected"),
        (HEAD_3 + "qubit q;\nhadamard q;", "line 4: gate 'hadamard' is not defined"),
        (HEAD_3 + "qubit q; bit c; c = measure q; while (c) { x q; }", "classical control"),
        (HEAD_3 + "input float angle_1; qubit q; rx(angle_1) q;", "unbound.*angle_1"),
        (HEAD_3 + "const int n = 2 ** 32; qubit[n] q;", "over the limit"),
        (HEAD_3 + "x $4000000000;", "over the limit"),
        (HEAD_3 + "qubit q; for int i in [0:9999] { for int j in [0:9999] { x q; } }", "over the"),
        (HEAD_3 + "qubit q; for float t in {0.5} { rx(t) q; }", "constant whole numbers"),
        (HEAD_3 + "const int n = 2.5; qubit[n] q;", "not a whole number"),
    ],
)
def test_bad_programs_are_refused(load, text, words):
    with pytest.raises(ValueError, match=words):
        load(text)


def test_a_missing_importer_gives_the_install_command(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_qasm3_import", None)
    with pytest.raises(ImportError, match="pip install qiskit-qasm3-import"):
        load(HEAD_3 + "qubit q;")


def qpy_bytes(circuits):
    file = io.BytesIO()
    qiskit_qpy.dump(circuits, file)
    return file.getvalue()


def test_qpy_keeps_aers_instructions():
    circuit = QuantumCircuit(2)
    circuit.set_statevector([0.6, 0.8j, 0, 0])
    circuit.save_statevector()
    data = qpy_bytes(circuit)
    assert data.startswith(QPY_MAGIC)
    state = jopes.as_state(read_qpy(io.BytesIO(data)))
    np.testing.assert_allclose(state.to_dense(), [0.6, 0, 0.8j, 0], atol=1e-12)


def test_qpy_with_several_circuits_or_cut_off_is_refused():
    circuit = random_circuit(2, 2, seed=0, measure=True)
    with pytest.raises(ValueError, match="holds 2 circuits"):
        read_qpy(io.BytesIO(qpy_bytes([circuit, circuit])))
    data = qpy_bytes(circuit)
    for size in range(len(QPY_MAGIC), len(data), 7):
        with pytest.raises(ValueError, match="not QPY that Qiskit can read"):
            read_qpy(io.BytesIO(data[:size]))
