"""On the host: the gauge in which to truncate a lattice's boundaries.

Truncation weighs all directions of a bond alike, so a skewed gauge would make it drop the wrong
ones. The gauge in which the tensors' norms are least is unique up to unitaries, and keeps the
state's symmetries. In it, the two tensors of each bond have the same Gram matrix there.
"""

import itertools

import numpy as np
from jaxtyping import Inexact

from jopes._numerics import LN2, abs2, inverse_power_of_two
from jopes.states.lattice import DOWN, LEFT, PEPS, RIGHT, UP

Grid = Inexact[np.ndarray, "rows columns up right down left value"]
Matrices = Inexact[np.ndarray, "*batch size size"]

# Balancing stops after so many rounds, or once no bond's change is further from the identity.
_MOST_ROUNDS, _BALANCED = 30, 0.02
# Added to each Gram matrix, so that every step is invertible and well conditioned.
_FLOOR = 1e-6


def normalised(grid: Grid) -> tuple[Grid, float]:
    """Tensors of norm 1, and the log of the factor that the amplitudes lose by it."""
    legs = tuple(range(2, grid.ndim))
    inverse, exponents = inverse_power_of_two(abs(grid).max(axis=legs, keepdims=True))
    norms = np.sqrt(abs2(grid * inverse).sum(axis=legs, keepdims=True))
    return grid * inverse / norms, float(np.log(norms).sum() + LN2 * exponents.sum())


def _power(matrices: Matrices, *exponents: float) -> list[Matrices]:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, _FLOOR**2)[..., None, :]
    return [(vectors * values**exponent) @ vectors.conj().mT for exponent in exponents]


def _balance(first: Grid, second: Grid, first_leg: int, second_leg: int) -> float:
    """Balance the bonds between two sets of tensors, in place. Returns how uneven they were."""
    views = np.moveaxis(first, 2 + first_leg, -1), np.moveaxis(second, 2 + second_leg, -1)
    a, b = (x.reshape(*x.shape[:2], -1, x.shape[-1]) for x in views)
    of_a, of_b = (
        gram / np.trace(gram, axis1=2, axis2=3)[..., None, None] + _FLOOR * np.eye(a.shape[-1])
        for gram in (a.conj().mT @ a, b.mT @ b.conj())
    )
    # The positive matrix `square` with `square @ of_a @ square == of_b`.
    root, inverse_root = _power(of_a, 0.5, -0.5)
    square = inverse_root @ _power(root @ of_b @ root, 0.5)[0] @ inverse_root
    change, undo = _power(square, 0.5, -0.5)
    for view, new in zip(views, (a @ change, b @ undo.mT), strict=True):
        view[...] = new.reshape(view.shape)
    return float(abs(change - np.eye(a.shape[-1])).max())


def balanced(grid: Grid) -> tuple[Grid, float]:
    """As `normalised`, in the balanced gauge. No tensor may be zero."""
    grid, log_scale = normalised(grid)
    for _ in range(_MOST_ROUNDS):
        uneven = 0.0
        directions = (grid, DOWN, UP), (grid.swapaxes(0, 1), RIGHT, LEFT)
        for (lines, *legs), parity in itertools.product(directions, range(2)):
            first, second = lines[parity:-1:2], lines[parity + 1 :: 2]
            if len(first):
                uneven = max(uneven, _balance(first, second, *legs))
        grid, log_step = normalised(grid)
        log_scale += log_step
        if uneven < _BALANCED:
            break
    return grid, log_scale


def _is_isometry(tensor: Inexact[np.ndarray, "..."], legs: tuple[int, ...]) -> bool:
    """Whether it is, up to a factor, an isometry from `legs` to its other legs."""
    size = np.prod([tensor.shape[leg] for leg in legs])
    matrix = np.moveaxis(tensor, legs, range(len(legs))).reshape(size, -1) / abs(tensor).max()
    gram = matrix @ matrix.conj().T
    return bool(abs(gram / gram[0, 0] - np.eye(size)).max() < 64 * np.finfo(tensor.dtype).eps)


def _has_a_centre(row: list[np.ndarray]) -> bool:
    """Whether the tensors point up, and from both sides towards one column."""

    def count(tensors: list[np.ndarray], leg: int) -> int:
        return len(list(itertools.takewhile(lambda x: _is_isometry(x, (UP, leg)), tensors)))

    # A tensor that points sideways is also an isometry from its upper leg alone.
    centre = min(count(row, RIGHT), len(row) - 1)
    from_the_right = count(row[:centre:-1], LEFT)
    return centre + from_the_right == len(row) - 1 and _is_isometry(row[centre], (UP,))


def is_isometric(state: PEPS) -> bool:
    """Whether each row after the first is an isometry from its upper legs, up to a factor.

    Summing over the values of such rows leaves the identity.
    """
    tensors, width = list(map(np.asarray, state.definition()[0])), state.shape[1]
    with np.errstate(all="ignore"):
        firsts = range(width, len(tensors), width)
        return all(_has_a_centre(tensors[first : first + width]) for first in firsts)
