"""Files in ITensor's layout, written here with h5py."""

import h5py
import numpy as np
import pytest

import jopes
from tests.support import operators
from tests.support.itensor import PRIME, write

RNG = np.random.default_rng(0)
SHAPES = [(1, 2, 3), (3, 3, 4), (4, 2, 1)]
TENSORS = [RNG.normal(size=shape) + 1j * RNG.normal(size=shape) for shape in SHAPES]


@pytest.mark.parametrize("sparse", [False, True])
def test_indices_are_matched_by_identity(tmp_path, sparse):
    tensors = [tensor.copy() for tensor in TENSORS]
    tensors[1][0, 1:, 1:] = 0
    state = jopes.load(write(tmp_path / "a.h5", tensors, sparse=sparse))
    np.testing.assert_allclose(state.to_dense(), jopes.MPS(tensors).to_dense())


def test_a_product_state_needs_no_links(tmp_path):
    state = jopes.load(write(tmp_path / "a.h5", [np.array([[[1.0], [k]]]) for k in (2, 3)]))
    np.testing.assert_allclose(state.to_dense(), [1, 3, 2, 6])


def test_one_of_several_states_is_chosen_by_group(tmp_path):
    write(tmp_path / "a.h5", TENSORS, "runs/first")
    path = write(tmp_path / "a.h5", [2 * tensor for tensor in TENSORS], "runs/second")
    with pytest.raises(ValueError, match="2 states .*/runs/first, /runs/second"):
        jopes.load(path)
    with pytest.raises(ValueError, match="no group 'third'"):
        jopes.load(path, group="third")
    state = jopes.load(path, group="runs/second")
    np.testing.assert_allclose(state.to_dense(), 8 * jopes.MPS(TENSORS).to_dense())


@pytest.mark.parametrize("name", ["state/X", "X"])  # PastaQ has used both places
def test_pastaqs_lpdo_is_a_purification(tmp_path, name):
    shapes = [(1, 2, 2, 3), (3, 2, 1, 2), (2, 2, 3, 1)]
    tensors = [RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in shapes]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("state").attrs["type"] = np.bytes_("LPDO{MPO}")
    state = jopes.load(write(tmp_path / "a.h5", tensors, name, kind="MPO"))
    x = np.einsum("aipb,bjqc,ckrd->ijkpqr", *tensors).reshape(8, -1)
    assert isinstance(state, jopes.LPTN)
    np.testing.assert_allclose(state.to_dense(), x @ x.conj().T)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_primed_index_of_an_mpo_is_the_ket(tmp_path, sparse):
    rho, inner = operators.noisy_circuit(4, 3, 0.1), (100 + PRIME, 100)
    path = write(tmp_path / "a.h5", operators.split(rho), "rho", "MPO", sparse, inner)
    np.testing.assert_allclose(jopes.load(path).to_dense(), rho, atol=1e-12)
    write(path, TENSORS)
    write(path, operators.ising_hamiltonian(3, 0), "H", "MPO", inner=inner)
    write(path, operators.split(rho), "unprimed", "MPO", inner=(100, 150))
    assert isinstance(jopes.load(path), jopes.MPS)
    assert isinstance(jopes.load(path, group="rho"), jopes.MPO)
    for group, words in [("H", "no state"), ("unprimed", "ket cannot be told")]:
        with pytest.raises(ValueError, match=words):
            jopes.load(path, group=group)


def test_what_else_could_be_the_state_is_named(tmp_path):
    path = write(tmp_path / "a.h5", TENSORS)
    mixed = [np.eye(tensor.shape[1])[None, :, :, None] for tensor in TENSORS]
    write(path, mixed, "rho", "MPO", inner=(100 + PRIME, 100))
    with h5py.File(path, "a") as file:
        file.create_group("tree").attrs["type"] = np.bytes_("TTN")
        file["later"] = h5py.ExternalLink("b.h5", "psi")
    with pytest.warns(UserWarning, match="/psi is read.*later .*b.h5.*/tree .*/rho .*group="):
        assert isinstance(jopes.load(path), jopes.MPS)
    assert isinstance(jopes.load(path, group="psi"), jopes.MPS)


def test_a_whole_file_of_another_layout_is_not_called_damaged(tmp_path):
    with h5py.File(path := write(tmp_path / "a.h5", TENSORS), "a") as file:
        file.move("psi/MPS[2]/storage", "psi/MPS[2]/elements")
    with pytest.raises(ValueError, match="opens, but jopes does not know its layout"):
        jopes.load(path)


def test_operators_and_rings_are_refused(tmp_path):
    with pytest.raises(ValueError, match="MPO"):
        jopes.load(write(tmp_path / "a.h5", TENSORS, kind="MPO"))
    with pytest.raises(ValueError, match="cyclic"):
        jopes.load(write(tmp_path / "b.h5", [np.ones((2, 2, 2))] * 3))


def test_damage_is_refused(tmp_path):
    path = write(tmp_path / "a.h5", TENSORS)
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut off"):
        jopes.load(tmp_path / "cut.h5")
    with h5py.File(path, "a") as file:
        file["psi/MPS[2]/inds/index_1/dim"][()] = 10**14
    with pytest.raises(ValueError, match="memory"):
        jopes.load(path)
    with h5py.File(path, "a") as file:
        del file["psi/MPS[3]"]
    with pytest.raises(ValueError, match="damaged"):
        jopes.load(path)
