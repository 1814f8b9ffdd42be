"""NumPy's .npz and MATLAB's .mat."""

import functools
import struct
import zipfile

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
import scipy.io
import scipy.sparse

import jopes
from jopes.cli import main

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
        while tensor.ndim > 2 and tensor.shape[-1] == 1:
            tensor = tensor[..., 0]
        items[k] = tensor
    return items


def write_node(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for key, field in value.items():
            write_node(node, key, field)
    elif getattr(value, "dtype", np.dtype(float)).names:
        node, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            del write_node(node, key, value[key]).attrs["MATLAB_class"]
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), "double"
        node.update({"data": value.data, "ir": value.indices, "jc": value.indptr})
        node.attrs["MATLAB_sparse"] = value.shape[0]
    elif isinstance(value, str):
        node, kind = group.create_dataset(name, data=np.uint16([list(value.encode())]).T), "char"
    elif np.asarray(value).dtype == object:
        store = group.file.require_group("#refs#")
        links = [write_node(store, str(len(store)), item).ref for item in value.ravel("F")]
        links = np.reshape(links, np.atleast_2d(value).shape[::-1])
        node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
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


FIELDS = np.array([0.1, 0.2, 0.3, 0.4])


@only_matlab
def test_a_struct_array_is_a_chain_and_is_not_passed_over(load):
    mps = np.empty(len(CHAIN), [("bond", object), ("A", object)])
    mps["A"], mps["bond"] = cell(CHAIN), [float(bond) for bond in BONDS[1:]]
    np.testing.assert_allclose(load({"mps": mps}).to_dense(), contracted(CHAIN))
    with pytest.warns(UserWarning, match="mps.A is read as the state, but .* also holds h;"):
        state = load({"mps": mps, "h": FIELDS})
    np.testing.assert_allclose(state.to_dense(), contracted(CHAIN))
    runs = np.empty(2, [("times", object)])
    runs["times"] = cell([FIELDS, FIELDS])
    with pytest.warns(UserWarning, match="psi is read as the state, but .* runs.times;"):
        np.testing.assert_array_equal(load({"psi": VECTOR, "runs": runs}).to_dense(), VECTOR)
    for group in ("mps", "mps.A", "mps(:).A"):
        state = load({"mps": mps, "h": FIELDS}, group=group)
        np.testing.assert_allclose(state.to_dense(), contracted(CHAIN))


@only_matlab
def test_a_cell_array_of_sites_and_times_has_two_readings(load):
    times = [[RNG.normal(size=s) for s in [(1, 2, 2), (2, 2, 3), (3, 2, 1)]] for _ in range(2)]
    grid = np.stack([cell(tensors) for tensors in times], axis=1)
    with pytest.raises(ValueError, match=r'3x2.*"A{:,1}" has 3 sites.*"A{1,:}" has 2 sites'):
        load({"A": grid})
    np.testing.assert_allclose(load({"A": grid}, group="A{:,2}").to_dense(), contracted(times[1]))
    np.testing.assert_allclose(load({"A": grid.T}, group="A{1,:}").to_dense(), contracted(times[0]))


@only_matlab
@pytest.mark.parametrize("bonds", [(1, 2, 1, 2, 1), (1, 1, 2, 1, 1), (1, 1, 1, 1, 1)])
@pytest.mark.parametrize("ancillas", [(3, 3, 3, 3), (3, 1, 2, 1)])
def test_a_purification_with_bonds_of_one(load, bonds, ancillas):
    tensors = [RNG.normal(size=(bonds[k], 2, ancillas[k], bonds[k + 1])) for k in range(4)]
    x = np.einsum("aipb,bjqc,ckrd,dlse->ijklpqrs", *tensors).reshape(16, -1)
    np.testing.assert_allclose(load({"X": cell(tensors)}).to_dense(), x @ x.T)


def element(code, data):
    """A part of a version 5 file."""
    return struct.pack("<2I", code, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("<2I", kind, 0)) + b"".join(parts))


def object_of_class(name, kind):
    handle = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    column = matrix(13, element(5, struct.pack("<2i", 6, 1)), element(1, b""), handle)
    return matrix(17, *(element(1, word.encode()) for word in (name, "MCOS", kind)), column)


