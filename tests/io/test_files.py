import gzip
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jopes
from jopes import _archive

DATA = Path(__file__).parents[1] / "data"
KEY = jax.random.key(0)


def numbers(*shape):
    """Values that are the same on every machine, unlike those of a random stream."""
    k = np.arange(np.prod(shape)).reshape(shape)
    return (k * k % 7 + 1 + 1j * (k % 3)) / 8


STATES = {
    "mps": lambda: jopes.MPS([numbers(1, 2, 2), numbers(2, 3, 3), numbers(3, 2, 1)]),
    "lptn": lambda: jopes.LPTN([numbers(1, 2, 2, 3), numbers(3, 2, 1, 1)]),
    "ttn": lambda: jopes.TTN([numbers(2, 2, 3), numbers(3, 3)], [(2, 0, "a"), ("a", 1)]),
    "tto": lambda: jopes.TTO([numbers(2, 3, 2), numbers(2, 3)], [(1, "a", "p"), (0, "a")]),
    "dense": lambda: jopes.Dense(np.diag(numbers(6).real).astype(np.float32), [3, 2]),
}


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b) and a.dtype == b.dtype
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize("kind", STATES)
def test_states_round_trip_under_the_name_given(tmp_path, kind):
    jopes.save(tmp_path / "state", STATES[kind]())
    assert os.listdir(tmp_path) == ["state"]
    assert_identical(jopes.load(tmp_path / "state"), STATES[kind]())


@pytest.mark.parametrize("kind", STATES)
def test_saved_states_of_version_1_still_open(kind):
    assert_identical(jopes.load(DATA / f"{kind}_v1.npz"), STATES[kind]())


def test_a_saved_exploration_of_version_1_resumes_with_no_repeat_or_loss(tmp_path):
    state, earlier = jopes.load(DATA / "mps_v1.npz"), jopes.load(DATA / "exploration_v1.npz")
    assert len(earlier) == 5 and earlier.status is jopes.Status.MAX_OUTCOMES
    jopes.save(tmp_path / "again.npz", earlier)
    again = jopes.load(tmp_path / "again.npz")
    assert again.to_dict() == earlier.to_dict() and again.log_unexplored == earlier.log_unexplored
    jax.tree.map(np.testing.assert_array_equal, again.history, earlier.history)

    result = jopes.explore(state, KEY, epsilon=0, resume=again)
    places = np.ravel_multi_index(result.outcomes.T, state.dims)
    probs = abs(np.asarray(state.to_dense())) ** 2
    assert sorted(places) == list(range(12)) and result.unexplored == 0
    np.testing.assert_allclose(result.probs, probs[places] / probs.sum(), rtol=1e-10)
    for other in (jopes.measure(state, basis="XZZ"), jax.tree.map(lambda x: x**2, state)):
        with pytest.raises(ValueError, match="another state"):
            jopes.explore(other, KEY, resume=again)


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    jopes.save(tmp_path / "a.npz", STATES["mps"]())
    with pytest.raises(ValueError, match="pickle"):
        _archive.write(tmp_path / "a.npz", "mps", {}, {"entries": np.array([None])})
    with pytest.raises(ValueError, match="NaN"):
        jopes.save(
            tmp_path / "a.npz", jax.tree.map(lambda x: np.full(x.shape, np.nan), STATES["mps"]())
        )
    assert os.listdir(tmp_path) == ["a.npz"]
    assert_identical(jopes.load(tmp_path / "a.npz"), STATES["mps"]())


