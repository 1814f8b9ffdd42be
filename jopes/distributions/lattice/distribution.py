"""A measurement of a PEPS, and the bonds of its boundaries."""

import bisect
import dataclasses
import math
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jopes._checks import check_count, check_fits, fits
from jopes._numerics import AnyArray, namespace
from jopes.distributions.base import Distribution
from jopes.distributions.canonical import traced_form
from jopes.distributions.dense import table_form, table_of
from jopes.distributions.lattice.above import round_off
from jopes.distributions.lattice.amplitudes import log_weights, wide_log_weights
from jopes.distributions.lattice.below import fits_above
from jopes.distributions.lattice.gauge import is_isometric
from jopes.distributions.lattice.measured import Measured, Ranks, full_ranks
from jopes.distributions.lattice.norm import Contraction
from jopes.distributions.lattice.segment import LatticeSegment
from jopes.distributions.measurement import Measurement, plain
from jopes.distributions.scan import CanonicalForm
from jopes.runtime.compiling import is_traced, runs_now
from jopes.runtime.machine import cores, on_cpu
from jopes.runtime.memo import remembered
from jopes.runtime.sizes import boundaries_in_a_tile
from jopes.states.lattice import PEPS, dense_bytes, in_rows

_TRACED = (
    "a PEPS has no gradients, and neither it nor its measurement can be an argument of jit, vmap "
    "or grad, since its boundaries are made on the host; let the function close over it instead"
)


class LatticeForm(CanonicalForm):
    # The log of the squared norm of the segment's own tensors.
    log_norm_of_grid: Float[AnyArray, ""] = dataclasses.field(kw_only=True)


