"""The shared loop with a pause, for a visit whose choice may outgrow the lanes.

The loop then stops between marginalising and projecting. It can go on from there several times,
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
from jopes.distributions.scan import Sweep, Visit, conditionals_of, row_of, with_row
from jopes.distributions.segment import Run
from jopes.runtime.compiling import kernel


class _Space(NamedTuple):
    """The large arrays, which each call of the loop works on in place."""

    envs: Any
    weights: Float[Array, "lanes width"]


class Cursor(NamedTuple):
    """A scan that has come to `stop` of the run with the number `run`."""

    run: int
    stop: int
    # How many lanes are in use, or if it has paused, how many the choice there would need.
    live: int
    carry: Any
    space: _Space
    # The ys of each run so far.
    ys: tuple[Any, ...]

    def copy(self) -> "Cursor":
        """Going on from a cursor uses it up."""
        return self._replace(space=jax.device_put(self.space, may_alias=False))


class PausingScan:
    """`Sweep.scan` over blocks. A choice with more `live` lanes than there are makes it pause."""

    def __init__(self, sweep: Sweep, visit: Visit, xs: Any, y: Any, lanes: int):
        """`y` is a blank row of the ys."""
        self._sweep, self._visit, self._lanes = sweep, visit, lanes
        self._runs = list(sweep.by_run(xs))
        self._blank = {
            rows: jax.tree.map(lambda x, rows=rows: sweep.xp.zeros((rows, *x.shape), x.dtype), y)
            for rows in {run.capacity for run in sweep.runs}
        }

    def start(self, carry: Any) -> Cursor:
        """With one lane in use."""
        first = self._sweep.runs[0]
        return Cursor(0, 0, 1, carry, self._enter(first, None), (self._blank[first.capacity],))

    def has_paused(self, cursor: Cursor) -> bool:
        return cursor.live > self._lanes

    def advance(self, cursor: Cursor, note: Callable[[int, list[int]], None]) -> Cursor:
        """Go on until a pause, the last stop, or no lane is left in use.

        `note` gets the number of a stop, and how many lanes are in use after it and the next ones.
        """
        while True:
            run, count, limits, xs = self._runs[cursor.run]
            place = np.array([cursor.stop, count, cursor.live], np.int32)
            inputs = run, place, limits, cursor.carry, cursor.ys[-1], xs
            space, carry, ys, lives = _go_on(self._visit, self._sweep.width, cursor.space, *inputs)
            *lives, stop, live = np.asarray(lives).tolist()
            note(sum(self._sweep.counts[: cursor.run]) + cursor.stop, lives[cursor.stop : stop])
            cursor = Cursor(cursor.run, stop, live, carry, space, (*cursor.ys[:-1], ys))
            if not 0 < live <= self._lanes or cursor.run == len(self._runs) - 1:
                return cursor
            cursor = self._in_next_run(cursor)

    def environments(self, cursor: Cursor) -> AnyArray:
        return self._sweep.runs[cursor.run].leave(cursor.space.envs)

    def _in_next_run(self, cursor: Cursor) -> Cursor:
        before, run = self._sweep.runs[cursor.run : cursor.run + 2]
        space = cursor.space
        if jax.tree.map(np.shape, vars(before)) != jax.tree.map(np.shape, vars(run)):
            space = self._enter(run, self.environments(cursor))
        ys = *cursor.ys, self._blank[run.capacity]
        return Cursor(cursor.run + 1, 0, cursor.live, cursor.carry, space, ys)

    def _enter(self, run: Run, handed: Any) -> _Space:
        lanes, sweep = self._lanes, self._sweep
        return _empty_space(lanes, sweep.width, sweep.dtype, run, run.receive(handed, lanes))


@kernel(steered=True, whole_loops=True, static_argnums=(0, 1, 2))
def _empty_space(lanes: int, width: int, dtype: np.dtype, run: Run, received: Any) -> _Space:
    return _Space(run.enter(received, lanes), jnp.zeros((lanes, width), dtype))


def _if(condition: Bool[Array, ""], change: Callable[[Any], Any], state: Any) -> Any:
    """A loop of one turn or none works in place, where a branch would copy."""
    return lax.fori_loop(0, condition.astype(jnp.int32), lambda _, old: change(old), state)


@kernel(steered=True, whole_loops=True, static_argnums=(0, 1), donate_argnums=2)
def _go_on(
    visit: Visit,
    width: int,
    space: _Space,
    run: Run,
    place: Int[AnyArray, "3"],
    limits: Any,
    carry: Any,
    ys: Any,
    xs: Any,
) -> tuple[_Space, Any, Any, Int[Array, " _"]]:
    """Also gives the lanes in use after each stop, followed by the cursor's `stop` and `live`."""
    (first, count, live), lanes = place, len(space.weights)

    def goes_on(loop: Any) -> Array:
        stop, live, *_, is_first_turn = loop
        return (stop < count) & (live > 0) & ((live <= lanes) | is_first_turn)

    def make_stop(loop: Any) -> Any:
        stop, live, space, carry, ys, lives, _ = loop
        at = stop.astype(np.uint32)

        def marginalise(old: _Space) -> _Space:
            envs, weights = run.marginalise(at, old.envs, live)
            return _Space(envs, resize(weights, (lanes, width)))

        space = _if(live <= lanes, marginalise, space)  # a pause has done that already
        given = conditionals_of(width, limits, at, space.weights)
        after, choice, y = visit(carry, given, row_of(xs, at))
        assert choice.live is not None
        fits = jnp.asarray(choice.live <= lanes)
        envs = _if(fits, lambda old: run.project(at, old, choice), space.envs)
        carry = jax.tree.map(lambda new, old: jnp.where(fits, new, old), after, carry)
        ys, lives = with_row((ys, lives), (y, choice.live), at)
        stop += fits.astype(jnp.int32)
        return stop, choice.live, space._replace(envs=envs), carry, ys, lives, False

    start = first, live, space, carry, ys, jnp.zeros(run.capacity, jnp.int32), True
    stop, live, space, carry, ys, lives, _ = lax.while_loop(goes_on, make_stop, start)
    return space, carry, ys, jnp.concatenate([lives, stop[None], live[None]])
