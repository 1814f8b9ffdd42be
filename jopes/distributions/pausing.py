"""The shared loop with a pause, for a visit whose choice may outgrow the lanes.

The loop then halts between marginalising and projecting. It can go on from there several times,
each time with a part of that choice, and nothing is contracted twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jopes._numerics import AnyArray, resize
from jopes.distributions.scan import CanonicalForm, Visit, conditionals_of, row_of, with_row
from jopes.distributions.segment import Segment
from jopes.runtime.compiling import kernel


class _Space(NamedTuple):
    """The large arrays, which each call of the loop works on in place."""

    envs: Any
    weights: Float[Array, "lanes width"]


class Cursor(NamedTuple):
    """A scan that has come to `position` of the segment with the number `segment`."""

    segment: int
    position: int
    # How many lanes are in use, or if it has paused, how many the choice there would need.
    live: int
    carry: Any
    space: _Space
    # The ys of each segment so far.
    ys: tuple[Any, ...]

    def copy(self) -> "Cursor":
        """Going on from a cursor uses it up."""
        return self._replace(space=jax.device_put(self.space, may_alias=False))


class PausingScan:
    """`CanonicalForm.scan` over blocks. It pauses at a choice that needs more lanes."""

    def __init__(self, form: CanonicalForm, visit: Visit, xs: Any, y: Any, lanes: int):
        """`y` is a blank row of the ys."""
        self._form, self._visit, self._lanes = form, visit, lanes
        self._segments = list(form.by_segment(xs))
        self._blank = {
            rows: jax.tree.map(lambda x, rows=rows: form.xp.zeros((rows, *x.shape), x.dtype), y)
            for rows in {segment.capacity for segment in form.segments}
        }

    def start(self, carry: Any) -> Cursor:
        """With one lane in use."""
        first = self._form.segments[0]
        return Cursor(0, 0, 1, carry, self._enter(first, None), (self._blank[first.capacity],))

    def has_paused(self, cursor: Cursor) -> bool:
        return cursor.live > self._lanes

    def advance(self, cursor: Cursor, note: Callable[[int, list[int]], None]) -> Cursor:
        """Go on until a pause, the last position, or no lane is left in use.

        `note` gets the number of a position, and how many lanes are in use after it and the next
        ones.
        """
        while True:
            segment, count, limits, xs = self._segments[cursor.segment]
            place = np.array([cursor.position, count, cursor.live], np.int32)
            inputs = segment, place, limits, cursor.carry, cursor.ys[-1], xs
            space, carry, ys, lives = _go_on(self._visit, self._form.width, cursor.space, *inputs)
            *lives, position, live = np.asarray(lives).tolist()
            note(
                sum(self._form.counts[: cursor.segment]) + cursor.position,
                lives[cursor.position : position],
            )
            cursor = Cursor(cursor.segment, position, live, carry, space, (*cursor.ys[:-1], ys))
            if not 0 < live <= self._lanes or cursor.segment == len(self._segments) - 1:
                return cursor
            cursor = self._in_next_segment(cursor)

    def environments(self, cursor: Cursor) -> AnyArray:
        return self._form.segments[cursor.segment].leave(cursor.space.envs)

    def _in_next_segment(self, cursor: Cursor) -> Cursor:
        before, segment = self._form.segments[cursor.segment : cursor.segment + 2]
        space = cursor.space
        if jax.tree.map(np.shape, vars(before)) != jax.tree.map(np.shape, vars(segment)):
            space = self._enter(segment, self.environments(cursor))
        ys = *cursor.ys, self._blank[segment.capacity]
        return Cursor(cursor.segment + 1, 0, cursor.live, cursor.carry, space, ys)

    def _enter(self, segment: Segment, handed: Any) -> _Space:
        lanes, form = self._lanes, self._form
        return _empty_space(lanes, form.width, form.dtype, segment, segment.receive(handed, lanes))


@kernel(eager=True, whole_loops=True, static_argnums=(0, 1, 2))
def _empty_space(
    lanes: int, width: int, dtype: np.dtype, segment: Segment, received: Any
) -> _Space:
    return _Space(segment.enter(received, lanes), jnp.zeros((lanes, width), dtype))


def _if(condition: Bool[Array, ""], change: Callable[[Any], Any], state: Any) -> Any:
    """A loop of one turn or none works in place, where a branch would copy."""
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, old: change(old), state)


@kernel(eager=True, whole_loops=True, static_argnums=(0, 1), donate_argnums=2)
def _go_on(
    visit: Visit,
    width: int,
    space: _Space,
    segment: Segment,
    place: Int[AnyArray, "3"],
    limits: Any,
    carry: Any,
    ys: Any,
    xs: Any,
) -> tuple[_Space, Any, Any, Int[Array, " _"]]:
    """Also gives the lanes in use after each site, then the cursor's `position` and `live`."""
    (first, count, live), lanes = place, len(space.weights)

    def goes_on(loop: Any) -> Array:
        position, live, *_, is_first_turn = loop
        return (position < count) & (live > 0) & ((live <= lanes) | is_first_turn)

    def at_site(loop: Any) -> Any:
        position, live, space, carry, ys, lives, _ = loop
        at = position.astype(np.uint32)

        def marginalise(old: _Space) -> _Space:
            envs, weights = segment.marginalise(at, old.envs, live)
            return _Space(envs, resize(weights, (lanes, width)))

        space = _if(live <= lanes, marginalise, space)  # a pause has done that already
        given = conditionals_of(width, limits, at, space.weights)
        after, choice, y = visit(carry, given, row_of(xs, at))
        assert choice.live is not None
        fits = jnp.asarray(choice.live <= lanes)
        envs = _if(fits, lambda old: segment.project(at, old, choice), space.envs)
        carry = jax.tree.map(lambda new, old: jnp.where(fits, new, old), after, carry)
        ys, lives = with_row((ys, lives), (y, choice.live), at)
        position += fits.astype(jnp.int32)
        return position, choice.live, space._replace(envs=envs), carry, ys, lives, False

    start = first, live, space, carry, ys, jnp.zeros(segment.capacity, jnp.int32), True
    position, live, space, carry, ys, lives, _ = lax.while_loop(goes_on, at_site, start)
    return space, carry, ys, jnp.concatenate([lives, position[None], live[None]])
