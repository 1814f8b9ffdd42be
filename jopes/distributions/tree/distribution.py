"""The distribution interface on trees."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, log_total, resize, safe_log
from jopes.distributions.base import MOST_IN_A_TABLE, Amplitude, Distribution, LogWeight
from jopes.distributions.measurement import plain
from jopes.distributions.scan import CanonicalForm, Masses
from jopes.distributions.tree import amplitude, listing, shots
from jopes.distributions.tree.binary import BinaryTree, Layout, binary_tree, layout_of, leaves_of
from jopes.distributions.tree.conditionals import TreeSegment, entries_of_a_lane
from jopes.distributions.tree.gauge import Gauged, gauged
from jopes.distributions.tree.partition import Partition, cheapest_partition
from jopes.distributions.tree.prepared import Question
from jopes.distributions.tree.schedule import Op, Schedule, descent
from jopes.distributions.tree.weights import contract_tree, log_weight, transfer_log_norm
from jopes.distributions.unravelling import Unravelled, vectors_are_cheaper
from jopes.runtime.pytrees import static
from jopes.runtime.sizes import scaled_up
from jopes.states.tree import Tree

# A path is a ghost if its amplitudes give so many nats less than its density matrices did.
_MISLED = 7.0
# The multiplications at one inner node, and the shots, that make a tile worth its call.
_TILE_WORK, _LEAST_SHOTS = 2**20, 32


def _on_leaves(
    tree: BinaryTree, sites: tuple[int, ...], values: Int[AnyArray, "*lanes steps"]
) -> Int[AnyArray, "*lanes leaves"]:
    """The values of `sites` by leaf, with 0 on all others."""
    steps = np.full(len(tree.leaves), len(sites))
    steps[list(sites)] = np.arange(len(sites))
    return resize(values, (*values.shape[:-1], len(sites) + 1))[..., steps]


def _shots_in_a_tile(layout: Layout, lanes: int) -> int:
    """A share of a batch. A call for one shot pays for a whole tile, so it is kept small."""
    most = scaled_up(max(_TILE_WORK // max(map(math.prod, layout.classes)), _LEAST_SHOTS))
    return -(-lanes // max(lanes // most, 2))


class PureForm(CanonicalForm):
    """Only the root's purification leg is traced out, so amplitudes give whole outcomes."""

    segments: tuple[TreeSegment]
    partition: Partition = static(kw_only=True)
    # The site of each step.
    sites: tuple[int, ...] = static(kw_only=True)

    @property
    def resolution(self) -> float:
        return float(self.fine_cutoff)

    def draw(
        self, numbers: Callable[[int], Float[AnyArray, "rows lanes"]], used: int
    ) -> tuple[Int[AnyArray, "lanes steps"], Float[AnyArray, " lanes"]]:
        (segment,), xp = self.segments, self.xp
        rows = numbers(shots.numbers_needed(segment.tree.layout))
        size = _shots_in_a_tile(segment.tree.layout, rows.shape[1]) if self.eager else used
        parts = (rows[:, first : first + size] for first in range(0, used, size))
        tiles = [
            shots.draw(segment.tree, segment.top, self.fine_cutoff, resize(part, (len(rows), size)))
            for part in parts
        ]
        values, log_probs = (xp.concatenate(x, axis=-1) for x in zip(*tiles, strict=True))
        return values[shots.lines_of_sites(segment.tree.layout, self.sites)].T, log_probs

    def refine(
        self,
        values: Int[AnyArray, "count steps"],
        leaves: Masses,
        groups: Int[AnyArray, " count"],
        leads: Bool[AnyArray, " lanes"],
    ) -> Masses:
        """Density matrices resolve a probability to the machine's epsilon, these to its square."""
        (segment,), xp = self.segments, self.xp
        endings = amplitude.endings_of(self.partition, self.sites, self.dims)
        padded = resize(endings.outcomes(values), (len(leads), len(self.partition.subtrees)))
        leaders_first = padded[xp.argsort(~leads, stable=True)]
        distinct = amplitude.log_probs_of_endings(
            self.partition, segment, endings, leaders_first, leads.sum(dtype=np.int32)
        )
        exact = xp.asarray(distinct)[groups, : self.dims[-1]]
        believed, best = (logs.max(axis=1, keepdims=True) for logs in (leaves.logs, exact))
        # Round-off in the density matrices can lead a path to where there is next to nothing.
        misled = (best < believed - _MISLED) & (self.cutoff > 0)
        # As at any other step, the cutoff is a share of the sum, and the likeliest value stays.
        limit = xp.minimum(log_total(leaves.logs)[:, None] + safe_log(self.fine_cutoff), best)
        return Masses(exact, misled | (exact < limit))


