"""A measurement of a PEPS, and the bonds of its boundaries."""

import dataclasses
import math
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jopes._checks import check_count, check_fits, is_traced
from jopes._numerics import AnyArray, einsum, namespace, resize
from jopes.distributions.base import Distribution
from jopes.distributions.gauging import whole_sweep
from jopes.distributions.lattice.amplitudes import log_weights
from jopes.distributions.lattice.below import boundaries
from jopes.distributions.lattice.bonds import Ranks, full_ranks
from jopes.distributions.lattice.gauge import Grid, balanced, is_isometric, normalised
from jopes.distributions.lattice.run import LatticeRun
from jopes.distributions.lattice.truncation import TILE
from jopes.distributions.measurement import Measurement, plain
from jopes.distributions.sweep import Sweep
from jopes.runtime.machine import cores
from jopes.runtime.memo import remembered
from jopes.states.lattice import PEPS

_TRACED = (
    "a PEPS has no gradients, and neither it nor its measurement can be an argument of jit, vmap "
    "or grad, since its boundaries are made on the host; let the function close over it instead"
)


class LatticeSweep(Sweep):
    # The log of the squared norm of the run's own tensors.
    log_norm_of_grid: Float[AnyArray, ""] = dataclasses.field(kw_only=True)


class LatticeDistribution(Distribution):
    state: PEPS
    # The bond of the boundary above a row. That of the boundary below follows from it.
    boundary_bond: int = eqx.field(static=True)
    # Whether the rows below each row sum to the identity.
    isometric: bool = eqx.field(static=True)

    gauged_on_host: ClassVar[bool] = True

    def __init__(self, state: PEPS, measurement: Measurement, boundary_bond: int | None = None):
        if is_traced((state, measurement)):
            raise TypeError(_TRACED)
        _check_nothing_hidden(measurement)
        self.state, self._measurement = state, measurement
        asked = self._default_bond if boundary_bond is None else boundary_bond
        self.boundary_bond = check_count("boundary_bond", asked)
        self.isometric = not measurement.conditioned and remembered(
            "isometric", state, lambda: is_isometric(state)
        )
        height, width = state.shape
        what = f"a {height}x{width} lattice with boundary_bond={self.boundary_bond}"
        check_fits(what, self._working_bytes())

    def unconditioned(self) -> "LatticeDistribution":
        return LatticeDistribution(self.state, plain(self.state.dims), self.boundary_bond)

    @property
    def _lattice_bond(self) -> int:
        return max(self.state.block.shape[1:-1])

    @property
    def _default_bond(self) -> int:
        """At twice the lattice's bond, rare outcomes of a Heisenberg state are off by percents."""
        return 3 * self._lattice_bond - 1

    @property
    def _ranks(self) -> Ranks:
        pairs = zip(self.state.shapes, self.measurement.shapes, strict=True)
        shapes = tuple((*shape[:-1], values) for shape, (values, _) in pairs)
        ranks = full_ranks(shapes, self.state.shape[1])
        return ranks._replace(below=1) if self.isometric else ranks

    @property
    def bonds(self) -> tuple[int, int]:
        """Of the boundaries above and below. That below has a ket and a bra, and so needs more."""
        ranks, above = self._ranks, self.boundary_bond
        below = math.ceil(3 * above * self._lattice_bond / 4)
        return min(above, ranks.above), min(below, ranks.below)

    def approximation(self) -> list[int]:
        return [] if self.bonds == self._ranks[:2] else list(self.bonds)

    @property
    def coherent(self) -> bool:
        return False

    @property
    def _most_values(self) -> int:
        return max(values for values, _ in self.measurement.shapes)

    @property
    def lane_entries(self) -> int:
        (above, below), down = self.bonds, self.state.block.shape[1]
        return self.state.shape[1] * self._most_values * above**2 * (below + 2 * down)

    def _working_bytes(self) -> int:
        (above, below), (sites, down, side, *_) = self.bonds, self.state.block.shape
        values, width = self._most_values, self.state.shape[1]
        shared = sites * down**2 * (3 * below**2 + 4 * side**2 * values)
        on_host = below**2 * (down * side) ** 2 * 8 * values + 4 * width * (below * down) ** 2
        in_passing = above**2 * (side**2 * (width + 2 * down**2) + 2 * below * values * down)
        # Where lanes are large, each core works on about one tile of them at a time.
        in_tiles = cores() * TILE * (2 * self.lane_entries + in_passing)
        # A basis can make a real state complex.
        return np.dtype(complex).itemsize * (shared + on_host + in_tiles)

    def _measured(self) -> Grid:
        """The tensors in double precision, with a leg for the values in place of the site's."""
        tensors, shape = self.state.definition()[0], self.state.block.shape[1:]
        block = np.stack([resize(tensor, shape) for tensor in tensors])
        block = block.astype(np.result_type(block.dtype, float))
        if (maps := self.measurement.maps()) is not None:
            block = einsum("nurdlp,nvp->nurdlv", block, maps[:, :, 0])
        return block.reshape(*self.state.shape, *block.shape[1:])

    def gauge(self, gauged_state: None) -> Sweep:
        if is_traced(self):
            raise TypeError(_TRACED)
        grid, (above, below) = self._measured(), self.bonds
        if np.isfinite(grid).all() and grid.any(axis=(2, 3, 4, 5, 6)).all():
            grid, log_scale = normalised(grid) if self.isometric else balanced(grid)
            under, log_norm = boundaries(grid, below, self.isometric)
        else:
            under, log_scale, log_norm = np.zeros(0), 0.0, -np.inf
        real = self.real_dtype
        dtype = np.result_type(real, np.complex64) if np.iscomplexobj(grid) else real
        dims = np.array([values for values, _ in self.measurement.shapes], np.int32)
        lossless = above == self._ranks.above
        run = LatticeRun(grid.astype(dtype), under.astype(dtype), dims, above, lossless)
        return LatticeSweep.of(
            [(run, max(self.sites) + 1)],
            real.type(log_norm + 2 * log_scale),
            self.step_dims,
            from_amplitudes=False,
            stops=self.visited_sites(),
            log_norm_of_grid=real.type(log_norm),
        )

    def reference_bonds(self) -> tuple[int, ...]:
        """Bonds for `true_log_probs`: the one to trust, and if it truncates, one to check it by."""
        bond = 2 * max(self.boundary_bond, self._default_bond)
        full = self._ranks.projected
        return (full,) if full <= bond else (bond, 3 * bond // 4)

    def true_log_probs(
        self, outcomes: Int[AnyArray, "count sites"], bond: int
    ) -> Float[AnyArray, " count"]:
        """The log probabilities in the state itself. All share the error of its norm."""
        sweep: Any = whole_sweep(self)
        # The one value of a given site is 0, which a spare column supplies.
        columns = np.full(self.state.num_sites, self.num_sites)
        columns[list(self.sites)] = range(self.num_sites)
        outcomes = outcomes if is_traced(outcomes) else np.asarray(outcomes)
        values = namespace(outcomes).pad(outcomes.astype(np.int32), ((0, 0), (0, 1)))[:, columns]
        lossless = bond >= self._ranks.projected
        values = values.reshape(-1, *self.state.shape)
        return log_weights(sweep.runs[0].grid, bond, lossless, values) - sweep.log_norm_of_grid

    def weigher(self) -> NoReturn:
        raise TypeError(_TRACED)

    def log_norm(self) -> NoReturn:
        raise TypeError(_TRACED)

    def __repr__(self) -> str:
        if not self.approximate:
            return super().__repr__()
        return f"{super().__repr__()[:-1]}, approximate with boundary_bond={self.boundary_bond})"


def _check_nothing_hidden(measurement: Measurement) -> None:
    for site, (values, hidden) in enumerate(measurement.shapes):
        if hidden > 1 and values == 1 and not measurement.has_povm:
            raise ValueError(
                f"site {site} is traced out, which a PEPS does not offer; report every site that "
                "is not given, and drop columns of the outcomes afterwards"
            )
        if hidden > 1:
            raise ValueError(
                f"site {site} is traced out or has a POVM with an effect of rank above one, which "
                "a PEPS does not offer; split such an effect into effects of rank one"
            )
