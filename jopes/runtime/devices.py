"""One program for one device or a whole mesh."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from jopes.runtime import machine

_MESSAGE_BYTES = 1024


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices of `mesh` as one flat list, or without a mesh the default device.

    A *split* value has a part on each device. A *shared* value is the same on all.
    """

    mesh: Mesh | None

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def is_eager(self) -> bool:
        """Whether eager calls do their small steps in NumPy. Otherwise all stays on the devices."""
        return self.mesh is None and machine.on_cpu()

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
            part, common = function(jax.tree.map(lambda x: x[0], split), *shared)
            return jax.tree.map(lambda x: x[None], part), common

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
        """A split value from one row for each device of the mesh."""
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        return jax.make_array_from_callback(parts.shape, sharding, parts.__getitem__)

    def fetch(self, split: Array) -> np.ndarray:
        """The inverse of `put`."""
        return np.asarray(_gathered(self, split) if self._many_processes else split)

    def any(self, *flags: bool) -> list[bool]:
        """Whether each flag is set in any process, so that all of them take the same turn."""
        if not self._many_processes:
            return list(flags)
        return [bool(column.any()) for column in self._from_all(np.array(flags)).T]

    def on_leader(self, action: Callable[[], None]) -> None:
        """Do `action` in the leading process. If it fails all do, or the others would stall."""
        try:
            if self.is_leader:
                action()
        except Exception as error:
            self._from_leader(f"{type(error).__name__}: {error}")
            raise
        if message := self._from_leader(""):
            raise OSError(f"the first process of the mesh failed with {message}")

    def _from_leader(self, text: str) -> str:
        if not self._many_processes:
            return text
        letters = np.frombuffer(text.encode()[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES), np.uint8)
        return self._from_all(letters)[0].tobytes().decode(errors="replace").rstrip()

    def _from_all(self, vector: np.ndarray) -> np.ndarray:
        """A row for each device, with the vector that its process holds."""
        return self.fetch(self.put(np.tile(vector, (self.count, 1))))


@functools.partial(jax.jit, static_argnums=0)
def _gathered(devices: Devices, split: Array) -> Array:
    """Among the mesh's processes only: JAX's own helper waits for every process of the job."""
    return devices.run(lambda part: (None, devices.gather(part)), split)[1]
