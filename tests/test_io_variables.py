"""NumPy's .npz and MATLAB's .mat."""

import functools
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jopes

RNG = np.random.default_rng(0)
BONDS = [1, 2, 2, 2, 1, 2, 2, 2, 2, 2, 2, 2, 1]
CHAIN = [RNG.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in zip(BONDS, BONDS[1:], strict=False)]
VECTOR = RNG.normal(size=(8, 2)) @ [1, 1j]
RHO = np.outer(VECTOR, VECTOR.conj())


def contracted(tensors):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), tensors).ravel()


def cell(tensors):
    """As MATLAB holds them, with no last axis of size 1."""
    items = np.empty(len(tensors), object)
    for k, tensor in enumerate(tensors):
        items[k] = tensor[..., 0] if tensor.shape[2:] == (1,) else tensor
    return items


def write_node(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, field in value.items():
            write_node(node, key, field)
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([list(value.encode())]).T), "char"
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        links = [write_node(store, f"{name}{k}", item).ref for k, item in enumerate(value)]
        node, kind = group.create_dataset(name, data=[links], dtype=h5py.ref_dtype), "cell"
    else:
        array = np.ascontiguousarray(np.atleast_2d(value).T)
        if np.iscomplexobj(array):
            array = array.view([("real", float), ("imag", float)])
        node, kind = group.create_dataset(name, data=array), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_v73(path, named):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in named.items():
            write_node(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npz": lambda path, named: np.savez_compressed(path, **named),
    "v7.mat": functools.partial(scipy.io.savemat, do_compression=True),
    "v73.mat": save_v73,
}


@pytest.fixture(params=SAVERS)
def load(request, tmp_path):
    def through_file(named, **options):
        SAVERS[request.param](tmp_path / request.param, named)
        return jopes.load(tmp_path / request.param, **options)

    return through_file


only_matlab = pytest.mark.parametrize("load", ["v7.mat", "v73.mat"], indirect=True)


@pytest.mark.parametrize("array", [VECTOR, RHO, VECTOR.reshape(2, 2, 2)])
def test_the_one_array_among_notes_is_the_state(load, array):
    state = load({"energy": -1.5, "psi": array, "model": "Ising"})
    assert state.dims == (2, 2, 2)
    np.testing.assert_array_equal(np.ravel(state.to_dense()), array.ravel())


@pytest.mark.parametrize(("name", "first"), [("A{}", 0), ("site_{}_tensor", 1), ("B{:02}", 0)])
def test_numbered_arrays_are_a_chain_in_numeric_order(load, name, first):
    named = {name.format(k): tensor for k, tensor in enumerate(CHAIN, first)}
    state = load(dict(sorted(named.items(), reverse=True)))
    assert isinstance(state, jopes.MPS)
    np.testing.assert_allclose(state.to_dense(), contracted(CHAIN))


def test_arrays_saved_without_names(tmp_path):
    np.savez(tmp_path / "a.npz", *CHAIN)
    np.testing.assert_allclose(jopes.load(tmp_path / "a.npz").to_dense(), contracted(CHAIN))


def test_group_chooses_and_dims_apply(load):
    named = {"psi": VECTOR[:6], "times": np.arange(3.0)} | {f"A{k}": CHAIN[k] for k in range(4)}
    with pytest.raises(ValueError, match="3 arrays or chains .*group="):
        load(named)
    with pytest.raises(ValueError, match="no array or chain 'phi'"):
        load(named, group="phi")
    np.testing.assert_array_equal(load(named, group="psi", dims=[2, 3]).to_dense(), VECTOR[:6])
    np.testing.assert_allclose(load(named, group="A").to_dense(), contracted(CHAIN[:4]))


def test_tensors_with_a_fourth_leg_are_a_purification(load):
    a, b = RNG.normal(size=(1, 2, 3, 2)), RNG.normal(size=(2, 2, 3, 1))
    x = np.einsum("aipb,bjqc->ijpq", a, b).reshape(4, 9)
    np.testing.assert_allclose(load({"X0": a, "X1": b}).to_dense(), x @ x.T)


@pytest.mark.parametrize(
    ("named", "words"),
    [
        ({"A0": CHAIN[0], "A2": CHAIN[3]}, "'A2' comes where number 1 should"),
        ({"A0": CHAIN[0], "A1": CHAIN[1]}, "no chain.*outer bond"),
        ({"psi0": VECTOR, "psi1": VECTOR}, "if each is a state.*group="),
        ({"rho0": np.eye(2) / 2, "rho1": np.eye(2) / 2}, "ambiguous.*if each is a state"),
        ({"W0": np.ones((1, 2, 2, 3)), "W1": np.ones((3, 2, 2, 1))}, "MPO.*purification"),
        ({"energy": 1.0}, "no array of numbers"),
    ],
)
def test_what_is_no_state_is_refused(load, named, words):
    with pytest.raises(ValueError, match=words):
        load(named)


@only_matlab
@pytest.mark.parametrize("tensors", [CHAIN, [CHAIN[0][0], *CHAIN[1:]], [CHAIN[0][..., :1]] * 3])
def test_a_cell_array_is_a_chain(load, tensors):
    state = load({"run": {"mps": cell(tensors), "L": 12.0}})
    np.testing.assert_allclose(state.to_dense(), contracted(tensors))


@only_matlab
def test_a_sparse_vector_in_a_struct(load):
    column = np.array([[0], [0.6], [0], [-0.8]])
    state = load({"run": {"psi": scipy.sparse.csc_array(column), "t": VECTOR}}, group="run.psi")
    np.testing.assert_array_equal(state.to_dense(), column.ravel())


def test_matlabs_oldest_and_plain_text_files(tmp_path):
    scipy.io.savemat(tmp_path / "v4.mat", {"psi": VECTOR}, format="4")
    np.savetxt(tmp_path / "text.mat", VECTOR)
    for name in ("v4.mat", "text.mat"):
        np.testing.assert_array_equal(jopes.load(tmp_path / name).to_dense(), VECTOR)


@pytest.mark.parametrize("name", SAVERS)
def test_a_file_that_is_cut_off_is_refused(tmp_path, name):
    SAVERS[name](path := tmp_path / name, {"psi": RHO})
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut off|cannot read"):
        jopes.load(path)


def test_another_zip_file_is_not_called_damaged(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("psi.csv", "0.6\n0.8\n")
    with pytest.raises(ValueError, match="holds 'psi.csv'; unpack it"):
        jopes.load(tmp_path / "a.zip")