class LatticeDistribution(Distribution):
    state: PEPS
    # The bond of the boundary above a row. That of the boundary below follows from it.
    boundary_bond: int = eqx.field(static=True)
    # Whether the rows below each row sum to the identity.
    isometric: bool = eqx.field(static=True)
    # Whether a table of all outcomes takes the place of boundaries that would not fit.
    tabled: bool = eqx.field(static=True, default=False)

    gauged_on_host: ClassVar[bool] = True

    def __init__(self, state: PEPS, measurement: Measurement, boundary_bond: int | None = None):
        if is_traced((state, measurement)):
            raise TypeError(_TRACED)
        _check_nothing_traced_out(measurement)
        self.state, self._measurement = state, measurement
        asked = self._default_bond if boundary_bond is None else boundary_bond
        self.boundary_bond = check_count("boundary_bond", asked)
        self.isometric = not measurement.conditioned and remembered(
            "isometric", state, lambda: is_isometric(state)
        )
        needed = self._working_bytes(self.boundary_bond)
        self.tabled = not fits(needed) and self._table_fits()
        if not self.tabled:
            self._check_fits(needed)

    def _table_fits(self) -> bool:
        shapes = Measured(self.state, self.measurement).shapes
        blanks = [np.broadcast_to(0.0, shape) for shape in shapes]
        rows = in_rows(blanks, self.state.shape[1])
        # A perturbed copy of the amplitudes is made beside them.
        small = math.prod(self.dims) <= 2**30
        return small and fits(2 * dense_bytes(rows, np.dtype(complex).itemsize))

    def _check_fits(self, needed: int) -> None:
        height, width = self.state.shape
        try:
            check_fits(
                f"a {height}x{width} lattice with boundary_bond={self.boundary_bond}", needed
            )
        except ValueError as error:
            bonds = range(1, min(self.boundary_bond, 2**20))
            bond = bisect.bisect(bonds, False, key=lambda bond: not self._would_fit(bond))
            remedy = f"boundary_bond={bond} fits" if bond else "no boundary_bond fits"
            raise ValueError(f"{error}; {remedy}") from None

    def _would_fit(self, bond: int) -> bool:
        """A condition also needs the norm of the state without it."""
        if self.measurement.conditioned:
            whole = LatticeDistribution(self.state, plain(self.state.dims), 1)
            if not (fits(whole._working_bytes(bond)) or whole._table_fits()):
                return False
        return fits(self._working_bytes(bond))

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
        ranks = full_ranks(Measured(self.state, self.measurement).shapes, self.state.shape[1])
        return ranks._replace(below=1) if self.isometric else ranks

    @property
    def bonds(self) -> tuple[int, int]:
        return self._bonds_for(self.boundary_bond)

    def _bonds_for(self, above: int) -> tuple[int, int]:
        """Of the boundaries above and below. That below has a ket and a bra, and so needs more."""
        ranks = self._ranks
        below = math.ceil(3 * above * self._lattice_bond / 4)
        return min(above, ranks.above), min(below, ranks.below)

    def approximation(self) -> list[int]:
        return [] if self.tabled or self.bonds == self._ranks[:2] else list(self.bonds)

    @property
    def pure(self) -> bool:
        return False

    @property
    def _most_values(self) -> int:
        return max(values for values, _ in self.measurement.shapes)

    @property
    def lane_entries(self) -> int:
        return self._most_values if self.tabled else self._lane_entries(*self.bonds)

    def _lane_entries(self, above: int, below: int) -> int:
        down = self.state.block.shape[1]
        return self.state.shape[1] * self._most_values * above**2 * (below + 2 * down)

    def _working_bytes(self, bond: int) -> int:
        (above, below), (sites, down, side, *_) = self._bonds_for(bond), self.state.block.shape
        values, width = self._most_values, self.state.shape[1]
        shared = sites * down**2 * (3 * below**2 + 4 * side**2 * values)
        on_host = below**2 * (down * side) ** 2 * 8 * values + 4 * width * (below * down) ** 2
        in_passing = above**2 * (side**2 * (width + 2 * down**2) + 2 * below * values * down)
        # Where lanes are large, each core works on about one tile of them at a time.
        at_once = boundaries_in_a_tile() * (cores() if on_cpu() else 1)
        in_tiles = at_once * (2 * self._lane_entries(above, below) + in_passing)
        # A basis can make a real state complex.
        return np.dtype(complex).itemsize * (shared + on_host + in_tiles)

    def gauge(self, gauged_state: None) -> CanonicalForm:
        if is_traced(self):
            raise TypeError(_TRACED)
        lattice, real = Measured(self.state, self.measurement), self.real_dtype
        if self.tabled:
            norms, log_norm = lattice.table()
            return table_form(norms.astype(real), self.step_dims, True, real.type(log_norm))
        (above, below), ranks = self.bonds, self._ranks
        found = Contraction(lattice, below, below == ranks.below, self.isometric).checked()
        tolerance = 0.0 if above == ranks.above else None
        is_a_state = np.isfinite(found.log_norm)
        if tolerance is None and is_a_state and fits_above(found.grid, above, round_off(real)):
            tolerance = round_off(real)
        dims = np.array([values for values, _ in self.measurement.shapes], np.int32)
        grid, under = lattice.rounded(found.grid), lattice.rounded(found.below)
        segment = LatticeSegment(grid, under, dims, above, tolerance)
        return LatticeForm.of(
            [(segment, max(self.sites) + 1)],
            real.type(found.log_norm + 2 * found.log_scale),
            self.step_dims,
            from_amplitudes=False,
            positions=self.visited_sites(),
            log_norm_of_grid=real.type(found.log_norm),
        )

    def table(
        self, form: CanonicalForm, gauged_state: None
    ) -> Float[np.ndarray, " outcomes"] | None:
        return table_of(form) if self.tabled else None

    def reference_bonds(self) -> tuple[int, ...]:
        bond = 2 * max(self.boundary_bond, self._default_bond)
        full = self._ranks.projected
        return (full,) if full <= bond else (bond, 3 * bond // 4)

    def _on_sites(self, outcomes: Int[AnyArray, "count sites"]) -> Int[AnyArray, "count _ _"]:
        # The one value of a given site is 0, which a spare column supplies.
        columns = np.full(self.state.num_sites, self.num_sites)
        columns[list(self.sites)] = range(self.num_sites)
        outcomes = outcomes if is_traced(outcomes) else np.asarray(outcomes)
        values = namespace(outcomes).pad(outcomes.astype(np.int32), ((0, 0), (0, 1)))[:, columns]
        return values.reshape(-1, *self.state.shape)

    def direct_log_probs(
        self, outcomes: Int[AnyArray, "count sites"]
    ) -> Float[AnyArray, " count"] | None:
        """One layer resolves a conditional probability that two would lose to round-off."""
        if self.approximate or self.tabled:
            return None
        form, lattice = traced_form(self), Measured(self.state, self.measurement)
        if runs_now(outcomes):
            logs = wide_log_weights(lattice.unpadded(lattice.grid()), self._on_sites(outcomes))
            if logs is not None:
                return (logs - form.log_norm).astype(self.real_dtype)
        return self.true_log_probs(outcomes, self._ranks.projected)

    def true_log_probs(
        self, outcomes: Int[AnyArray, "count sites"], bond: int
    ) -> Float[AnyArray, " count"]:
        form: Any = traced_form(self)
        (segment,) = form.segments
        fits_by_value = segment.tolerance and bond >= segment.bond
        tolerance = (
            0.0 if bond >= self._ranks.projected else segment.tolerance if fits_by_value else None
        )
        return (
            log_weights(segment.grid, bond, tolerance, self._on_sites(outcomes))
            - form.log_norm_of_grid
        )

    def log_weight_function(self) -> NoReturn:
        raise TypeError(_TRACED)

    def log_norm(self) -> NoReturn:
        raise TypeError(_TRACED)

    def __repr__(self) -> str:
        if not self.approximate:
            return super().__repr__()
        return f"{super().__repr__()[:-1]}, approximate with boundary_bond={self.boundary_bond})"


def _check_nothing_traced_out(measurement: Measurement) -> None:
    for site, (values, traced_out) in enumerate(measurement.shapes):
        if traced_out > 1 and values == 1 and not measurement.has_povm:
            raise ValueError(
                f"site {site} is traced out, which a PEPS does not offer; report every site that "
                "is not given, and drop columns of the outcomes afterwards"
            )
        if traced_out > 1:
            raise ValueError(
                f"site {site} is traced out or has a POVM with an effect of rank above one, which "
                "a PEPS does not offer; split such an effect into effects of rank one"
            )
