"""Walk any number of prefixes that the host holds, in batches, on threads or on a mesh."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jopes._numerics import resize
from jopes.distributions.scan import CanonicalForm, outcome_dtype
from jopes.runtime.compiling import kernel
from jopes.runtime.devices import Devices
from jopes.runtime.placement import fetch_rows
from jopes.runtime.random import host_uniform
from jopes.runtime.threads import side_by_side
from jopes.samplers.streams import numbers_needed
from jopes.samplers.walk import IDLE, Paths, Prefixes, lanes_for, walk


def root(form: CanonicalForm) -> Prefixes:
    """The empty prefix."""
    return Prefixes(np.zeros((1, len(form.dims)), outcome_dtype(form.dims)), np.zeros(1, np.int32))


def completions(
    form: CanonicalForm,
    most_lanes: int,
    prefixes: Prefixes,
    rng: np.random.Generator,
    devices: Devices,
    needs_gaps: Bool[np.ndarray, " count"],
) -> Iterator[tuple[slice, Paths]]:
    """For one batch of the prefixes after another: its place, and its paths.

    An accelerator sends back only the gaps that are needed, since they far outweigh the rest.
    """
    total = len(prefixes.depths)
    size = lanes_for(most_lanes, total // devices.count) * devices.count
    parts = [slice(start, min(start + size, total)) for start in range(0, total, size)]
    # Its own generator, since the caller draws too, at a pace that depends on the threads.
    own_rng = rng.spawn(1)[0]

    def batch(part: slice) -> tuple[Prefixes, np.ndarray]:
        starts = Prefixes(prefixes.values[part], prefixes.depths[part])
        shape = numbers_needed(form), len(starts.depths)
        return starts, host_uniform(own_rng, shape, form.dtype)

    def complete(starts: Prefixes, numbers: np.ndarray) -> Paths:
        return walk(form, starts, numbers, size)

    if devices.is_eager:
        walked = side_by_side(complete, map(batch, parts), len(parts))
    elif devices.mesh is None:
        walked = (_on_one(devices, form, *batch(part), size, needs_gaps[part]) for part in parts)
    else:
        walked = (_on_mesh(devices, form, *batch(part), size) for part in parts)
    return zip(parts, walked, strict=True)


def _on_one(
    devices: Devices,
    form: CanonicalForm,
    prefixes: Prefixes,
    numbers: Any,
    size: int,
    needs_gaps: Bool[np.ndarray, " count"],
) -> Paths:
    inputs = tuple(resize(x, (size, *x.shape[1:])) for x in _by_lane(prefixes, numbers))
    paths, rows = _walk_on_each(devices, form, inputs), np.arange(len(needs_gaps))
    gaps = np.full((len(rows), paths.gaps.shape[1]), -np.inf, form.dtype)
    gaps[needs_gaps] = fetch_rows(paths.gaps, rows[needs_gaps])
    rest = jax.tree.map(lambda x: fetch_rows(x, rows), paths._replace(gaps=None))
    return rest._replace(gaps=gaps)


def _by_lane(prefixes: Prefixes, numbers: Any) -> tuple[np.ndarray, ...]:
    """Such that a lane of zeros is idle."""
    return prefixes.values, (prefixes.depths - IDLE).astype(np.int32), numbers.T


def _on_mesh(
    devices: Devices, form: CanonicalForm, prefixes: Prefixes, numbers: Any, size: int
) -> Paths:
    """Lanes are shared out in turn, so that a short batch still reaches every device."""

    def share_out(x: np.ndarray) -> Any:
        padded = resize(x, (size, *x.shape[1:]))
        return devices.put(padded.reshape(-1, devices.count, *x.shape[1:]).swapaxes(0, 1))

    def collect(x: Array) -> np.ndarray:
        return devices.fetch(x).swapaxes(0, 1).reshape(-1, *x.shape[2:])[: len(prefixes.depths)]

    shares = tuple(map(share_out, _by_lane(prefixes, numbers)))
    return jax.tree.map(collect, _walk_on_each(devices, form, shares))


@kernel(static_argnums=0)
def _walk_on_each(devices: Devices, form: CanonicalForm, shares: tuple[Array, ...]) -> Paths:
    def walk_share(share: tuple[Array, ...], form: CanonicalForm) -> tuple[Paths, None]:
        values, depths_over_idle, numbers = share
        return walk(form, Prefixes(values, depths_over_idle + IDLE), numbers.T, len(values)), None

    return devices.run(walk_share, shares, form)[0]
