"""The distribution interface on trees."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, resize, safe_log
from jopes.distributions.base import Distribution, Projector, Weigher
from jopes.distributions.measurement import plain
from jopes.distributions.sweep import Masses, Sweep
from jopes.distributions.tree import amplitude, shots
from jopes.distributions.tree.binary import BinaryTree, Layout, binary_tree, layout_of, leaves_of
from jopes.distributions.tree.conditionals import TreeRun, has_channel
from jopes.distributions.tree.gauge import Gauged, gauged
from jopes.distributions.tree.programs import Op, Program, descent
from jopes.distributions.tree.weights import contract_tree, log_weight, transfer_log_norm
from jopes.runtime.pytrees import static
from jopes.states.tree import Tree

_MISLED = 7.0  # nats, or a factor of a thousand


def _on_leaves(
    tree: BinaryTree, sites: tuple[int, ...], values: Int[AnyArray, "*lanes steps"]
) -> Int[AnyArray, "*lanes leaves"]:
    """The values of `sites` by leaf, with 0 on all others."""
    steps = np.full(len(tree.leaves), len(sites))
    steps[list(sites)] = np.arange(len(sites))
    return resize(values, (*values.shape[:-1], len(sites) + 1))[..., steps]


class CoherentSweep(Sweep):
    """Only the root's purification leg is traced out, so amplitudes give whole outcomes."""

    runs: tuple[TreeRun]
    # The site of each step.
    sites: tuple[int, ...] = static(kw_only=True)

    def draw(
        self, numbers: Callable[[int], Float[AnyArray, "rows lanes"]], used: int
    ) -> tuple[Int[AnyArray, "lanes steps"], Float[AnyArray, " lanes"]]:
        (run,), xp = self.runs, self.xp
        rows = numbers(shots.numbers_needed(run.tree.layout))
        size = rows.shape[1] // 2 if self.steered else used
        tiles = [
            shots.draw(run.tree, run.top, self.fine_cutoff, rows[:, first : first + size])
            for first in range(0, used, size)
        ]
        values, log_probs = (xp.concatenate(x, axis=-1) for x in zip(*tiles, strict=True))
        return values[shots.lines_of_sites(run.tree.layout, self.sites)].T, log_probs

    def refine(
        self,
        values: Int[AnyArray, "count steps"],
        leaves: Masses,
        groups: Int[AnyArray, " count"],
        leads: Bool[AnyArray, " lanes"],
    ) -> Masses:
        """Density matrices resolve a probability to the machine's epsilon, these to its square."""
        (run,), xp = self.runs, self.xp
        padded = resize(values.astype(np.int32), (len(leads), values.shape[1]))
        leaders_first = padded[xp.argsort(~leads, stable=True)]
        distinct = amplitude.log_probs_of_endings(
            run.tree,
            run.top,
            _on_leaves(run.tree, self.sites, leaders_first),
            np.int32(self.sites[-1]),
            leads.sum(dtype=np.int32),
        )
        exact = xp.asarray(distinct)[groups, : self.dims[-1]]
        believed = leaves.logs.max(axis=1, keepdims=True)
        # Round-off in the density matrices can lead a path to where there is next to nothing.
        misled = (exact.max(axis=1, keepdims=True) < believed - _MISLED) & (self.cutoff > 0)
        return Masses(exact, misled | (exact < believed + safe_log(self.fine_cutoff)))


class TreeDistribution(Distribution):
    state: Tree

    @property
    def _layout(self) -> Layout:
        return layout_of(self.state.topology)

    @property
    def _program(self) -> Program:
        return descent(self._layout, tuple(sorted(self.sites)), False)

    def visited_sites(self) -> tuple[int, ...]:
        return tuple(self._program.table[self._program.where(Op.LEAF), 1].tolist())

    @property
    def coherent(self) -> bool:
        return all(hidden == 1 for _, hidden in self.measurement.shapes)

    @property
    def lane_entries(self) -> int:
        layout = self._layout
        environments = descent(layout, tuple(range(self.state.num_sites)), False).environments
        classes = zip(layout.members, layout.classes, strict=True)
        lean = self.coherent and all(has_channel(len(own), shape) for own, shape in classes)
        # Operations work on a quarter of the lanes at a time.
        work = 0 if lean else max(int(np.prod(shape)) for shape in layout.classes) // 2
        return work + (environments + 1) * layout.width**2

    def gauge_state(self) -> Gauged:
        return gauged(binary_tree(self.state, plain(self.state.dims)), True)

    def gauge(self, gauged_state: Gauged | None) -> Sweep:
        if gauged_state is None:
            measured = binary_tree(self.state, self.measurement)
            tree, top, log_norm = gauged(measured, self.measurement.maps() is None)
        else:  # without a condition each site's map is an isometry, which keeps the gauge
            (tree, top, log_norm), leaves = gauged_state, leaves_of(self.state, self.measurement)
            forks = tuple(stack.astype(leaves.dtype, copy=False) for stack in tree.forks)
            tree, top = BinaryTree(forks, leaves, tree.layout), top.astype(leaves.dtype)
        sites = self.visited_sites()
        runs = [(TreeRun.of(tree, top, sites, self.coherent), len(sites))]
        if self.coherent:
            return CoherentSweep.of(runs, log_norm, self.step_dims, False, sites=sites)
        return Sweep.of(runs, log_norm, self.step_dims, False)

    def weigher(self) -> Weigher:
        tree, sites = binary_tree(self.state, self.measurement), self.visited_sites()
        return lambda values: log_weight(tree, _on_leaves(tree, sites, values), self.coherent)

    def projector(self) -> Projector:
        tree, sites = binary_tree(self.state, self.measurement), self.visited_sites()

        def project(values: Array) -> tuple[Array, Array]:
            root, exponent = contract_tree(tree, _on_leaves(tree, sites, values), True)
            return root[0], exponent

        return project

    def log_norm(self) -> Float[Array, ""]:
        return transfer_log_norm(binary_tree(self.state, self.measurement))
