"""Bring arguments to the devices that will work on them, wherever the caller has put them."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, Shaped

from jopes._numerics import resize
from jopes.runtime import machine
from jopes.runtime.compiling import is_traced, outside_any_mesh, outside_any_trace
from jopes.runtime.sizes import rounded_bond

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
    return jax.tree.map(lambda x: put(x.copy()) if isinstance(x, np.ndarray) else x, tree)


def device_of(tree: Any) -> Any:
    """The one device that the caller has tied `tree` to, or None."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    tied = next((x.devices() for x in arrays if x.committed), ())
    return next(iter(tied)) if len(tied) == 1 else None


def working_on(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Make `device` that of new arrays, and the one that sizes and routes are chosen for."""
    # Even naming the default device would make JAX compile again.
    same = device is None or device == machine.device()
    return contextlib.nullcontext() if same else jax.default_device(device)


def on_the_states_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: see `working_on`. The first device of a `mesh` goes before that."""

    @functools.wraps(function)
    def call(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        mesh = named.get("mesh")
        if isinstance(mesh, Mesh) and mesh.local_devices:
            device = mesh.local_devices[0]
        else:
            device = device_of(
                [x for x in (*given, *named.values()) if isinstance(x, eqx.Module)][:2]
            )
        with working_on(device):
            return function(*given, **named)

    return call


def fetch_rows(array: Shaped[Any, "count ..."], rows: Int[np.ndarray, " some"]) -> np.ndarray:
    """`array[rows]` on the host. Off the CPU little else is fetched, and few sizes compile."""
    if machine.on_cpu():
        return np.asarray(array).take(rows, axis=0)
    padded = resize(rows, [rounded_bond(len(rows), fine=False)])
    return np.array(jnp.take(array, padded, axis=0))[: len(rows)]


def put(tree: Tree, device: Any = None) -> Tree:
    """Host arrays on one device, by default the working one, whatever mesh or trace is open."""
    with outside_any_trace(), outside_any_mesh():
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
