"""Bring arguments to the devices that will work on them, wherever the caller has put them."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jopes._checks import is_traced
from jopes.runtime.compiling import outside_any_mesh, outside_any_trace

Tree = TypeVar("Tree")


def working_mesh(mesh: Mesh, arguments: Any) -> Mesh:
    """`mesh` with automatic axes, since results typed by explicit ones work only in `set_mesh`."""
    typed = any(jax.typeof(x).sharding.mesh.explicit_axes for x in jax.tree.leaves(arguments))
    if typed or not jax.sharding.get_abstract_mesh().empty:
        return mesh
    return _automatic(mesh)


def _automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def placed(tree: Tree, mesh: Mesh | None) -> Tree:
    """`tree` whole on every device of `mesh`, or without a mesh on one device."""
    return jax.tree.map(lambda leaf: _placed(leaf, mesh), tree)


def detached(tree: Tree) -> Tree:
    """`tree` with copies of its NumPy arrays. A kernel reads them after its call has returned."""
    return jax.tree.map(lambda leaf: _copied(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def _copied(array: np.ndarray) -> Any:
    with outside_any_trace():
        return put(array.copy(), None)


def device_of(tree: Any) -> Any:
    """The one device that the caller has tied `tree` to, or None."""
    tied = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed]
    return next(iter(tied[0].devices())) if tied and len(tied[0].devices()) == 1 else None


def put(tree: Tree, device: Any) -> Tree:
    """Host arrays on one device, or with None the default one, for work that the host steers."""
    with outside_any_mesh():
        return jax.device_put(tree, device)


def _placed(leaf: Any, mesh: Mesh | None) -> Any:
    if not isinstance(leaf, jax.Array):
        return detached(leaf)
    # Outside jit, grad still knows the value, and so its place.
    value = lax.stop_gradient(leaf) if is_traced(leaf) else leaf
    in_set_mesh = not jax.sharding.get_abstract_mesh().empty
    if is_traced(value) or in_set_mesh:
        sharding = jax.typeof(leaf).sharding
        if any(sharding.spec):
            return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
        return leaf
    alone = len(value.devices()) == 1 and not isinstance(value.sharding, NamedSharding)
    if not value.committed or (mesh is None and alone):
        return leaf
    if not is_traced(leaf):
        return _set_free(leaf)
    if mesh is None:
        mesh = Mesh([value.addressable_shards[0].device], "alone")
    target = NamedSharding(_automatic(mesh), PartitionSpec())
    return jax.device_put(leaf, target, src=value.sharding)  # the gradient goes back to `src`


def _set_free(array: jax.Array) -> jax.Array:
    """A copy that is tied to no device, and so follows the other arguments."""
    with jax.ensure_compile_time_eval():
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            data = _set_free(jax.random.key_data(array))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(array))
        return jax.device_put(np.asarray(array))