class TreeDistribution(Distribution):
    state: Tree

    @property
    def _layout(self) -> Layout:
        return layout_of(self.state.topology)

    @property
    def _schedule(self) -> Schedule:
        return descent(self._layout, tuple(sorted(self.sites)), False)

    def visited_sites(self) -> tuple[int, ...]:
        return tuple(self._schedule.table[self._schedule.where(Op.LEAF), 1].tolist())

    @property
    def pure(self) -> bool:
        return all(traced_out == 1 for _, traced_out in self.measurement.shapes)

    @property
    def _partition(self) -> Partition:
        sizes = self.state.dims
        rows = [values * traced_out for values, traced_out in self.measurement.shapes]
        if any(count > dim for count, dim in zip(rows, sizes, strict=True)):
            sizes = (max(*rows, *sizes),) * len(sizes)  # alike, wherever the POVMs are
        return cheapest_partition(self._layout, (*sizes, 1), self.pure)

    @property
    def lane_entries(self) -> int:
        # `log_weight_function` takes all lanes at once through each inner node.
        pure, shapes = self.pure, self._layout.classes
        work = max(shape[0] * shape[2] if pure else math.prod(shape) // 2 for shape in shapes)
        return max(work, entries_of_a_lane(self._partition, pure, self.state.dtype))

    def gauge_state(self) -> Gauged:
        return gauged(binary_tree(self.state, plain(self.state.dims)), True)

    def gauge(self, gauged_state: Gauged | None) -> CanonicalForm:
        if gauged_state is None:
            measured = binary_tree(self.state, self.measurement)
            tree, top, log_norm = gauged(measured, self.measurement.maps() is None)
        else:  # without a condition each site's map is an isometry, which keeps the gauge
            tree, top, log_norm = gauged_state
            leaves = leaves_of(self.state, self.measurement)
            stacks = tuple(stack.astype(leaves.dtype, copy=False) for stack in tree.stacks)
            tree, top = BinaryTree(stacks, leaves, tree.layout), top.astype(leaves.dtype)
        sites, partition, dims = self.visited_sites(), self._partition, self.step_dims
        question = Question(partition, self.measurement.shapes, sites, self.pure)
        segments = [(TreeSegment.of(tree, top, question), len(sites))]
        if self.pure:
            return PureForm.of(segments, log_norm, dims, False, sites=sites, partition=partition)
        return CanonicalForm.of(segments, log_norm, dims, False)

    def for_shots(self) -> Distribution:
        state, measurement = self.state, self.measurement
        bond = max(max(shape, default=1) for shape in state.topology.shapes)
        if self.pure or not vectors_are_cheaper(state.num_sites, self.num_sites, bond):
            return self
        traced = [site for site, (_, traced_out) in enumerate(measurement.shapes) if traced_out > 1]
        return TreeDistribution(state, Unravelled.of(measurement, traced))

    def table(
        self, form: CanonicalForm, gauged_state: Any
    ) -> Float[np.ndarray, " outcomes"] | None:
        if not isinstance(form, PureForm) or math.prod(form.dims) > MOST_IN_A_TABLE:
            return None
        (segment,), dims = form.segments, dict(zip(form.sites, form.dims, strict=True))
        return listing.all_probabilities(segment.tree, np.asarray(segment.top), dims)

    def log_weight_function(self) -> LogWeight:
        tree, sites = binary_tree(self.state, self.measurement), self.visited_sites()
        return lambda values: log_weight(tree, _on_leaves(tree, sites, values), self.pure)

    def amplitude_function(self) -> Amplitude:
        tree, sites = binary_tree(self.state, self.measurement), self.visited_sites()

        def project(values: Array) -> tuple[Array, Array]:
            root, exponent = contract_tree(tree, _on_leaves(tree, sites, values), True)
            return root[0], exponent

        return project

    def log_norm(self) -> Float[Array, ""]:
        return transfer_log_norm(binary_tree(self.state, self.measurement))
