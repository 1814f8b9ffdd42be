"""PyTorch's tensors, by a stand-in, and NumPy arrays that the caller goes on to change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jopes

RNG = np.random.default_rng(0)


class Tensor:
    """As a tensor with a gradient, or a conjugated or negated view, it will not convert unasked."""

    __module__ = "torch"

    def __init__(self, values):
        self._stored = -np.conj(values)
        self.shape, self.ndim, self.dtype = np.shape(values), np.ndim(values), "torch.any"

    def __array__(self, dtype=None, copy=None):
        return self.numpy()

    def __iter__(self):
        return map(Tensor, self.numpy(force=True))

    def __len__(self):
        return self.shape[0]

    def numpy(self, *, force=False):
        if not force:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return np.asarray(-np.conj(self._stored))


def numbers(*shape):
    return RNG.normal(size=(*shape, 2)) @ [1, 1j]


# Each takes a list of arrays of these shapes.
MAKERS = {
    "mps": (jopes.MPS, [(1, 2, 3), (3, 2, 1)]),
    "stacked": (lambda a: jopes.MPS(a[0]), [(3, 1, 2, 1)]),
    "lptn": (jopes.LPTN, [(1, 2, 3, 2), (2, 2, 1, 1)]),
    "ttn": (lambda a: jopes.TTN(a, [(0, "a"), ("a", 1)]), [(2, 3), (3, 2)]),
    "tto": (lambda a: jopes.TTO.from_layers([a]), [(2, 2, 3)]),
    "peps": (lambda a: jopes.PEPS([a[:2], a[2:]]), [(2, 2, 2)] * 4),
    "dense": (lambda a: jopes.Dense(a[0]), [(4096,)]),
    "scalars": (lambda a: jopes.Dense(a), [(), ()]),
    "mps of a vector": (lambda a: jopes.MPS.from_dense(a[0]), [(8,)]),
    "ttn of a vector": (lambda a: jopes.TTN.from_dense(a[0]), [(8,)]),
    "as_state": (lambda a: jopes.as_state(a[0]), [(4096,)]),
    "as_state of scalars": (jopes.as_state, [(), ()]),
    "product": (jopes.examples.product, [(2,), (3,)]),
}


@pytest.mark.parametrize(("make", "shapes"), MAKERS.values(), ids=MAKERS)
def test_every_constructor_takes_torch_and_keeps_no_array(make, shapes):
    arrays = [np.asarray(numbers(*shape)) for shape in shapes]
    expected = np.array(make([array.copy() for array in arrays]).to_dense())
    np.testing.assert_array_equal(make(list(map(Tensor, arrays))).to_dense(), expected)
    state = make(arrays)
    for array in arrays:
        array[...] = np.nan
    np.testing.assert_array_equal(state.to_dense(), expected)


def test_measurements_take_torch():
    vector, unitary = numbers(2), np.linalg.qr(numbers(2, 2))[0]
    effects = np.einsum("vi,vj->vij", unitary.conj(), unitary)
    expected = abs(unitary @ vector) ** 2 / np.vdot(vector, vector).real
    for options in ({"basis": Tensor(unitary)}, {"povm": Tensor(effects)}):
        measured = jopes.measure(jopes.Dense(vector), **options)
        np.testing.assert_allclose(np.exp(jopes.log_prob(measured, [[0], [1]])), expected)


def test_a_traced_list_may_mix_types():
    with jax.numpy_dtype_promotion("strict"):
        state = jax.jit(lambda *items: jopes.as_state(items))(
            jnp.float64(0.6), jnp.complex128(0.8j)
        )
    np.testing.assert_array_equal(state.to_dense(), [0.6, 0.8j])
