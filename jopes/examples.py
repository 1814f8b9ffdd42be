"""Ready-made states. `dtype` defaults to the widest type that JAX is set up for."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jopes._checks import check_count, check_fits, check_key, check_real
from jopes.states.base import Tensor, as_numbers, as_tensors
from jopes.states.chain import MPS
from jopes.states.tree import TTN

__all__ = ["decaying", "frqi", "gaussian", "ghz", "product", "random_mps", "random_ttn", "w"]

# Small random states draw this many numbers and use the first, so that they share one program.
_LEAST_NUMBERS = 4096


def _dtype(dtype: DTypeLike | None, default: type = float) -> np.dtype:
    if dtype is None or dtype is float or dtype is complex:
        return jax.dtypes.canonicalize_dtype(dtype or default)
    if not np.issubdtype(dtype, np.inexact):
        raise TypeError(f"dtype must be a real or complex floating type, got {dtype}")
    return np.dtype(dtype)


def _uniform_chain(
    left: Sequence[float],
    bulk: Float[np.ndarray, "bond 2 bond"],
    right: Sequence[float],
    n: int,
    dtype: DTypeLike | None,
) -> MPS:
    """`n` copies of `bulk`, with the outer bonds closed by `left` and `right`."""
    tensors = [bulk] * n
    tensors[0] = np.tensordot(left, tensors[0], 1)[None]
    tensors[-1] = np.tensordot(tensors[-1], right, 1)[..., None]
    return MPS([tensor.astype(_dtype(dtype)) for tensor in tensors])


def ghz(num_sites: int, *, dtype: DTypeLike | None = None) -> MPS:
    """All zeros plus all ones."""
    bulk = np.zeros((2, 2, 2))
    bulk[0, 0, 0] = bulk[1, 1, 1] = 1
    return _uniform_chain([0.5**0.5] * 2, bulk, [1, 1], check_count("num_sites", num_sites), dtype)


def w(num_sites: int, *, dtype: DTypeLike | None = None) -> MPS:
    """The equal sum of all strings with a single one."""
    n = check_count("num_sites", num_sites)
    bulk = np.zeros((2, 2, 2))
    bulk[0, 0, 0] = bulk[0, 1, 1] = bulk[1, 0, 1] = 1
    return _uniform_chain([n**-0.5, 0], bulk, [0, 1], n, dtype)


def product(vectors: ArrayLike | Sequence[Any], num_sites: int | None = None) -> MPS:
    """One vector of amplitudes for each site, or with `num_sites` one vector for all of them."""
    given = vectors if num_sites is None else [vectors] * check_count("num_sites", num_sites)
    arrays = as_tensors(given, "the vector of site {}".format)
    if any(array.ndim != 1 for array in arrays):
        raise ValueError("vectors must hold one vector for each site, or come with num_sites")
    return MPS([array[None, :, None] for array in arrays])


def decaying(num_sites: int, base: float = 2.0, *, dtype: DTypeLike | None = None) -> MPS:
    """Outcome number `i` has a probability proportional to `base**-i`.

    An amplitude below the range of `dtype` is zero.
    """
    n, base = check_count("num_sites", num_sites), check_real("base", base)
    if not 1 <= base < math.inf:
        raise ValueError(f"base must be at least 1, got {base}")
    # The weight of i is a product over its bits, so the state is a product too.
    ones = [base ** -(2.0 ** min(n - 2 - site, 1000)) for site in range(n)]
    return product([(np.array([1, a]) / math.hypot(1, a)).astype(_dtype(dtype)) for a in ones])


def gaussian(num_sites: int, variance: float = 0.01, *, dtype: DTypeLike | None = None) -> MPS:
    """A Gaussian over the outcome numbers, which are spread evenly over an interval of length 1."""
    n, variance = check_count("num_sites", num_sites), check_real("variance", variance)
    if not variance > 0:
        raise ValueError(f"variance must be positive, got {variance}")
    check_fits(f"a Gaussian on {n} sites", 64 * 2**n)
    x = (np.arange(2**n) - (2 ** (n - 1) - 1)) / (2**n - 1)
    vector = np.exp(-(x**2) / (4 * variance))
    return MPS.from_dense((vector / np.linalg.norm(vector)).astype(_dtype(dtype)))


def frqi(image: ArrayLike | Sequence[Any], *, dtype: DTypeLike | None = None) -> MPS:
    """A grey image in the flexible representation of quantum images.

    The first sites spell the number of a pixel in C order, and the last holds its grey level `g`
    as the angle `g * pi / 2`. Levels are floats from 0 to 1, or integers from 0 to 255.
    """
    pixels = np.asarray(as_numbers("image", image))
    grey = pixels.ravel() / (255 if pixels.dtype.kind in "iu" else 1.0)
    if pixels.ndim != 2 or not grey.size or not ((grey >= 0) & (grey <= 1)).all():
        raise ValueError("image must be a 2-D array of floats in [0, 1] or integers in [0, 255]")
    vector = np.zeros((1 << (grey.size - 1).bit_length(), 2))
    # Two sines, because cos(pi / 2) is not exactly zero.
    vector[: grey.size] = np.sin(np.pi / 2 * np.stack([1 - grey, grey], axis=1))
    return MPS.from_dense((vector.ravel() / grey.size**0.5).astype(_dtype(dtype)))


def _site_dims(num_sites: int, dims: int | Sequence[int]) -> list[int]:
    n = check_count("num_sites", num_sites)
    sizes = [dims] * n if np.ndim(dims) == 0 else np.asarray(dims).tolist()
    if len(sizes) != n:
        raise ValueError(f"dims has {len(sizes)} entries for {n} sites")
    return [check_count("dims", size) for size in sizes]


def _normal(key: PRNGKeyArray, shapes: list[tuple[int, ...]], dtype: Any) -> list[Tensor]:
    """Gaussian tensors that keep a norm near one when summed over all legs but the first."""
    sizes = [math.prod(shape) for shape in shapes]
    check_fits("the random tensors", 16 * sum(sizes))
    count = max(sum(sizes), _LEAST_NUMBERS)
    numbers = jax.random.normal(check_key(key), (count,), _dtype(dtype, complex))
    flat = as_numbers("key", numbers)  # on the host if possible, where slicing compiles nothing
    return [
        flat[stop - size : stop].reshape(shape) / math.sqrt(size / shape[0])
        for shape, size, stop in zip(shapes, sizes, np.cumsum(sizes).tolist(), strict=True)
    ]


def random_mps(
    key: PRNGKeyArray,
    num_sites: int,
    bond_dim: int,
    *,
    dims: int | Sequence[int] = 2,
    dtype: DTypeLike | None = None,
) -> MPS:
    """Gaussian entries, complex by default, with bonds no wider than the sites can fill."""
    sizes, bond = _site_dims(num_sites, dims), check_count("bond_dim", bond_dim)
    bonds = [1] * (len(sizes) + 1)
    for site, size in enumerate(sizes[:-1]):
        bonds[site + 1] = min(bond, bonds[site] * size)
    for site, size in reversed(list(enumerate(sizes))):
        bonds[site] = min(bonds[site], bonds[site + 1] * size)
    return MPS(_normal(key, list(zip(bonds, sizes, bonds[1:], strict=False)), dtype))


def random_ttn(
    key: PRNGKeyArray,
    num_sites: int,
    bond_dim: int,
    *,
    dims: int | Sequence[int] = 2,
    dtype: DTypeLike | None = None,
) -> TTN:
    """A balanced binary tree with Gaussian entries, complex by default."""
    sizes, bond = _site_dims(num_sites, dims), check_count("bond_dim", bond_dim)
    shapes: list[tuple[int, ...]] = []
    legs: list[tuple[int | str, ...]] = []

    def grow(sites: range, root: bool = False) -> tuple[int | str, int]:
        """Add the subtree of `sites`, and return the label and the size of its top leg."""
        if len(sites) == 1 and not root:
            return sites[0], sizes[sites[0]]
        middle = (len(sites) + 1) // 2
        children = [grow(half) for half in (sites[:middle], sites[middle:]) if half]
        labels, widths = zip(*children, strict=True)
        label, width = f"{sites[0]}-{sites[-1]}", 1 if root else min(bond, math.prod(widths))
        shapes.append((width, *widths))
        legs.append((label, *labels))
        return label, width

    grow(range(len(sizes)), root=True)
    return TTN(_normal(key, shapes[::-1], dtype), legs[::-1])
