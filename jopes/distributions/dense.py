"""Local measurements on a state vector or a density matrix."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._checks import check_fits
from jopes._numerics import abs2, einsum, rescale, safe_log
from jopes.distributions.base import Distribution, Weigher, default_cutoff
from jopes.distributions.sweep import LaneRun, Sweep
from jopes.states.dense import Dense


class TableRun(LaneRun):
    """The weights of all prefixes, shortest first. An environment is the number of a prefix."""

    weights: Float[Array, " prefixes"]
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
        return children, jnp.where(values < dim, self.weights[start + children], 0)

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


class DenseDistribution(Distribution):
    state: Dense

    @property
    def _on_amplitudes(self) -> bool:
        """Whether to measure the vector itself: with POVMs its density matrix can be cheaper."""
        entries = math.prod(values * hidden for values, hidden in self._measurement.shapes)
        return not self.state.mixed and entries <= max(self.state.array.size**2, 2**22)

    def _weights(self) -> Float[Array, " outcomes"]:
        """The weights of all outcomes, with the sites ascending."""
        array, dims = rescale(self.state.array)[0], self.state.dims
        stack, shapes = self._measurement.maps(), self._measurement.shapes
        if stack is None:
            return array.diagonal().real if self.state.mixed else abs2(array)
        sizes = [(*shape, dim) for shape, dim in zip(shapes, dims, strict=True)]
        maps = [stack[site, :v, :k, :d] for site, (v, k, d) in enumerate(sizes)]
        widest = [max(v * k, d) if self._on_amplitudes else max(v, d * d) for v, k, d in sizes]
        check_fits("this measurement of a dense state (use an MPS)", 32 * math.prod(widest))
        if self._on_amplitudes:
            weights = abs2(apply_to_each_leg(array, [m.reshape(-1, m.shape[2]) for m in maps]))
            if all(hidden == 1 for _, hidden in shapes):
                return weights
            for values, hidden in shapes:
                weights = weights.reshape(values, hidden, -1).sum(axis=1).T
            return weights.reshape(-1)
        rho = array if self.state.mixed else jnp.outer(array, array.conj())
        effects = [einsum("vkp,vkq->vpq", m, m.conj()).reshape(len(m), -1) for m in maps]
        return apply_to_each_leg(pair_legs(rho, dims), effects).real

    @property
    def _coherent(self) -> bool:
        return True  # there is no gauge to lose digits in

    @property
    def _lane_entries(self) -> int:
        return max(self.dims)

    def _gauge(self, cutoff: Float[Array, ""] | None) -> Sweep:
        dims = self._step_dims
        levels = [jnp.maximum(self._weights(), 0)]
        for dim in reversed(dims):
            levels.insert(0, levels[0].reshape(-1, dim).sum(axis=1))
        if cutoff is None:
            # A diagonal that is only read or summed has no round-off of its own.
            exact = self._on_amplitudes or self._measurement.maps() is None
            cutoff = jnp.asarray(default_cutoff(self._real, exact), self._real)
        run = TableRun(jnp.concatenate(levels[1:]), dims)
        return Sweep((run,), safe_log(levels[0][0]), cutoff, dims)

    def _weigher(self) -> Weigher:
        weights, dims = self._weights(), self._step_dims
        strides = np.array([math.prod(dims[k + 1 :]) for k in range(len(dims))], np.int32)
        return lambda values: safe_log(weights[(values * strides).sum()])

    def _log_norm(self) -> Float[Array, ""]:
        return safe_log(self._weights().sum())
