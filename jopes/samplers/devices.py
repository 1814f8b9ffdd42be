"""One program for one device or a whole mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices of `mesh` as one flat list, or without a mesh the default device.

    A *split* value has a part on each device. A *shared* value is the same on all.
    """

    mesh: Mesh | None

    def __post_init__(self) -> None:
        if not isinstance(self.mesh, Mesh | None):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(self.mesh).__name__}")

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def _many_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def is_leader(self) -> bool:
        """Whether this process is the one that writes files and shows progress."""
        if self.mesh is None:
            return True
        return jax.process_index() == self.mesh.devices.flat[0].process_index

    def run(self, function: Callable[..., tuple[Any, Any]], split: Any, *shared: Any) -> Any:
        """Call `function(own part, *shared)` on each device. It returns (split, shared) too."""
        if self.mesh is None:
            return function(split, *shared)

        def local(split: Any, *shared: Any) -> tuple[Any, Any]:
            own, common = function(jax.tree.map(lambda x: x[0], split), *shared)
            return jax.tree.map(lambda x: x[None], own), common

        apart, whole = PartitionSpec(self.mesh.axis_names), PartitionSpec()
        return jax.shard_map(
            local,
            mesh=self.mesh,
            in_specs=(apart, *[whole] * len(shared)),
            out_specs=(apart, whole),
            check_vma=False,
        )(split, *shared)

    # Inside `run`:

    def index(self) -> Int[Array, ""]:
        return jnp.int32(0) if self.mesh is None else lax.axis_index(self.mesh.axis_names)

    def own_key(self, key: PRNGKeyArray) -> PRNGKeyArray:
        return key if self.mesh is None else jax.random.fold_in(key, self.index())

    def gather(self, tree: Any) -> Any:
        """Every device's `tree`, along a new first axis."""
        if self.mesh is None:
            return jax.tree.map(lambda x: x[None], tree)
        return lax.all_gather(tree, self.mesh.axis_names)

    def join(self, tree: Any) -> Any:
        """Every device's rows, one after the other."""
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self.gather(tree))

    def send(self, tree: Any) -> Any:
        """Device `k` gets the sum over all devices of row `k` of `tree`."""
        assert self.mesh is not None
        return lax.psum_scatter(tree, self.mesh.axis_names)

    # On the host:

    def put(self, parts: np.ndarray) -> Any:
        """A split value from one row for each device."""
        if self.mesh is None:
            return parts[0]
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return jax.make_array_from_callback(parts.shape, sharding, parts.__getitem__)

    def fetch(self, split: Array) -> np.ndarray:
        """The inverse of `put`."""
        if self._many_processes:
            return multihost_utils.process_allgather(split, tiled=True)
        return np.asarray(split)[None] if self.mesh is None else np.asarray(split)

    def any(self, *flags: bool) -> list[bool]:
        """Whether each flag is set in any process, so that all of them take the same turn."""
        if not self._many_processes:
            return list(flags)
        return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()
