"""The distribution interface on trees."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jopes._numerics import safe_log, take
from jopes.distributions.base import Distribution, Weigher
from jopes.distributions.sweep import Masses, Sweep, cutoff_or_default, map_live
from jopes.distributions.tree import amplitude, shots
from jopes.distributions.tree.binary import BinaryTree, Layout, binary_tree, layout_of
from jopes.distributions.tree.conditionals import TreeRun, channel, has_channel
from jopes.distributions.tree.gauge import gauged
from jopes.distributions.tree.programs import Op, Program, descent
from jopes.distributions.tree.weights import log_weight, transfer_log_norm
from jopes.states.tree import Tree

_MISLED = 7.0  # nats, or a factor of a thousand


def _on_leaves(tree: BinaryTree, sites: tuple[int, ...], values: Int[Array, " steps"]) -> Array:
    return jnp.zeros(len(tree.leaves), values.dtype).at[np.array(sites)].set(values)


class CoherentSweep(Sweep):
    """Only the root's purification leg is traced out, so amplitudes give whole outcomes."""

    runs: tuple[TreeRun]
    # The cutoff for probabilities that come from amplitudes.
    fine_cutoff: Float[Array, ""]

    def __init__(
        self,
        run: TreeRun,
        log_norm: Float[Array, ""],
        cutoff: Float[Array, ""] | None,
        dims: tuple[int, ...],
    ):
        super().__init__((run,), log_norm, cutoff, dims, False)
        self.fine_cutoff = cutoff_or_default(cutoff, log_norm.dtype, True)

    def draw(
        self, key: PRNGKeyArray, lanes: int
    ) -> tuple[Int[Array, "lanes steps"], Float[Array, " lanes"]]:
        (run,) = self.runs
        return shots.draw(run.tree, run.top, run.sites, self.fine_cutoff, key, lanes)

    def refine(
        self,
        values: Int[Array, "lanes steps"],
        leaves: Masses,
        groups: Int[Array, " lanes"],
        leads: Bool[Array, " lanes"],
    ) -> Masses:
        """Density matrices resolve a probability to the machine's epsilon, these to its square."""
        (run,) = self.runs

        def weigh(last: Array, own: Array) -> Array:
            whole = _on_leaves(run.tree, run.sites, own.astype(jnp.int32).at[-1].set(last))
            return amplitude.log_prob(run.tree, run.top, whole)

        endings = jnp.arange(leaves.logs.shape[1], dtype=jnp.int32)
        distinct = values.at[jnp.where(leads, groups, len(groups))].set(values, mode="drop")
        each = functools.partial(jax.vmap(weigh, in_axes=(0, None)), endings)
        exact = take(map_live(each, leaves.logs, leads.sum(dtype=jnp.int32), distinct), groups)
        believed = leaves.logs.max(axis=1, keepdims=True)
        # Round-off in the density matrices can lead a path to where there is next to nothing.
        misled = (exact.max(axis=1, keepdims=True) < believed - _MISLED) & (self.cutoff > 0)
        return Masses(exact, misled | (exact < believed + safe_log(self.fine_cutoff)))


class TreeDistribution(Distribution):
    state: Tree

    @property
    def _layout(self) -> Layout:
        return layout_of(self.state._topology)

    @property
    def _program(self) -> Program:
        return descent(self._layout, tuple(sorted(self.sites)), False)

    def _visited_sites(self) -> tuple[int, ...]:
        return tuple(self._program.table[self._program.where(Op.LEAF), 1].tolist())

    @property
    def _coherent(self) -> bool:
        return all(hidden == 1 for _, hidden in self._measurement.shapes)

    @property
    def _lane_entries(self) -> int:
        layout, program = self._layout, self._program
        classes = zip(layout.members, layout.classes, strict=True)
        lean = self._coherent and all(has_channel(len(own), shape) for own, shape in classes)
        # Operations work on a quarter of the lanes at a time.
        work = 0 if lean else max(int(np.prod(shape)) for shape in layout.classes) // 2
        return work + (program.environments + 1) * layout.width**2

    def _gauge(self, cutoff: Float[Array, ""] | None) -> Sweep:
        plain = self._measurement.maps() is None
        tree, top, log_norm = gauged(binary_tree(self.state, self._measurement), plain)
        channels = tuple(
            jax.vmap(channel)(stack) if has_channel(len(stack), stack.shape[1:]) else None
            for stack in tree.forks
        )
        run = TreeRun(tree, top, channels, self._visited_sites(), self._coherent)
        if self._coherent:
            return CoherentSweep(run, log_norm, cutoff, self._step_dims)
        return Sweep((run,), log_norm, cutoff, self._step_dims, False)

    def _weigher(self) -> Weigher:
        tree, sites = binary_tree(self.state, self._measurement), self._visited_sites()
        return lambda values: log_weight(tree, _on_leaves(tree, sites, values), self._coherent)

    def _log_norm(self) -> Float[Array, ""]:
        return transfer_log_norm(binary_tree(self.state, self._measurement))
