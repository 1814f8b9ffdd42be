"""On the host: the rows below each row, with their values summed over, as one chain."""

from collections.abc import Callable
from typing import cast

import numpy as np
from jaxtyping import Inexact

from jopes._numerics import LN2, log_of, rescale, resize
from jopes.distributions.lattice.above import Factors, Matrix, centre, probes, split
from jopes.distributions.lattice.gauge import Grid
from jopes.states.lattice import DOWN, LEFT, RIGHT, UP

# Each tensor has the legs (left, ket, bra, right).
Boundary = list[np.ndarray]
Boundaries = Inexact[np.ndarray, "rows columns bond ket bra bond"]

# With more probes than the bond, what they find holds nearly the best truncation.
_SPARE_PROBES = 6


def _absorb(
    env: Inexact[np.ndarray, "kept bond left left"],
    under: np.ndarray,
    ket: np.ndarray,
    bra: np.ndarray,
) -> Inexact[np.ndarray, "kept ups next right right"]:
    """Take in one column from the left: its two layers, and the boundary `under` them."""
    part = np.tensordot(env, under, (1, 0))  # kept, l, L, d, D, next
    part = np.tensordot(part, ket, ((1, 3), (3, 2)))  # kept, L, D, next, u, r, value
    part = np.tensordot(part, bra, ((1, 2, 6), (3, 2, 4)))  # kept, next, u, r, U, R
    part = part.transpose(0, 2, 4, 1, 3, 5)
    return part.reshape(len(part), -1, *part.shape[3:])


def _end(count: int, side: int) -> Inexact[np.ndarray, "count 1 side side"]:
    """Beyond the lattice, where a padded leg has only its first value."""
    env = np.zeros((count, 1, side, side))
    env[:, 0, 0, 0] = 1
    return env


def _with_row(under: Boundary, row: np.ndarray, count: int) -> tuple[Boundary, float]:
    """The boundary with one more row, on the directions that `count` probes find, and a log scale.

    The whole product, whose bond is larger by the square of the lattice's, is never formed.
    """
    up, side = row.shape[1 + UP], row.shape[1 + LEFT]
    # From the right: all further columns, as each probe sees them.
    probed, fixed = [_end(count, side)], probes(len(row), up**2, count)
    for tensor, beneath, probe in zip(row[:0:-1], under[:0:-1], fixed, strict=False):
        mirrored = tensor.swapaxes(LEFT, RIGHT)
        part = _absorb(probed[-1], beneath.swapaxes(0, 3), mirrored, mirrored.conj())
        part = np.einsum("kxalm,xk->kalm", part, probe)
        sizes = abs(part).max(axis=(1, 2, 3), keepdims=True)
        probed.append(part / np.where(sizes > 0, sizes, 1))

    # From the left: keep of each column what the probes see.
    chain: Boundary = []
    env, exponent = _end(1, side), 0
    for tensor, beneath, rest in zip(row, under, probed[::-1], strict=True):
        part = _absorb(env, beneath, tensor, tensor.conj())
        matrix = part.reshape(len(part) * up**2, -1)
        seen = matrix @ rest.reshape(count, -1).T
        if len(chain) == len(row) - 1:
            basis = seen[:, :1]
        else:
            basis = np.linalg.qr(seen)[0]
            env, step = rescale((basis.conj().T @ matrix).reshape(-1, *part.shape[2:]))
            exponent += int(step)
        chain.append(basis.reshape(len(part), up, up, -1))
    return chain, LN2 * exponent


def _truncated(chain: Boundary, bond: int) -> tuple[Boundary, float]:
    """A left-canonical chain, cut to `bond` and of norm 1, and the log of its norm."""
    chain = list(chain)
    for column in range(len(chain) - 1, 0, -1):
        tensor = chain[column]
        matrix = tensor.reshape(len(tensor), -1).T
        vectors, values, rest = np.linalg.svd(matrix, full_matrices=False)
        chain[column] = vectors.T[:bond].reshape(-1, *tensor.shape[1:])
        chain[column - 1] = chain[column - 1] @ (rest.T * values)[:, :bond]
    norm = np.linalg.norm(chain[0])
    chain[0] = chain[0] / (norm or 1)
    return chain, float(np.log(norm))


def _factors(matrix: Matrix, bond: int, tolerance: float) -> Factors | None:
    """`split` without padding, or None if `matrix` does not fit `bond`."""
    # Most lattices are far from fitting, which probes show much sooner than elimination.
    if tolerance and min(matrix.shape) > bond:
        probed = matrix @ probes(1, matrix.shape[1], bond + 1)[0]
        if np.linalg.matrix_rank(probed, rtol=tolerance**0.5) > bond:
            return None
    # One more than fits shows whether it would be needed.
    first, second = split(matrix, bond + 1, tolerance)
    rank = max(second.any(axis=1).sum(), 1)
    return None if rank > bond else (first[:, :rank], second[:rank])


