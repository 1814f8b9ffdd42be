"""Every format from standard input and from pipes, and circuits as circuits."""

import io
import os
import sys
import threading

import numpy as np
import pytest
import scipy.io
from qiskit import QuantumCircuit, qasm2, qpy

import jopes
from jopes.io.files import load_circuit
from tests.support.itensor import write as write_itensor

VECTOR = np.array([0.0, 0, 1, 0])
TENSORS = [np.array([[[0.0], [1]]]), np.array([[[1.0], [0]]])]


def circuit():
    flip = QuantumCircuit(2, 2)
    flip.x(0)
    flip.measure([0, 1], [0, 1])
    return flip


WRITERS = {
    "text": lambda file: np.savetxt(file, VECTOR),
    "npy": lambda file: np.save(file, VECTOR),
    "npz": lambda file: np.savez(file, *TENSORS),
    "mat": lambda file: scipy.io.savemat(file, {"psi": VECTOR}),
    "native": lambda file: jopes.save(file.name, jopes.MPS(TENSORS)),
    "hdf5": lambda file: write_itensor(file.name, TENSORS),
    "qasm": lambda file: file.write(qasm2.dumps(circuit()).encode()),
    "qpy": lambda file: qpy.dump(circuit(), file),
}


@pytest.fixture
def content(tmp_path):
    def written(kind):
        with open(tmp_path / kind, "wb") as file:
            WRITERS[kind](file)
        return (tmp_path / kind).read_bytes()

    return written


@pytest.fixture
def stdin(monkeypatch):
    return lambda data: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize("kind", WRITERS)
def test_standard_input(content, stdin, kind):
    stdin(content(kind))
    np.testing.assert_allclose(jopes.load("-").to_dense(), VECTOR, atol=1e-12)


@pytest.mark.parametrize("kind", ["text", "npz", "hdf5"])
def test_a_named_pipe(content, tmp_path, kind):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[content(kind)], daemon=True)
    writer.start()
    np.testing.assert_array_equal(jopes.load(pipe).to_dense(), VECTOR)
    writer.join()


def test_errors_name_standard_input(stdin, monkeypatch):
    stdin(b"")
    with pytest.raises(ValueError, match="standard input: the file is empty"):
        jopes.load("-")
    stdin(b"0.5\n" * 2**12)
    monkeypatch.setattr("jopes._checks.memory_bytes", lambda: 8000)
    with pytest.raises(ValueError, match="standard input: .*memory"):
        jopes.load("-")


@pytest.mark.parametrize("kind", ["qasm", "qpy"])
def test_a_circuit_keeps_its_measurements(content, stdin, kind):
    stdin(content(kind))
    assert load_circuit("-") == circuit()


@pytest.mark.parametrize("kind", ["text", "native"])
def test_a_state_is_no_circuit(content, stdin, kind):
    stdin(content(kind))
    with pytest.raises(ValueError, match="not a circuit"):
        load_circuit("-")


def test_a_title_is_not_taken_for_a_signature(stdin):
    for title in (b"QISKIT run", b"MATLAB 5.0 output"):
        stdin(title + b"\n0.6\n0.8\n")
        np.testing.assert_array_equal(jopes.load("-").to_dense(), [0.6, 0.8])
