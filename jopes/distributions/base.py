"""A probability distribution over outcomes, as a network and what is measured on it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jopes._numerics import with_gradient_of
from jopes.distributions.measurement import Measurement, plain
from jopes.distributions.sweep import Sweep
from jopes.runtime.sizes import lanes_that_fit
from jopes.runtime.tiles import map_rows
from jopes.states.base import State, to_device

# The log of the unnormalised probability of one outcome, given in the order of the steps.
Weigher = Callable[[Int[Array, " steps"]], Float[Array, ""]]
# The unnormalised amplitude of such an outcome, as a mantissa and a binary exponent.
Projector = Callable[[Int[Array, " steps"]], tuple[Inexact[Array, ""], Int[Array, ""]]]
Rows = TypeVar("Rows", Array, np.ndarray)

# The most outcomes that a network is contracted for, all at once, in place of a search.
MOST_IN_A_TABLE = 2**18


class Halves(NamedTuple):
    """A pure chain in two parts, each gauged to be read from its outer end to the middle bond.

    Each ends in the Schmidt basis. An amplitude is the sum, over the Schmidt values, of the two
    halves' vectors divided by that value.
    """

    left: Sweep
    right: Sweep
    schmidt: Float[np.ndarray, " bond"]
    # The type of the vectors, whose complex entries a sweep holds as pairs of real ones.
    dtype: np.dtype


class Distribution(eqx.Module):
    """What `measure` and `pauli` return. Its leaves are those of the state and the measurement.

    A network implements `gauge` for drawing, and `weigher` and `log_norm` for gradients, since
    the gauge has no derivative at rank-deficient tensors.
    """

    state: State
    _measurement: Measurement

    # Whether `gauge` needs NumPy arrays, and so runs on the host even inside a caller's `jit`.
    gauged_on_host: ClassVar[bool] = False

    @property
    def measurement(self) -> Measurement:
        return self._measurement

    @property
    def dims(self) -> tuple[int, ...]:
        """The number of values in each column of an outcome."""
        shapes = self.measurement.shapes
        return tuple(shapes[site][0] for site in self.sites)

    @property
    def sites(self) -> tuple[int, ...]:
        """The site of the state in each column of an outcome."""
        return self.measurement.sites

    @property
    def num_sites(self) -> int:
        return len(self.sites)

    @property
    def order(self) -> tuple[int, ...]:
        """The columns in the order in which they are drawn, which also orders the intervals."""
        column = {site: k for k, site in enumerate(self.sites)}
        return tuple(column[site] for site in self.visited_sites())

    @property
    def log_prob_given(self) -> Float[Array, ""]:
        """The log probability of the condition; 0 if there is none."""
        from jopes.distributions.gauging import log_norm  # which needs this class

        if not self.measurement.conditioned:
            return to_device(np.zeros((), self.real_dtype))
        return to_device(log_norm(self) - log_norm(self.unconditioned()))

    @property
    def prob_given(self) -> Float[Array, ""]:
        return jnp.exp(self.log_prob_given)

    @property
    def approximate(self) -> bool:
        """Whether samplers draw from a distribution near the true one, and not from that itself."""
        return bool(self.approximation())

    def approximation(self) -> list[int]:
        """The settings that fix which nearby distribution that is; none for the true one."""
        return []

    def unconditioned(self) -> "Distribution":
        """A distribution whose norm is that of the whole state."""
        return type(self)(self.state, plain(self.state.dims))

    def gauge_state(self) -> Any:
        """On the host: the part of the gauge that all measurements without a condition share."""
        return None

    @abc.abstractmethod
    def gauge(self, gauged_state: Any) -> Sweep:
        """The sweep, in NumPy if the leaves are. It gets the result of `gauge_state`, or None."""

    # Shortcuts that a network may offer. Every sampler also works without them.

    def for_listing(self) -> "Distribution":
        """The same distribution, in the form that is cheapest for many draws."""
        return self

    def for_shots(self) -> "Distribution":
        """One that also reports what is traced out, if drawing that costs less."""
        return self.for_listing()

    def table(self, sweep: Sweep, gauged_state: Any) -> Float[np.ndarray, " outcomes"] | None:
        """From its NumPy sweep: all probabilities in C order over the steps, if they are few."""
        return None

    def halves(self, gauged_state: Any) -> Halves | None:
        """On the host, for a search that meets in the middle."""
        return None

    @abc.abstractmethod
    def weigher(self) -> Weigher:
        """Differentiable, and on the same scale as `log_norm`."""

    def projector(self) -> Projector:
        """As `weigher`, with the phase. Only for a pure state of which nothing is traced out."""
        raise TypeError(f"{self!r} has no amplitudes; use jopes.log_prob")

    @abc.abstractmethod
    def log_norm(self) -> Float[Array, ""]:
        """The sweep's `log_norm`, by differentiable steps."""

    @property
    @abc.abstractmethod
    def coherent(self) -> bool:
        """Whether `weigher` works on amplitudes, and so is accurate in any gauge."""

    @property
    @abc.abstractmethod
    def lane_entries(self) -> int:
        """Roughly how many numbers a step works on for each lane."""

    def visited_sites(self) -> tuple[int, ...]:
        """The reported sites in the order of the steps."""
        return tuple(sorted(self.sites))

    @property
    def real_dtype(self) -> np.dtype:
        return jnp.finfo(self.state.dtype).dtype

    @property
    def step_dims(self) -> tuple[int, ...]:
        """`dims` in the order of the steps."""
        dims = self.dims
        return tuple(dims[column] for column in self.order)

    @property
    def lanes(self) -> int:
        """As many lanes as keep the working memory modest."""
        return lanes_that_fit(self.lane_bytes)

    @property
    def lane_bytes(self) -> int:
        # A lane's row of values counts only on very long chains, so that others share programs.
        for_values = self.num_sites * max(self.dims) // 8
        return max(self.lane_entries, for_values) * self.state.dtype.itemsize

    def __repr__(self) -> str:
        return f"Distribution({self.num_sites} sites of {self.state!r})"


def to_columns(order: tuple[int, ...], values: Rows) -> Rows:
    """From the order of the steps to that of the columns, along the last axis."""
    return values if list(order) == sorted(order) else values[..., np.argsort(order)]


def to_steps(order: tuple[int, ...], outcomes: Rows) -> Rows:
    return outcomes if list(order) == sorted(order) else outcomes[..., np.array(order)]


def log_weights(
    distribution: Distribution, outcomes: Int[Array, "count sites"]
) -> Float[Array, " count"]:
    """The logs of the unnormalised probabilities, by differentiable steps."""
    values = to_steps(distribution.order, outcomes)
    weigh = distribution.weigher()
    return map_rows(jax.vmap(lambda v: weigh(v.astype(jnp.int32))), distribution.lanes, values)


def differentiable(
    distribution: Distribution,
    outcomes: Int[Array, "count sites"],
    log_probs: Float[Array, " count"],
) -> Float[Array, " count"]:
    """Give log probabilities that a sweep found their gradient in the state and the basis."""
    return with_gradient_of(
        log_probs, lambda d, x: log_weights(d, x) - d.log_norm(), distribution, outcomes
    )
