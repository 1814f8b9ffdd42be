import copy
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qtealeaves.convergence_parameters import TNConvergenceParameters
from qtealeaves.emulator import ATTN, LPTN, MPS, TTN, TTO
from qtealeaves.tensors import TensorBackend

import jopes

LIMITS = TNConvergenceParameters(max_bond_dimension=16)


def random_columns(rows, columns):
    rng = np.random.default_rng(rows)
    return np.linalg.qr(rng.normal(size=(rows, columns)) + 1j * rng.normal(size=(rows, columns)))[0]


@functools.cache
def made(kind):
    """A state of qtealeaves, and its dense form."""
    if kind == "mps":
        vector = random_columns(81, 1)[:, 0]
        return MPS.from_statevector(vector, 3, LIMITS), vector
    if kind == "lptn":
        basis = random_columns(8, 8)
        rho = basis * (np.arange(1, 9) / 36) @ basis.conj().T
        return LPTN.from_density_matrix(rho, 3, 2, LIMITS), rho
    if kind == "tto":
        basis, weights = random_columns(256, 2), np.array([0.7, 0.3])
        tto = TTO.from_density_matrix(basis, 8, 2, LIMITS, prob=weights)
        return tto, basis * weights @ basis.conj().T
    np.random.seed(0)
    ttn = TTN(int(kind[3:]), TNConvergenceParameters(max_bond_dimension=3), initialize="random")
    return ttn, copy.deepcopy(ttn).to_statevector().elem.ravel()


@pytest.mark.parametrize("kind", ["mps", "lptn", "tto", "ttn8", "ttn6"])
def test_objects_keep_their_dense_form(kind):
    psi, expected = made(kind)
    centre = copy.copy(psi.iso_center)
    state = jopes.as_state(psi)
    assert type(state).__name__ == type(psi).__name__ and psi.iso_center == centre
    np.testing.assert_allclose(state.to_dense(), expected, atol=1e-10)


@pytest.mark.parametrize("kind", ["mps", "tto", "ttn6"])
def test_probabilities_are_those_of_qtealeaves_own_sampler(kind):
    psi, _ = made(kind)
    dense = np.asarray(jopes.as_state(psi).to_dense())
    probs = abs(dense) ** 2 if dense.ndim == 1 else dense.diagonal().real
    intervals = copy.deepcopy(psi).meas_unbiased_probabilities(np.linspace(0.1, 0.9, 5))
    assert len(intervals) >= 5
    for key, (left, right) in intervals.items():
        assert probs[int(key, psi.local_dim[0])] / probs.sum() == pytest.approx(right - left)


@pytest.mark.parametrize("kind", ["mps", "lptn", "ttn8", "ttn6"])
def test_text_files_are_known_without_a_suffix(tmp_path, kind):
    psi, expected = made(kind)
    path = tmp_path / "state"
    psi.write(str(path))
    np.testing.assert_allclose(jopes.load(path).to_dense(), expected, atol=1e-10)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    np.testing.assert_allclose(jopes.load(path).to_dense(), expected, atol=1e-10)


@pytest.fixture(scope="module")
def texts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texts")
    real = MPS.from_statevector(np.arange(1.0, 9) / 204**0.5, 2, LIMITS)
    real.write(str(folder / "real.mps"), cmplx=False)
    for kind in ["mps", "lptn", "ttn8"]:
        made(kind)[0].write(str(folder / f"complex.{kind.rstrip('8')}"))
    return sorted(folder.iterdir())


def test_bare_reals_give_a_real_state(texts):
    state = jopes.load(texts[-1])
    assert state.dtype == np.float64
    np.testing.assert_allclose(state.to_dense(), np.arange(1, 9) / 204**0.5)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_file_cut_anywhere_is_refused_or_whole(texts, data):
    path = data.draw(st.sampled_from(texts))
    text, cut = path.read_text(), path.parent.parent / f"cut{path.suffix}"
    lost = data.draw(st.integers(1, 40) | st.integers(1, len(text)))
    cut.write_text(text[:-lost])
    try:
        state = jopes.load(cut)
    except ValueError as error:
        assert "cut off" in str(error) or "empty" in str(error) or "should be" in str(error)
    else:
        np.testing.assert_array_equal(state.to_dense(), jopes.load(path).to_dense())


def test_a_huge_shape_is_refused_before_allocating(tmp_path):
    (tmp_path / "a.mps").write_text("1\n3\n1000000 2 1000000\n(1.0, 0.0)\n")
    with pytest.raises(ValueError, match="line 3 announces a tensor"):
        jopes.load(tmp_path / "a.mps")


def test_pickles_and_augmented_trees_are_refused(tmp_path):
    copy.deepcopy(made("mps")[0]).save_pickle(str(tmp_path / "state"))
    with pytest.raises(ValueError, match="pickle.*as_state"):
        jopes.load(tmp_path / "state.pklmps")
    with pytest.raises(ValueError, match="augmented"):
        jopes.as_state(ATTN(8, LIMITS, de_sites=[[1, 2]], tensor_backend=TensorBackend()))