def _with_whole_row(
    under: Boundary, kets: np.ndarray, bras: np.ndarray, bond: int, tolerance: float
) -> tuple[Boundary, float] | None:
    """As `above.add_whole_row`, with a log scale. None if the boundary does not fit `bond`."""
    columns, ups = list(zip(under, kets, bras, strict=True)), (kets.shape[1], bras.shape[1])
    middle = int(centre(kets.any(axis=(2, 3, 4, 5))))
    mirrored = [
        (beneath.swapaxes(0, 3), ket.swapaxes(LEFT, RIGHT), bra.swapaxes(LEFT, RIGHT))
        for beneath, ket, bra in columns[:middle:-1]
    ]
    end = resize(np.ones((1, 1, 1, 1), kets.dtype), (1, 1, kets.shape[2], bras.shape[2]))
    halves: tuple[Boundary, Boundary] = [], []
    envs, exponent = [end, end], 0
    for side, half in enumerate((columns[:middle], mirrored)):
        for column in half:
            part, step = rescale(_absorb(envs[side], *column))
            if (factors := _factors(part.reshape(-1, part[0, 0].size), bond, tolerance)) is None:
                return None
            tensor, rest = factors
            halves[side].append(tensor.reshape(len(part), *ups, -1))
            envs[side] = rest.reshape(-1, *part.shape[2:])
            exponent += int(step)
    part = _absorb(envs[0], *columns[middle])
    joined, step = rescale(np.tensordot(part, np.moveaxis(envs[1], 0, -1), 3))
    rights = [tensor.swapaxes(0, 3) for tensor in halves[1][::-1]]
    return [*halves[0], joined.reshape(len(joined), *ups, -1), *rights], LN2 * (
        exponent + int(step)
    )


def _upwards(
    grid: Grid, bond: int, add: Callable[[Boundary, np.ndarray], tuple[Boundary, float] | None]
) -> tuple[Boundaries, float] | None:
    height, width, up, *_ = grid.shape
    log_norm = 0.0
    whole = np.zeros((height, width, bond, up, up, bond), grid.dtype)
    under = [resize(np.ones((1, 1, 1, 1), grid.dtype), (1, up, up, 1))] * width
    for row in range(height - 1, -1, -1):
        whole[row] = [resize(tensor, whole.shape[2:]) for tensor in under]
        # Nothing is open above the first row, so that it leaves a number.
        if (added := add(under, grid[row] if row else grid[0, :, :1])) is None:
            return None
        under, log_norm = added[0], log_norm + added[1]
    return whole, log_norm + sum(log_of(float(abs(tensor).max())) for tensor in under)


def boundaries(grid: Grid, bond: int, isometric: bool) -> tuple[Boundaries, float]:
    """For each row what lies below it, up to a factor; and the log of the state's squared norm."""

    def add(under: Boundary, row: np.ndarray) -> tuple[Boundary, float]:
        count = 1 if isometric or row.shape[1 + UP] == 1 else bond + bond // 4 + _SPARE_PROBES
        wide, log_step = _with_row(under, row, count)
        under, log_norm = _truncated(wide, bond)
        return under, log_step + log_norm

    return cast(tuple[Boundaries, float], _upwards(grid, bond, add))


def whole_boundaries(grid: Grid, bond: int, tolerance: float) -> tuple[Boundaries, float] | None:
    """`boundaries` without truncation, if they fit `bond`."""

    def add(under: Boundary, row: np.ndarray) -> tuple[Boundary, float] | None:
        # The last sum has no bond to fit, and drops nothing.
        allowed = tolerance if row.shape[1 + UP] > 1 else 0
        return _with_whole_row(under, row, row.conj(), bond, allowed)

    return _upwards(grid, bond, add)


def fits_above(grid: Grid, bond: int, tolerance: float) -> bool:
    """Whether the boundary above needs no truncation. No prefix needs more than a generic one."""
    height, width, up, *_, values = grid.shape
    no_bras = np.ones((width, 1, 1, 1, 1, 1))
    above = [resize(np.ones((1, 1, 1, 1)), (1, up, 1, 1))] * width
    generic = probes(height * width, values, 1).reshape(height, width, values)
    for row, vectors in zip(grid, generic, strict=True):
        # Upside down, with the values as part of the open leg.
        kets = np.moveaxis(row.swapaxes(1 + UP, 1 + DOWN), -1, 1)
        kets = kets.reshape(width, -1, *kets.shape[3:], 1)
        if (added := _with_whole_row(above, kets, no_bras, bond, tolerance)) is None:
            return False
        above = [
            np.tensordot(vector, tensor.reshape(len(tensor), values, up, 1, -1), (0, 1))
            for vector, tensor in zip(vectors, added[0], strict=True)
        ]
    return True
