"""A probability distribution over outcomes, as a network and what is measured on it."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jopes._checks import check_fraction, is_traced
from jopes._numerics import map_rows, with_gradient_of
from jopes.distributions.measurement import Measurement, plain
from jopes.distributions.sweep import Sweep
from jopes.states.base import State, to_device

# The log of the unnormalised probability of one outcome, given in the order of the steps.
Weigher = Callable[[Int[Array, " steps"]], Float[Array, ""]]
Rows = TypeVar("Rows", Array, np.ndarray)

_BATCH_BYTES = 24 * 2**20
_MAX_LANES = 2048
# Those two suit a CPU's caches. An accelerator has the memory, and pays for each launch.
_ACCELERATOR_FACTOR = 16


class Distribution(eqx.Module):
    """What `measure` and `pauli` return. Its leaves are those of the state and the measurement.

    A network implements `_gauge` for drawing, and `_weigher` and `_log_norm` for gradients, since
    the gauge has no derivative at rank-deficient tensors.
    """

    state: State
    _measurement: Measurement

    @property
    def dims(self) -> tuple[int, ...]:
        """The number of values in each column of an outcome."""
        return tuple(self._measurement.shapes[site][0] for site in self.sites)

    @property
    def sites(self) -> tuple[int, ...]:
        """The site of the state in each column of an outcome."""
        return self._measurement.sites

    @property
    def num_sites(self) -> int:
        return len(self.sites)

    @property
    def order(self) -> tuple[int, ...]:
        """The columns in the order in which they are drawn, which also orders the intervals."""
        column = {site: k for k, site in enumerate(self.sites)}
        return tuple(column[site] for site in self._visited_sites())

    @property
    def log_prob_given(self) -> Float[Array, ""]:
        """The log probability of the condition; 0 if there is none."""
        if not self._measurement.conditioned:
            return jnp.zeros((), self._real)
        return log_norm(self) - log_norm(type(self)(self.state, plain(self.state.dims)))

    @property
    def prob_given(self) -> Float[Array, ""]:
        return jnp.exp(self.log_prob_given)

    @abc.abstractmethod
    def _gauge(self, cutoff: Float[Array, ""] | None) -> Sweep:
        """The sweep; a cutoff of None asks for the default."""

    @abc.abstractmethod
    def _weigher(self) -> Weigher:
        """Differentiable, and on the same scale as `_log_norm`."""

    @abc.abstractmethod
    def _log_norm(self) -> Float[Array, ""]:
        """The sweep's `log_norm`, by differentiable steps."""

    @property
    @abc.abstractmethod
    def _coherent(self) -> bool:
        """Whether `_weigher` works on amplitudes, and so is accurate in any gauge."""

    @property
    @abc.abstractmethod
    def _lane_entries(self) -> int:
        """Roughly how many numbers a step works on for each lane."""

    def _visited_sites(self) -> tuple[int, ...]:
        return tuple(sorted(self.sites))

    @property
    def _real(self) -> np.dtype:
        return jnp.finfo(self.state.dtype).dtype

    @property
    def _step_dims(self) -> tuple[int, ...]:
        dims = self.dims
        return tuple(dims[column] for column in self.order)

    @property
    def _lanes(self) -> int:
        """As many lanes as keep the working memory modest."""
        entries = max(self._lane_entries, self.num_sites * max(self.dims) // 2)
        lanes = _BATCH_BYTES // (entries * self.state.dtype.itemsize)
        lanes = min(1 << max(lanes.bit_length() - 1, 4), _MAX_LANES)
        # Just below a power of two, at which transposing would hit the same cache lines again.
        return lanes * (1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR) - 8

    def __repr__(self) -> str:
        return f"Distribution({self.num_sites} sites of {self.state!r})"


@jax.jit
def gauge(distribution: Distribution, cutoff: Float[Array, ""] | float | None = None) -> Sweep:
    limit = None if cutoff is None else jnp.asarray(cutoff, distribution._real)
    return lax.stop_gradient(distribution)._gauge(limit)


def shaken(distribution: Distribution) -> list[Distribution]:
    """Copies whose numbers differ in their last digits. What round-off made differs among them."""
    rng = np.random.default_rng(0)

    def shake(leaf: Array) -> Array:
        noise = 64 * np.finfo(leaf.dtype).eps * rng.standard_normal(leaf.shape)
        return to_device((np.asarray(leaf) * (1 + noise)).astype(leaf.dtype))

    return [jax.tree.map(shake, distribution) for _ in range(3)]


def withstands_shaking(logs: Sequence[Float[Array | np.ndarray, ""]]) -> bool:
    """Whether the logs of one probability, from a distribution and its `shaken` copies, agree."""
    return bool(np.isfinite(logs).all() and np.ptp(logs) < 1)


def check_cutoff(cutoff: float | None) -> float | None:
    return None if cutoff is None else check_fraction("cutoff", cutoff)


def check_valid(distribution: Distribution, log_norm: Float[Array, ""]) -> None:
    """Explain a norm that is not finite. Updates such as an optimiser's skip the constructor."""
    if is_traced(log_norm) or np.isfinite(log_norm):
        return
    distribution.state.validate()
    raise ValueError(f"the state is zero, or beyond the range of {distribution.state.dtype}")


def checked_gauge(distribution: Distribution, cutoff: float | None) -> Sweep:
    sweep = gauge(distribution, check_cutoff(cutoff))
    check_valid(distribution, sweep.log_norm)
    return sweep


@jax.jit
def log_norm(distribution: Distribution) -> Float[Array, ""]:
    return with_gradient_of(gauge(distribution).log_norm, lambda d: d._log_norm(), distribution)


def to_columns(order: tuple[int, ...], values: Rows) -> Rows:
    """From the order of the steps to that of the columns, along the last axis."""
    return values if list(order) == sorted(order) else values[..., np.argsort(order)]


def to_steps(order: tuple[int, ...], outcomes: Rows) -> Rows:
    return outcomes if list(order) == sorted(order) else outcomes[..., np.array(order)]


def log_weights(
    distribution: Distribution, outcomes: Int[Array, "count sites"]
) -> Float[Array, " count"]:
    values = to_steps(distribution.order, outcomes)
    weigh = distribution._weigher()
    return map_rows(jax.vmap(lambda v: weigh(v.astype(jnp.int32))), distribution._lanes, values)


def differentiable(
    distribution: Distribution,
    outcomes: Int[Array, "count sites"],
    log_probs: Float[Array, " count"],
) -> Float[Array, " count"]:
    """Give log probabilities that a sweep found their gradient in the state and the basis."""
    return with_gradient_of(
        log_probs, lambda d, x: log_weights(d, x) - d._log_norm(), distribution, outcomes
    )