@pytest.mark.parametrize("version", ["v7.mat", "v73.mat"])
def test_an_object_is_not_passed_over_unless_it_is_a_note(tmp_path, version):
    def saved(kind):
        SAVERS[version](path := tmp_path / version, {"h": FIELDS - 1})
        if version == "v7.mat":  # in a cell array
            head = element(5, struct.pack("<2i", 1, 1)), element(1, b"psi")
            path.write_bytes(path.read_bytes() + matrix(1, *head, object_of_class("", kind)))
        else:
            with h5py.File(path, "a") as file:
                file["psi"] = np.ones((1, 6), "u4")
                file["psi"].attrs["MATLAB_class"] = np.bytes_(kind)
        return path

    np.testing.assert_array_equal(jopes.load(saved("string")).to_dense(), FIELDS - 1)
    with pytest.warns(UserWarning, match="also holds psi"):
        jopes.load(saved("FiniteMPS"))
    with pytest.raises(ValueError, match="class FiniteMPS"):
        jopes.load(saved("FiniteMPS"), group="psi{1}" if version == "v7.mat" else "psi")


def test_a_variable_that_is_an_object_is_named_as_the_cause(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"h": FIELDS})
    path.write_bytes(path.read_bytes() + object_of_class("psi", "FiniteMPS"))
    with pytest.raises(ValueError, match="an object|2 arrays"):
        jopes.load(path)


@pytest.mark.parametrize(
    "other",
    [np.zeros(4, [("re", float), ("im", float)]), ["000", "011", "101", "110"], {"A": CHAIN}],
    ids=["records", "bitstrings", "pickled tensors"],
)
def test_what_numpy_holds_in_other_ways_is_not_passed_over(tmp_path, other):
    notes = {"names": ["J", "g"], "parameters": {"J": np.float64(1), "model": "Ising"}}
    np.savez(tmp_path / "a.npz", h=FIELDS - 1, other=other, **notes)
    if isinstance(other, list):  # the numbers would be amplitudes of other outcomes
        with pytest.raises(ValueError, match=r"2 arrays or chains \(h, other\)"):
            jopes.load(tmp_path / "a.npz")
    else:
        with pytest.warns(UserWarning, match="also holds other;"):
            np.testing.assert_array_equal(jopes.load(tmp_path / "a.npz").to_dense(), FIELDS - 1)


def test_legs_that_fit_two_orders_give_a_warning_and_a_choice(tmp_path, capsys):
    np.savez(path := tmp_path / "w.npz", *qtn.MPS_w_state(4).arrays)
    with pytest.warns(UserWarning, match=r'also fit \(left, right, physical\).*legs=.*"lrp"'):
        as_given = jopes.load(path)
    np.testing.assert_array_equal(jopes.load(path, legs="lpr").to_dense(), as_given.to_dense())
    np.testing.assert_allclose(
        jopes.load(path, legs="lrp").to_dense(), np.isin(np.arange(16), [1, 2, 4, 8]) / 2
    )
    assert main(["top", str(path), "--legs", "lrp", "-k", "4"]) == 0
    assert {"0001", "0010", "0100", "1000"} <= set(capsys.readouterr().out.split())
    assert main(["top", str(path), "--legs", "lr"]) == 2


@pytest.mark.parametrize("legs", ["lrp", "plr", "prl", "rpl"])
def test_legs_in_another_order_are_named_and_read(load, legs):
    tensors = [RNG.normal(size=shape) for shape in [(1, 2, 3), (3, 2, 4), (4, 2, 1)]]
    named = {f"A{k}": np.einsum(f"lpr->{legs}", tensor) for k, tensor in enumerate(tensors)}
    with pytest.raises(ValueError, match=f'other orders fit.*"{legs}"'):
        load(named)
    np.testing.assert_allclose(load(named, legs=legs).to_dense(), contracted(tensors))


def test_legs_tell_a_density_operator_from_a_purification(tmp_path):
    mpo = qtn.MatrixProductOperator.from_dense(RHO, cutoff=0)
    mpo.permute_arrays("lrud")
    np.savez(path := tmp_path / "a.npz", *mpo.arrays)
    np.testing.assert_allclose(jopes.load(path, legs="lrpb").to_dense(), RHO, atol=1e-10)
    np.testing.assert_allclose(jopes.load(path, legs="lrpa").to_dense(), RHO @ RHO, atol=1e-10)
    with pytest.raises(ValueError, match="legs must have the letters"):
        jopes.load(path, legs="lrud")
    with pytest.raises(ValueError, match="legs applies only to a chain"):
        jopes.load(path, legs="lpr", group="arr_0")


@pytest.mark.parametrize(
    "shape", [(2, 3, 3, 3, 3), (3, 3, 3, 3, 2), (2, 3, 4, 3, 4), (4, 2, 4), (6, 4, 2, 4)]
)
def test_one_tensor_of_a_network_gives_a_warning(load, shape):
    tensor = RNG.normal(size=shape)
    with pytest.warns(UserWarning, match="one tensor of a network.*PEPS.*dims"):
        assert load({"A": tensor}).dims == shape
    assert load({"A": tensor}, dims=shape).dims == shape