def test_saving_follows_a_link_and_names_a_missing_folder(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    jopes.save(tmp_path / "link", STATES["mps"]())
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").is_file()
    with pytest.raises(FileNotFoundError, match="no folder"):
        jopes.save(tmp_path / "missing" / "a.npz", STATES["mps"]())


@pytest.mark.parametrize(
    ("array", "dims", "expected"),
    [
        (numbers(8), None, (2, 2, 2)),
        (numbers(4, 1).astype(">c16"), None, (2, 2)),
        (np.asfortranarray(numbers(2, 3, 2)), None, (2, 3, 2)),
        (numbers(9), 3, (3, 3)),
        (np.eye(4), None, (2, 2)),
    ],
)
def test_npy_files(tmp_path, array, dims, expected):
    np.save(tmp_path / "a.npy", array)
    state = jopes.load(tmp_path / "a.npy", dims=dims)
    assert state.dims == expected
    np.testing.assert_array_equal(np.ravel(state.to_dense()), array.ravel())


def written(write, *arguments):
    buffer = io.BytesIO()
    write(buffer, *arguments)
    return buffer.getvalue()


def archive(member=None, **changes):
    def write(buffer):
        header = {"format": "jopes", "version": 1, "kind": "mps", "arrays": ["entries"]}
        header |= {"meta": {"shapes": [[1, 2, 1]]}, **changes}
        with zipfile.ZipFile(buffer, "w") as file:
            file.writestr("header.json", json.dumps(header))
            file.writestr("entries.npy", member or written(np.save, np.ones(2)))

    return written(write)


HUGE = written(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (2**50,)},
)
OBJECTS = written(np.save, np.array([{}, {}]))
BAD_FILES = {
    "empty.npz": (b"", "is empty"),
    "blank.txt": (b"\xef\xbb\xbf\r\n", "is empty"),
    "cut.npz": (archive()[:-30], "cut off"),
    "cut.npy": (written(np.save, np.ones(4))[:-3], "cut off"),
    "newer.npz": (archive(version=2), "version 2.*upgrade"),
    "kind.npz": (archive(kind="mera"), "'mera'.*upgrade"),
    "meta.npz": (archive(meta={}), "damaged"),
    "shapes.npz": (archive(meta={"shapes": [[10**9, 2, 10**9]]}), "shapes need"),
    "exploration.npz": (archive(kind="exploration"), "damaged"),
    "huge.npz": (archive(HUGE), "cut off"),
    "huge.npy": (HUGE, "cut off"),
    "objects.npz": (archive(OBJECTS), "pickled"),
    "objects.npy": (OBJECTS, "pickled"),
    "pickle.npz": (pickle.dumps([1]), "pickle.*as_state"),
    "numpy.npz": (written(np.savez, np.array([{}, {}])), "pickled"),
    "shots.npy": (written(np.save, np.eye(5, 3, dtype=int)), "list of shots"),
    "columns.npy": (written(np.save, np.ones((4, 2))), "ambiguous"),
    "words.npy": (written(np.save, np.array(["a", "b"])), "not numbers"),
    "text.h5": (b"0.6\n0.8\n", "not HDF5"),
    "text.mps": (b"0.6\n0.8\n", "line 1 should be the number of sites"),
    "psi.txt.gz": (gzip.compress(b"0.6\n0.8\n"), "compressed"),
    "picture.png": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
    "result.json": (b'{"outcomes": []}', "JSON"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files_are_refused_with_their_name_and_the_cause(tmp_path, name):
    content, words = BAD_FILES[name]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{words}"):
        jopes.load(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npz", "a.txt"])
def test_a_file_too_large_for_the_memory_is_refused(tmp_path, monkeypatch, name):
    jopes.save(tmp_path / "a.npz", jopes.Dense(np.ones(1024)))
    np.savetxt(tmp_path / "a.txt", np.ones(1024))
    monkeypatch.setattr("jopes._checks.memory_bytes", lambda: 8000)
    with pytest.raises(ValueError, match="memory"):
        jopes.load(tmp_path / name)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_a_changed_byte_is_noticed_or_harmless(tmp_path_factory, data):
    content = bytearray((DATA / "mps_v1.npz").read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    path = tmp_path_factory.getbasetemp() / "changed.npz"
    path.write_bytes(content)
    try:
        state = jopes.load(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert_identical(state, STATES["mps"]())


@pytest.mark.parametrize("options", [{"dims": 2}, {"group": "psi"}, {"max_bond": 1}])
def test_an_option_that_does_not_apply_is_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jopes.load(DATA / "lptn_v1.npz", **options)


@pytest.mark.parametrize("kind", ["mps", "ttn"])
def test_max_bond_truncates_with_a_warning(kind):
    with pytest.warns(UserWarning, match="max_bond=1 discards"):
        state = jopes.load(DATA / f"{kind}_v1.npz", max_bond=1)
    assert state.bond_dims == (1, 1) and state.dims == (2, 3, 2)


def test_as_state_names_what_it_takes():
    state = STATES["mps"]()
    assert jopes.as_state(state) is state
    with pytest.raises(TypeError, match="jopes.MPS.*jopes.load"):
        jopes.as_state("state.npz")


@pytest.mark.parametrize(
    "items",
    [[0.6, 0.8], (1, 0, 0, 1j), [np.float32(0.5), jax.numpy.array(2.0)], [[0.7, 0.1], [0.1, 0.3]]],
)
def test_as_state_takes_lists_of_numbers(items):
    np.testing.assert_array_equal(jopes.as_state(items).to_dense(), np.array(items))


def test_a_list_has_no_precision_to_lose():
    with jax.enable_x64(False):
        assert jopes.as_state([0.6, 0.8]).dtype == np.float32


@pytest.mark.parametrize("items", [[np.ones((2, 2))] * 2, [np.ones(2)] * 2, ["0.6", "0.8"]])
def test_other_lists_are_not_stacked_into_an_array(items):
    with pytest.raises(TypeError, match="jopes.MPS"):
        jopes.as_state(items)


@pytest.mark.parametrize("pack", [list, jax.numpy.array])
def test_as_state_takes_traced_numbers(pack):
    slope = jax.grad(lambda x: jopes.as_state(pack([x * x, 1.0])).to_dense()[0])
    assert slope(3.0) == 6


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([0.1, 0.2, 0.3, 0.4], "probabilities"),
        (np.float32([0.1, 0.2, 0.3, 0.4]), "probabilities"),
        ([0.17, 0.17, 0.17, 0.5], "probabilities"),
        (np.arange(8).reshape(2, 2, 2) / 28, "probabilities"),
        ([100, 0, 3, 897], "counts of 1000 shots"),
        ([500, 524], "counts of 1024 shots"),
    ],
)
def test_arrays_that_look_like_no_amplitudes_warn_unless_complex(tmp_path, values, words):
    np.save(tmp_path / "a.npy", values)
    with pytest.warns(UserWarning, match=f"{words}.*make the array complex"):
        jopes.load(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", np.array(values, complex))
    np.testing.assert_array_equal(jopes.load(tmp_path / "a.npy").to_dense(), np.ravel(values))


@pytest.mark.parametrize(
    "values",
    [[1, 0], [3, 4], [0.5, 0.5], [0.9999, 0.01], [1, 1e-9], range(16), [0.6, -0.1, 0.5, 0]],
)
def test_true_amplitudes_raise_no_warning(values):
    np.testing.assert_array_equal(jopes.as_state(np.array(values)).to_dense(), values)
