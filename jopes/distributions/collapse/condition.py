"""What a condition does to a site, and the traced-out legs that it leaves behind."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jopes._numerics import AnyArray, einsum, namespace
from jopes.distributions.base import Distribution


class Condition(NamedTuple):
    """For each given site a factor K of its effect `K.conj().T @ K`; in a basis, the one bra."""

    factors: Inexact[AnyArray, "sites traced_out dim"]
    # By given site, the rows of its factor.
    ranks: dict[int, int]
    dims: tuple[int, ...]

    @classmethod
    def of(cls, distribution: Distribution) -> "Condition":
        measurement, dims = distribution.measurement, distribution.state.dims
        kept, maps = set(measurement.sites), measurement.maps()
        ranks = {
            k: traced_out for k, (_, traced_out) in enumerate(measurement.shapes) if k not in kept
        }
        if maps is None:  # nothing is given
            return cls(np.zeros((len(dims), 1, max(dims)), distribution.real_dtype), ranks, dims)
        return cls(maps[:, 0], ranks, dims)

    def factor(self, site: int) -> Inexact[AnyArray, "traced_out dim"]:
        return self.factors[site, : self.ranks[site], : self.dims[site]]


def narrowed(tensor: Inexact[AnyArray, "..."], axis: int) -> Inexact[AnyArray, "..."]:
    """`tensor` with its traced-out leg `axis` no wider than all its other legs together.

    Traced-out legs multiply as sites go. An isometry on one changes no density matrix.
    """
    xp, traced_out = namespace(tensor), tensor.shape[axis]
    if traced_out <= tensor.size // traced_out:
        return tensor
    last = xp.moveaxis(tensor, axis, -1)
    matrix = last.reshape(-1, traced_out)
    narrow = _in_its_span(matrix) if xp is np else _in_its_span_in_jax(matrix)
    return xp.moveaxis(narrow.reshape(*last.shape[:-1], -1), -1, axis)


def _span(matrix: Inexact[AnyArray, "rows traced_out"]) -> Inexact[AnyArray, "traced_out rows"]:
    return namespace(matrix).linalg.qr(matrix.conj().T)[0]


def _in_its_span(matrix: Inexact[AnyArray, "rows traced_out"]) -> Inexact[AnyArray, "rows rows"]:
    return einsum("xh,hk->xk", matrix, _span(matrix))


_in_its_span_in_jax = jax.custom_jvp(_in_its_span)
_fixed_span = jax.custom_jvp(_span)


@_in_its_span_in_jax.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """QR has no derivative at a deficient rank, but the first one of `M @ M†` needs none of it."""
    span = _fixed_span(primals[0])
    return einsum("xh,hk->xk", primals[0], span), einsum("xh,hk->xk", tangents[0], span)


@_fixed_span.defjvp
def _(*_: Any) -> Any:
    raise NotImplementedError(
        "collapse has narrowed a purification leg here, after which only first derivatives are "
        "right; for higher ones, condition with jopes.measure(state, given=...)"
    )
