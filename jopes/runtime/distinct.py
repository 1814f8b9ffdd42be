"""On the host: work that is done once for each distinct row of an array."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jopes._numerics import AnyArray, resize
from jopes.runtime.threads import in_shares

Rows = Int[np.ndarray, "count ..."]


def map_distinct(
    work: Callable[[Rows, int], Float[AnyArray, " lanes"]], rows: Rows, lanes: int, dtype: np.dtype
) -> Float[np.ndarray, " count"]:
    """A number for each row. `work` gets batches padded to `lanes`, and how many rows they use."""
    # Each row as one string of bytes, which NumPy sorts far faster than rows.
    size = math.prod(rows.shape[1:])
    flat = np.ascontiguousarray(rows).reshape(len(rows), size)
    strings = flat.view(f"V{size * rows.itemsize}")[:, 0]
    _, firsts, places = np.unique(strings, return_index=True, return_inverse=True)
    results = np.empty(len(firsts), dtype)

    def fill(part: slice) -> None:
        batch = rows[firsts[part]]
        padded = resize(batch, (lanes, *batch.shape[1:]))
        results[part] = np.asarray(work(padded, len(batch)))[: len(batch)]

    in_shares(fill, len(firsts), lanes)
    return results[places]
