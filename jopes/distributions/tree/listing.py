"""On the host: the probabilities of all outcomes of a small gauged tree."""

import numpy as np
from jaxtyping import Float, Inexact

from jopes._numerics import abs2, einsum, resize
from jopes.distributions.tree.binary import BinaryTree

# No array on the way may be larger.
_MAX_ENTRIES = 2**22


def all_probabilities(
    tree: BinaryTree, top: Inexact[np.ndarray, "purification parent"], dims: dict[int, int]
) -> Float[np.ndarray, " outcomes"] | None:
    """In double precision and C order over the steps, or None if the bonds are too wide for it.

    `dims` has the number of values of each reported site. The others must be conditions.
    """
    layout, double = tree.layout, np.result_type(top.dtype, float)
    # For each node, the amplitudes (outcome, bond).
    below = [
        leaf[: layout.bond(site), : dims.get(site, 1), 0].T.astype(double)
        for site, leaf in enumerate(tree.leaves)
    ]
    for inner, (kind, row) in zip(layout.inner_nodes, layout.places, strict=True):
        tensor = resize(tree.stacks[kind][row], inner.recipe.shape)
        left, right = below[inner.left], below[inner.right]
        (parent, _, bond), is_root = tensor.shape, len(below) == layout.root
        columns = min(parent, bond) if is_root else parent
        if len(left) * max(parent * bond, columns * len(right)) > _MAX_ENTRIES:
            return None
        if is_root:
            tensor = einsum("kp,plr->klr", top[:, :parent].astype(double), tensor)
        half = einsum("xl,plr->xpr", left, tensor)
        if columns < parent:  # only the norm over the purification leg counts
            half = np.linalg.qr(half, mode="r")
        below.append(einsum("xpr,yr->xyp", half, right).reshape(-1, columns))
    weights = abs2(below[-1]).sum(axis=1)
    return weights / weights.sum()
