"""The arguments that all samplers share."""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jopes._checks import check_key
from jopes.distributions.base import Distribution
from jopes.distributions.measure import as_distribution
from jopes.runtime.devices import Devices
from jopes.runtime.placement import placed, working_mesh
from jopes.states.base import State


def set_up(
    state: State | Distribution, key: Any, mesh: Mesh | None
) -> tuple[Distribution, PRNGKeyArray, Devices]:
    """A sampler's arguments, checked and in their place."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}")
    if mesh is not None and not mesh.local_devices:
        raise ValueError("mesh has no device of this process; call this only in those that it has")
    arguments = as_distribution(state, mesh), placed(check_key(key), mesh)
    return *arguments, Devices(None if mesh is None else working_mesh(mesh, arguments))
