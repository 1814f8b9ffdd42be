"""Outcomes as callers give them: integers, whole floats, or the labels that results write."""

from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jopes._arrays import to_host
from jopes._numerics import AnyArray
from jopes.runtime.compiling import is_traced
from jopes.states.base import Tensor, as_numbers


def as_outcomes(outcomes: Any, dims: tuple[int, ...], sites: tuple[int, ...]) -> Tensor:
    """Integers of the shape (..., columns). Known values are checked against `dims`."""
    if isinstance(outcomes, Mapping | Set | Iterator):
        outcomes = list(outcomes)
    if not is_traced(outcomes):
        outcomes = _from_labels(outcomes, dims)
    array = as_numbers("outcomes", outcomes)
    if array.shape == (0,):
        array = array.reshape(0, len(dims))
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"outcomes must be integers, got {array.dtype}")
    if array.shape[-1:] != (len(dims),):
        raise ValueError(f"outcomes must have the shape (..., {len(dims)}), got {array.shape}")
    if not is_traced(array):
        array = np.array(array)  # a copy, since a kernel may read it after the call has returned
        _check_values(array, dims, sites)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    # Under tracing, a fraction becomes a value out of range.
    xp = jnp if is_traced(array) else np
    return xp.where(array == xp.round(array), array, -1).astype(np.int32)


def rows_in_range(
    outcomes: Int[AnyArray, "*batch columns"], dims: tuple[int, ...]
) -> tuple[Int[Array, "count columns"], Bool[Array, " count"]]:
    """The rows, and which of them are valid. Traced ones may be out of range, and become zeros."""
    rows = outcomes.reshape(-1, outcomes.shape[-1])
    rows = rows.astype(np.int32) if rows.dtype.itemsize < 4 else rows
    valid = ((rows >= 0) & (rows < np.array([dims], rows.dtype))).all(axis=1)
    return jnp.where(valid[:, None], rows, 0), valid


def _check_values(array: np.ndarray, dims: tuple[int, ...], sites: tuple[int, ...]) -> None:
    if array.dtype.kind == "f" and (fractions := array[array != array.round()]).size:
        raise TypeError(f"outcomes must be integers, but holds {fractions[0]}")
    wrong = np.argwhere((array < 0) | (array >= np.array(dims)))
    if len(wrong):
        column = wrong[0, -1]
        raise ValueError(
            f"outcomes has the value {array[tuple(wrong[0])]} at site {sites[column]}, whose "
            f"values run from 0 to {dims[column] - 1}"
        )


def _from_labels(outcomes: Any, dims: tuple[int, ...]) -> Any:
    """Strings as rows of values. Anything else comes back as it is."""
    try:
        labels = to_host(outcomes)
    except ValueError:
        return outcomes
    if not labels.size or not isinstance(labels.flat[0], str | bytes):
        return labels
    rows = [_from_label(label, dims) for label in labels.astype(str).ravel().tolist()]
    return np.array(rows).reshape(*labels.shape, len(dims))


def _from_label(label: str, dims: tuple[int, ...]) -> Int[np.ndarray, " columns"]:
    text = label.strip().removeprefix("|").removesuffix(">")
    words = text.split(",") if "," in text or len(dims) == 1 else list(text)
    if len(words) != len(dims) or not all(word.strip().isdecimal() for word in words):
        raise ValueError(
            f"outcomes holds {label!r}, which is not {len(dims)} digits, or as many numbers "
            "between commas"
        )
    return np.array(list(map(int, words)))
