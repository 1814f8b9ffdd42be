"""Shots without density matrices: draw each traced-out value as well, and forget it.

A traced-out value is that of an unreported site, of a Kraus factor or of a purification leg. Once
it is drawn, a prefix leaves a vector. The finer distribution that reports it has the leaves of the
original, so the two share the state's gauge.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Inexact, Int

from jopes._numerics import AnyArray, namespace, resize
from jopes.distributions.base import Distribution
from jopes.distributions.measurement import Measurement
from jopes.distributions.scan import outcome_dtype


class Unravelled(Measurement):
    """Nothing is traced out: what would be is the lowest digit of each site's value."""

    traced_out: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, measurement: Measurement, sites: list[int]) -> Self:
        """It also reports `sites`, in columns after those of `measurement`."""
        fields = {f.name: getattr(measurement, f.name) for f in dataclasses.fields(measurement)}
        fields["sites"] = tuple(dict.fromkeys([*measurement.sites, *sites]))
        fields["shapes"] = tuple(
            (values * traced_out, 1) for values, traced_out in measurement.shapes
        )
        return cls(**fields, traced_out=tuple(traced_out for _, traced_out in measurement.shapes))

    def maps(self) -> Inexact[Array, "sites value 1 dim"] | None:
        if self.kraus is None:
            return super().maps()
        # An effect has many factors, and each gives other shots. The triangular one is unique.
        factors = namespace(self.kraus).linalg.qr(self.kraus, mode="r")
        sites, values, most_traced_out, dim = factors.shape
        with_zeros = resize(factors, (sites, values + 1, most_traced_out, dim))
        joint = np.arange(max(size for size, _ in self.shapes))
        value, traced_out = np.divmod(joint[None, :], np.array(self.traced_out)[:, None])
        fused = with_zeros[np.arange(sites)[:, None], np.minimum(value, values), traced_out]
        plain = Measurement(self.unitaries, fused[:, :, None], self.sites, self.shapes, False)
        return plain.maps()


def vectors_are_cheaper(with_vectors: int, with_matrices: int, bond: int) -> bool:
    """From the number of sites that each way passes. A matrix takes two products for each row."""
    return with_vectors <= 2 * bond * with_matrices


class Report(NamedTuple):
    """How the values that were drawn, step by step, become the columns of an outcome."""

    dims: tuple[int, ...]
    # For each column: its step, and how many traced-out values go with each of its own.
    steps: tuple[int, ...]
    traced_out: tuple[int, ...]
    # Whether anything is left out, so that the probability of a draw is not that of its outcome.
    forgets: bool

    @classmethod
    def of(cls, asked: Distribution, drawn: Distribution) -> Self:
        dims, drawn_dims = asked.dims, drawn.dims
        steps = tuple(np.argsort(drawn.order)[: len(dims)].tolist())
        traced_out = tuple(joint // dim for dim, joint in zip(dims, drawn_dims, strict=False))
        return cls(dims, steps, traced_out, drawn_dims != dims)

    def columns(self, values: Int[AnyArray, "count steps"]) -> Int[AnyArray, "count sites"]:
        if self.steps != tuple(range(values.shape[1])):
            values = values[:, np.array(self.steps)]
        if (most := max(self.traced_out)) > 1:
            values = values // np.array([self.traced_out], outcome_dtype((most + 1,)))
        return values.astype(outcome_dtype(self.dims))
