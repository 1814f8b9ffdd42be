"""A density operator as a chain, and the checks that refuse one that is plainly no state.

Whether an MPO is positive cannot be decided cheaply, and a truncated one seldom is. So these are
necessary conditions, each with room for truncation. Its errors add up along the chain, so the room
in a condition on the whole operator grows with the length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Array, Inexact

from jopes._numerics import LN2, rescale
from jopes.states.base import Tensor, Tensors, contract, to_device
from jopes.states.chain import Chain
from jopes.states.packing import Packed

Site = Inexact[np.ndarray, "left ket bra right"]
Matrix = Inexact[np.ndarray, "rows columns"]

# The share of an operator's norm that may be anti-Hermitian.
_SKEW = 0.1
# What the negative eigenvalues of two neighbours may add up to.
_NEGATIVE = 0.05
# The log of the highest purity that passes.
_PURITY = math.log(1.25)
# What each site adds to the log of a limit on the whole operator.
_ROOM_A_SITE = 2e-3
# How far below zero a product state may lie, as a share of the highest one.
_DEPTH = 0.1
# The passes over the chain in the search for that product state.
_SWEEPS = 3
# Two neighbours are checked together up to this dimension.
_LARGEST_MARGINAL = 256


class MPO(Chain):
    """A density operator, in any gauge and with any positive trace.

    Each tensor has the legs (left, ket, bra, right), where the ket is the row of the matrix. The
    outer bonds may be left out. An operator that is plainly no state is refused. The small
    negative probabilities that truncation leaves are clipped: see `jopes.measure(mpo).clipped`.
    """

    def __init__(self, tensors: Tensors | Packed):
        super().__init__(tensors, ("left", "ket", "bra", "right"))

    def _check_shapes(self) -> None:
        for site, (_, ket, bra, _) in enumerate(self.shapes):
            if ket != bra:
                raise ValueError(
                    f"site {site} has a ket of {ket} but a bra of {bra}; the legs of an MPO are "
                    "(left, ket, bra, right)"
                )

    def _check_values(self, tensors: list[np.ndarray]) -> None:
        _check_is_state(tensors)

    def to_dense(self) -> Inexact[Array, "size size"]:
        self._check_dense_fits()
        rho: Tensor = np.ones((1, 1, 1), self.dtype)  # (ket, bra, bond)
        for tensor in self.definition()[0]:
            size = len(rho) * tensor.shape[1]
            rho = contract(rho, tensor, (2, 0)).transpose(0, 2, 1, 3, 4).reshape(size, size, -1)
        return to_device(rho[:, :, 0])


class _Scaled(NamedTuple):
    """A vector on a bond, times `2**exponent`."""

    vector: Inexact[np.ndarray, " bond"]
    exponent: int

    def times(self, matrix: Matrix) -> "_Scaled":
        vector = self.vector @ matrix
        exponent = math.frexp(abs(vector).max())[1]
        # In two halves, since the inverse of a subnormal number overflows.
        half = exponent // 2
        return _Scaled(vector * 2.0**-half * 2.0 ** (half - exponent), self.exponent + exponent)


_END = _Scaled(np.ones(1, np.float32), 0)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"this MPO is no state: {reason}. It must be a density operator with the legs (left, ket, "
        "bra, right), not a Hamiltonian or a gate, and not truncated too far"
    )


def _check_is_state(tensors: Sequence[Site]) -> None:
    """Raise a `ValueError` that names the condition which fails."""
    sites = [rescale(tensor)[0] for tensor in tensors]
    traced = [site.trace(axis1=1, axis2=2) for site in sites]
    lefts = _partial_products(traced)
    rights = _partial_products([matrix.T for matrix in traced[::-1]])[::-1]
    log_trace = _log_trace(lefts, rights)
    log_square, hermiticity = _squares(sites)
    log_purity = log_square - 2 * log_trace
    if hermiticity < math.exp(-2 * _SKEW**2 - _ROOM_A_SITE * len(sites)):
        skew = math.sqrt((1 - hermiticity) / 2)
        _refuse(f"it is not Hermitian, by {skew:.2g} of its norm")
    if log_purity > _PURITY + _ROOM_A_SITE * len(sites):
        if log_purity > -math.log(np.finfo(sites[0].dtype).eps):
            _refuse("its trace is zero, or next to nothing beside its norm")
        _refuse(f"its purity is {math.exp(log_purity):.3g}, which is above 1")
    _check_marginals(sites, lefts, rights)
    # A sum of local terms has a spectrum that is flat, but for a power of the length.
    log_dimension = sum(math.log(site.shape[1]) for site in sites)
    if log_purity + log_dimension < 2 * math.log(4 * len(sites)):
        _check_product_states(sites)


def _partial_products(matrices: Sequence[Matrix]) -> list[_Scaled]:
    """The vector on each bond, from the first outer one to the last."""
    products = [_END]
    for matrix in matrices:
        products.append(products[-1].times(matrix))
    return products


def _log_trace(lefts: Sequence[_Scaled], rights: Sequence[_Scaled]) -> float:
    """Every bond gives the trace. They disagree if round-off or underflow has made it."""
    pairs = list(zip(lefts, rights, strict=True))
    mantissas = np.array([left.vector @ right.vector for left, right in pairs], complex)
    exponents = np.array([left.exponent + right.exponent for left, right in pairs])
    if not mantissas.any():
        _refuse("its trace is zero")
    with np.errstate(all="ignore"):
        ratios = mantissas / mantissas[0] * np.exp2(exponents - exponents[0])
    if not (abs(ratios - 1) < 0.01).all():
        _refuse(
            "its trace is zero but for round-off, or its gauge is too uneven for "
            f"{lefts[-1].vector.dtype}"
        )
    phase = mantissas[0] / abs(mantissas[0])
    if abs(phase.imag) > _SKEW:
        _refuse("it is not Hermitian, since its trace is not real")
    if phase.real < 0:
        _refuse("its trace is negative")
    return math.log(abs(mantissas[0])) + LN2 * float(exponents[0])


def _squares(sites: Sequence[Site]) -> tuple[float, float]:
    """The log of tr(ρ†ρ), and tr(ρρ) over tr(ρ†ρ), which is 1 only for a Hermitian ρ."""
    dtype = np.result_type(sites[0], float)
    with_adjoint = with_itself = np.ones((1, 1), dtype)
    # The size of each index of the bond is kept apart, since its square could leave the range.
    sizes, log_scale = np.ones(1), 0.0
    for site in sites:
        site = site * sizes[:, None, None, None]
        largest = abs(site).max(axis=(0, 1, 2))
        site = site / np.where(largest > 0, largest, 1)
        with_adjoint = _transfer(with_adjoint, site, site.conj())
        with_itself = _transfer(with_itself, site, site.swapaxes(1, 2))
        norms = np.sqrt(abs(with_adjoint.diagonal()))
        sizes, norms = largest * norms, np.where(norms > 0, norms, np.inf)
        with_adjoint, with_itself = (
            x / norms / norms[:, None] for x in (with_adjoint, with_itself)
        )
        if not (top := sizes.max()):
            _refuse("it is zero, or cancels to round-off")
        sizes, log_scale = sizes / top, log_scale + math.log(top)
    return 2 * log_scale, float(with_itself[0, 0].real)


def _transfer(env: Matrix, upper: Site, lower: Site) -> Matrix:
    right = upper.shape[-1]
    return upper.reshape(-1, right).T @ (env @ lower.reshape(len(env), -1)).reshape(-1, right)


def _from_left(
    vector: Inexact[np.ndarray, " left"], site: Site
) -> Inexact[np.ndarray, "k b right"]:
    return (vector @ site.reshape(len(site), -1)).reshape(site.shape[1:])


def _check_marginals(
    sites: Sequence[Site], lefts: Sequence[_Scaled], rights: Sequence[_Scaled]
) -> None:
    """The density matrix of each site, together with the next one if that is small enough."""
    for k, site in enumerate(sites):
        opened, dim = _from_left(lefts[k].vector, site), site.shape[1]
        if k + 1 < len(sites) and (both := dim * sites[k + 1].shape[1]) <= _LARGEST_MARGINAL:
            following = sites[k + 1] @ rights[k + 2].vector
            pair = opened @ following.reshape(len(following), -1)
            rho = pair.reshape(dim, dim, *following.shape[1:]).swapaxes(1, 2).reshape(both, both)
            place = f"sites {k} and {k + 1}"
        else:
            rho, place = opened @ rights[k + 1].vector, f"site {k}"
        if not (trace := rho.trace()):
            _refuse(f"its trace is zero but for round-off, as {place} show")
        rho = rho / trace
        hermitian = (rho + rho.conj().T) / 2
        if np.linalg.norm(rho - hermitian) > _SKEW * np.linalg.norm(rho):
            _refuse(f"it is not Hermitian on {place}")
        if (negative := np.minimum(np.linalg.eigvalsh(hermitian), 0).sum()) < -_NEGATIVE:
            _refuse(f"on {place} it has negative probabilities, which add up to {negative:.2g}")


def _check_product_states(sites: Sequence[Site]) -> None:
    """A Hamiltonian with a small shift has positive marginals, but a low energy shows it."""
    lowest, low_exponent = _extreme_product(sites, 0)
    if lowest >= 0:
        return
    highest, high_exponent = _extreme_product(sites, -1)
    depth = math.log(-lowest) + LN2 * (low_exponent - high_exponent)
    if highest <= 0 or depth > math.log(_DEPTH * highest):
        _refuse("a product state has a clearly negative probability, as in a shifted Hamiltonian")


def _tilted(dim: int) -> Matrix:
    """A mixed state without symmetry, since the search would stay on a symmetric saddle."""
    direction = 0.5 ** np.arange(dim)
    rho = np.eye(dim) + np.outer(direction, direction)
    return rho / rho.trace()


def _extreme_product(sites: Sequence[Site], which: int) -> tuple[float, int]:
    """A low (0) or a high (-1) expectation in a product state, with its binary exponent.

    Each site in turn takes its best state, given all the others.
    """
    starts = [np.tensordot(site, _tilted(site.shape[1]), ((1, 2), (0, 1))) for site in sites]
    behind = _partial_products([matrix.T for matrix in starts[::-1]])
    for _ in range(_SWEEPS):
        ahead, behind = behind[-2::-1], [_END]
        for site, rest in zip(sites, ahead, strict=True):
            local = _from_left(behind[-1].vector, site) @ rest.vector
            best = np.linalg.eigh(local + local.conj().T)[1][:, which]
            behind.append(behind[-1].times(np.einsum("p,lpqr,q->lr", best.conj(), site, best)))
        sites = [site.swapaxes(0, 3) for site in sites[::-1]]
    return float(behind[-1].vector[0].real), behind[-1].exponent
