"""Apply the caller's function to outcomes, and name the mistakes that JAX would let pass."""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, ArrayLike, Int

from jopes.runtime.compiling import is_traced

Function = Callable[[Int[Array, " sites"]], ArrayLike]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def apply(f: Function, outcomes: Int[Array, "count sites"]) -> Array:
    """`f` of each outcome."""
    try:
        values = jax.vmap(lambda outcome: jnp.asarray(f(outcome)))(outcomes)
    except _NEEDS_VALUES as error:
        raise TypeError(
            "f is traced by JAX, so it cannot pass the outcome to NumPy, math, if or int(); write "
            "it with jax.numpy, such as jnp.sum(x) or jnp.where(x[0] == 1, a, b)"
        ) from error
    if not is_traced(values):
        _check_use(f, outcomes.shape[1])
    return values


def _check_use(f: Function, sites: int) -> None:
    # What does not depend on the outcome is worked out at once, and so shows as a constant.
    def folded(outcome: Array) -> Array:
        with jax.ensure_compile_time_eval():
            return jnp.asarray(f(outcome))

    program = jax.make_jaxpr(folded)(jax.ShapeDtypeStruct((sites,), np.int32))
    for equation in program.eqns:
        _check_indices(equation, program)
    (result,) = program.jaxpr.outvars
    constant = isinstance(result, Literal) or result in program.jaxpr.constvars
    if constant and _reads_text(f, sites):
        raise TypeError(
            "f treats the outcome as a string, but gets an array of integers; compare it as in "
            "jnp.all(x == jnp.array([0, 1, 0, 0])) or x[0] == 1"
        )


def _check_indices(equation: JaxprEqn, program: ClosedJaxpr) -> None:
    """JAX reads the nearest entry where an index is out of range."""
    constants = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    known = [x.val if isinstance(x, Literal) else constants.get(x) for x in equation.invars[1:]]
    name, options = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts = {axis: x for axis, x in enumerate(known) if options["slice_sizes"][axis] == 1}
    elif name == "gather" and options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = options["dimension_numbers"].start_index_map
        starts = {} if known[0] is None else dict(zip(axes, np.asarray(known[0]).T, strict=True))
    else:
        return
    for axis, indices in starts.items():
        size = equation.invars[0].aval.shape[axis]  # type: ignore[attr-defined]
        for index in [] if indices is None else np.ravel(indices).tolist():
            if not 0 <= index < size:
                # JAX has already added the size to a negative index.
                raise IndexError(
                    f"f reads index {index if index > 0 else index - size} of {size} entries, "
                    f"which is out of range; they run from 0 to {size - 1}"
                )


class _ReadAsText(Exception):
    pass


class _Digit:
    """Stands in for the value of a site, and tells if it is compared or turned into text."""

    def _tell(self, *_: Any) -> NoReturn:
        raise _ReadAsText

    __eq__ = __ne__ = __str__ = _tell


def _reads_text(f: Callable[[Any], Any], sites: int) -> bool:
    """For an `f` that JAX found constant: whether it looks at the outcome after all."""
    # A constant may well trip over this stand-in, as when it asks JAX for its shape.
    with contextlib.suppress(Exception):
        try:
            f(np.array([_Digit()] * sites))
        except _ReadAsText:
            return True
    return False
