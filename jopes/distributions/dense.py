"""Local measurements on a state vector or a density matrix."""

import itertools
import math
import operator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._checks import check_fits
from jopes._numerics import abs2, einsum, inverse_power_of_two, log_scaled, rescale, safe_log
from jopes.distributions.base import Distribution, Weigher
from jopes.distributions.sweep import LaneRun, Sweep
from jopes.states.dense import Dense


class TableRun(LaneRun):
    """All prefixes, shortest first. An environment is the number of a prefix."""

    # The square root of each prefix's weight, which has the range of an amplitude.
    norms: Float[Array, " prefixes"]
    dims: tuple[int, ...] = eqx.field(static=True)

    @property
    def length(self) -> int:
        return len(self.dims)

    def enter_one(self, env: Array | None) -> Array:
        return jnp.int32(0)

    def marginalise_one(
        self, step: Int[Array, ""], env: Array
    ) -> tuple[Array, Float[Array, " dim"]]:
        sizes = np.cumprod(self.dims)
        start = jnp.asarray(np.cumsum(sizes) - sizes, jnp.int32)[step]
        dim = jnp.asarray(self.dims, jnp.int32)[step]
        values = jnp.arange(max(self.dims), dtype=jnp.int32)
        children = env * dim + values
        norms = jnp.where(values < dim, self.norms[start + children], 0)
        return children, rescale(norms)[0] ** 2

    def project_one(
        self, step: Int[Array, ""], branch: Array, weight: Float[Array, ""], value: Int[Array, ""]
    ) -> Array:
        return branch


def apply_to_each_leg(array: Array, matrices: list[Array]) -> Array:
    """Multiply the legs of a flat array, in C order, by one matrix each."""
    for matrix in matrices:
        array = einsum("vp,px->xv", matrix, array.reshape(matrix.shape[1], -1))
    return array.reshape(-1)


def pair_legs(rho: Inexact[Array, "size size"], dims: tuple[int, ...]) -> Inexact[Array, " pairs"]:
    """Flatten a density matrix with the ket and the bra of each site side by side."""
    rho = rho[None]
    for dim in dims:
        rest = rho.shape[1] // dim
        rho = rho.reshape(-1, dim, rest, dim, rest).swapaxes(2, 3).reshape(-1, rest, rest)
    return rho.reshape(-1)


def _row_norms(x: Inexact[Array, "rows columns"]) -> Float[Array, " rows"]:
    """Without squares that could underflow."""
    if x.shape[1] == 1:
        return abs(x[:, 0])
    inverse, _ = inverse_power_of_two(abs(x).max(axis=1))
    return jnp.sqrt(abs2(x * inverse[:, None]).sum(axis=1)) / inverse


class DenseDistribution(Distribution):
    state: Dense

    @property
    def _on_amplitudes(self) -> bool:
        """Whether to measure the vector itself: with POVMs its density matrix can be cheaper."""
        entries = math.prod(values * hidden for values, hidden in self._measurement.shapes)
        return not self.state.mixed and entries <= max(self.state.array.size**2, 2**22)

    def _maps(self) -> list[Inexact[Array, "value hidden dim"]] | None:
        """The measurement of each site, without padding."""
        if (stack := self._measurement.maps()) is None:
            return None
        shapes = zip(self._measurement.shapes, self.state.dims, strict=True)
        sizes = [(*shape, dim) for shape, dim in shapes]
        widest = [max(v * k, d) if self._on_amplitudes else max(v, d * d) for v, k, d in sizes]
        check_fits("this measurement of a dense state (use an MPS)", 32 * math.prod(widest))
        return [stack[site, :v, :k, :d] for site, (v, k, d) in enumerate(sizes)]

    def _amplitudes(self) -> Inexact[Array, "outcomes hidden"]:
        """For each outcome, with the sites ascending, the vector over all that is traced out."""
        array, maps = rescale(self.state.array)[0], self._maps()
        if maps is None:
            return array[:, None]
        array = apply_to_each_leg(array, [m.reshape(-1, m.shape[2]) for m in maps])[None, None]
        for values, hidden in self._measurement.shapes:
            rows, columns, _ = array.shape
            array = array.reshape(rows, columns, values, hidden, -1).swapaxes(1, 2)
            array = array.reshape(rows * values, columns * hidden, -1)
        return array[:, :, 0]

    def _weights(self) -> Float[Array, " outcomes"]:
        """The weights of all outcomes, from the density matrix."""
        array, maps = rescale(self.state.array)[0], self._maps()
        rho = array if self.state.mixed else jnp.outer(array, array.conj())
        if maps is None:
            return rho.diagonal().real
        effects = [einsum("vkp,vkq->vpq", m, m.conj()).reshape(len(m), -1) for m in maps]
        return apply_to_each_leg(pair_legs(rho, self.state.dims), effects).real

    def _check_indices_fit(self) -> None:
        prefixes = sum(itertools.accumulate(self._step_dims, operator.mul))
        if prefixes > np.iinfo(np.int32).max:
            raise ValueError(
                f"a Dense state can report at most 2**30 outcomes of qubits, as its table has "
                f"32-bit indices, but this one has {math.prod(self.dims):,} outcomes; use "
                "jopes.MPS.from_dense, or measure fewer sites"
            )

    @property
    def _coherent(self) -> bool:
        return True  # there is no gauge to lose digits in

    @property
    def _lane_entries(self) -> int:
        return max(self.dims)

    def _gauge(self, cutoff: Float[Array, ""] | None) -> Sweep:
        self._check_indices_fit()
        if self._on_amplitudes:
            levels = [_row_norms(self._amplitudes())]
        else:
            levels = [jnp.sqrt(jnp.maximum(self._weights(), 0))]
        for dim in reversed(dims := self._step_dims):
            levels.insert(0, _row_norms(levels[0].reshape(-1, dim)))
        # A diagonal that is only read has no round-off of its own.
        exact = self._on_amplitudes or self._measurement.maps() is None
        run = TableRun(jnp.concatenate(levels[1:]), dims)
        return Sweep((run,), 2 * safe_log(levels[0][0]), cutoff, dims, exact)

    def _weigher(self) -> Weigher:
        self._check_indices_fit()
        dims = self._step_dims
        strides = np.array([math.prod(dims[k + 1 :]) for k in range(len(dims))], np.int32)
        table = self._amplitudes() if self._on_amplitudes else self._weights()

        def weigh(values: Array) -> Array:
            entry = table[(values * strides).sum()]
            if not self._on_amplitudes:
                return safe_log(entry)
            amplitudes, exponent = rescale(entry)
            return log_scaled(abs2(amplitudes).sum(), 2 * exponent)

        return weigh

    def _log_norm(self) -> Float[Array, ""]:
        weights = abs2(self._amplitudes()) if self._on_amplitudes else self._weights()
        return safe_log(weights.sum())
