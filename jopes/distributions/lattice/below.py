"""On the host: the rows below each row, with their values summed over, as one chain."""

import numpy as np
from jaxtyping import Inexact

from jopes._numerics import LN2, rescale, resize
from jopes.distributions.lattice.gauge import Grid
from jopes.distributions.lattice.truncation import probes
from jopes.states.lattice import LEFT, RIGHT, UP

# Each tensor has the legs (left, ket, bra, right).
Boundary = list[np.ndarray]
Boundaries = Inexact[np.ndarray, "rows columns bond ket bra bond"]

# With more probes than the bond, what they find holds nearly the best truncation.
_SPARE_PROBES = 6


def _absorb(
    env: Inexact[np.ndarray, "kept bond left left"], under: np.ndarray, tensor: np.ndarray
) -> Inexact[np.ndarray, "kept ups next right right"]:
    """Take in one column from the left: a tensor, its conjugate, and the boundary `under` them."""
    part = np.tensordot(env, under, (1, 0))  # kept, l, L, d, D, next
    part = np.tensordot(part, tensor, ((1, 3), (3, 2)))  # kept, L, D, next, u, r, value
    part = np.tensordot(part, tensor.conj(), ((1, 2, 6), (3, 2, 4)))  # kept, next, u, r, U, R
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
    for tensor, own, probe in zip(row[:0:-1], under[:0:-1], fixed, strict=False):
        part = _absorb(probed[-1], own.swapaxes(0, 3), tensor.swapaxes(LEFT, RIGHT))
        part = np.einsum("kxalm,xk->kalm", part, probe)
        sizes = abs(part).max(axis=(1, 2, 3), keepdims=True)
        probed.append(part / np.where(sizes > 0, sizes, 1))

    # From the left: keep of each column what the probes see.
    chain: Boundary = []
    env, exponent = _end(1, side), 0
    for tensor, own, rest in zip(row, under, probed[::-1], strict=True):
        part = _absorb(env, own, tensor)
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


def boundaries(grid: Grid, bond: int, isometric: bool) -> tuple[Boundaries, float]:
    """For each row what lies below it, up to a factor; and the log of the state's squared norm."""
    height, width, up, *_ = grid.shape
    log_scale = 0.0
    whole = np.zeros((height, width, bond, up, up, bond), grid.dtype)
    under = [resize(np.ones((1, 1, 1, 1)), (1, up, up, 1))] * width
    for row in range(height - 1, -1, -1):
        whole[row] = [resize(tensor, whole.shape[2:]) for tensor in under]
        # Nothing is open above the first row, so that it leaves a number.
        tensors = grid[row] if row else grid[0, :, :1]
        count = 1 if isometric or not row else bond + bond // 4 + _SPARE_PROBES
        wide, log_step = _with_row(under, tensors, count)
        under, log_norm = _truncated(wide, bond)
        log_scale += log_step + log_norm
    return whole, log_scale
