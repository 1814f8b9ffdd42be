"""Argument checks shared by the public functions."""

import functools
import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jopes.runtime.compiling import is_traced
from jopes.runtime.machine import memory_bytes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int. Whole floats pass, since people write 1e6."""
    if is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be a Python integer, not a traced value")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def check_real(name: str, value: Any) -> float:
    try:
        if isinstance(value, str | bool):
            raise TypeError
        return float(value)
    except TypeError:
        raise TypeError(f"{name} must be a real number, got {value!r}") from None


def check_fraction(name: str, value: Any) -> float:
    """`value` as a float in [0, 1)."""
    fraction = check_real(name, value)
    if not 0 <= fraction < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")
    return fraction


@functools.cache
def _raw_shape(generator: str) -> tuple[int, ...]:
    return jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=generator))).shape


def _generator_of(raw_key: jax.Array | np.ndarray) -> str | None:
    """A key from `PRNGKey` tells its generator only by its length, so the default goes first."""
    default = jax.default_prng_impl.value
    if raw_key.shape == _raw_shape(default):
        return default
    by_length = {1: "philox2x32", 2: "threefry2x32", 4: "rbg"}
    return by_length.get(len(raw_key)) if raw_key.ndim == 1 else None


def key_before_shots(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For `function(first, key, shots)`. Python would say that the shots are what is missing."""

    @functools.wraps(function)
    def checked(*given: Arguments.args, **named: Arguments.kwargs) -> Result:
        if len(given) == 2 and isinstance(given[1], numbers.Real) and "shots" not in named:
            raise TypeError(
                f"the key is missing: {function.__name__} needs one before the number of shots, "
                "such as jax.random.key(0)"
            )
        return function(*given, **named)

    return checked


def check_key(key: Any) -> PRNGKeyArray:
    """`key` as one typed JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and (generator := _generator_of(key)):
            words = key if isinstance(key, jax.Array) else jax.device_put(key.copy())
            return jax.random.wrap_key_data(words, impl=generator)
        if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape:
                raise ValueError(f"key must be one key, got shape {key.shape}; use jax.vmap")
            return key
    raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {type(key).__name__}")


def most_bytes() -> int:
    return memory_bytes() // 2


def fits(size: int) -> bool:
    return size <= most_bytes()


def check_fits(what: str, size: int) -> None:
    """Refuse, before allocating, `size` bytes that would take over half of the memory."""
    if not fits(size):
        needed = f"{size / 1e9:.3g} GB" if size < 10**30 else f"10^{math.log10(size):.0f} bytes"
        raise ValueError(
            f"{what} would need {needed}, over half of the available "
            f"{memory_bytes() / 1e9:.3g} GB of memory"
        )
