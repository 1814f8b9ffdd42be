"""Numbers that are read as amplitudes, but look like probabilities, counts or a tensor.

Values alone prove nothing, as a state may have any norm. So these only ever lead to a warning.
"""

import collections

import numpy as np
from jaxtyping import Float, Shaped

# How far from 1 the sum of probabilities may be: in single precision, and rounded by hand.
_LEAST_SLACK, _MOST_SLACK = 1e-5, 0.03
# Amplitudes that people type as whole numbers are smaller than these counts.
_LEAST_TOP_COUNT, _LEAST_SHOTS = 10, 50
# The four bonds of a square lattice, a physical leg, and a second one or the axis of a unit cell.
_MOST_LEGS = 6


def _are_probabilities(values: Float[np.ndarray, " size"]) -> bool:
    largest = values.max()
    # If all that are not zero are equal, both readings give the same distribution.
    if largest >= 1 or values[values > 0].min() == largest:
        return False
    # Each value may be off by half of the last decimal that the largest one has.
    decimals = next((k for k in range(1, 9) if abs(round(largest, k) - largest) < 1e-12), 9)
    slack = np.clip(len(values) * 0.5 * 10.0**-decimals, _LEAST_SLACK, _MOST_SLACK)
    miss_of_sum, miss_of_norm = abs(values.sum() - 1), abs(values @ values - 1)
    return bool(miss_of_sum <= slack and miss_of_norm > max(4 * miss_of_sum, 1e-6))


def _are_counts(values: Float[np.ndarray, " size"], labelled: bool) -> bool:
    if not _LEAST_TOP_COUNT <= values.max() < 2**40 or (values % 1).any():
        return False
    shots = int(values.sum())
    # Counts mostly come with their outcomes. Without them, only a round total gives them away.
    is_round = shots % 100 == 0 or (shots > 100 and shots.bit_count() == 1)
    return shots >= _LEAST_SHOTS and (labelled or is_round)


def suspicion_of_values(values: Shaped[np.ndarray, " size"], labelled: bool) -> str | None:
    """What `values` look like, if not like amplitudes. `labelled`: each came with its outcome."""
    if np.iscomplexobj(values) or values.min() < 0 or not values.any():
        return None
    reals = values.astype(float)
    if _are_probabilities(reals):
        return "the numbers add up to 1 as probabilities do, but are read as amplitudes"
    if _are_counts(reals, labelled):
        return (
            f"the numbers look like counts of {reals.sum():.0f} shots, but are read as amplitudes"
        )
    return None


def suspicion_of_shape(shape: tuple[int, ...]) -> str | None:
    """What an array with a site on each axis looks like, if some axes match as bonds do."""
    axes = [size for size in shape if size > 1]
    repeats = sorted(collections.Counter(axes).values())
    if not 3 <= len(axes) <= _MOST_LEGS or len(repeats) == 1:
        return None
    if len(axes) == 3 and axes.count(2) == 2:  # as likely two qubits and a mode
        return None
    has_equal_bonds = repeats[-1] >= max(2, len(axes) - 2)
    has_two_pairs_of_bonds = repeats in ([1, 2, 2], [1, 1, 2, 2])
    if not (has_equal_bonds or has_two_pairs_of_bonds):
        return None
    network = "an iPEPS" if len(axes) > 4 else "a uniform MPS"
    return (
        f"the array of shape {shape} is read as a dense state of {len(shape)} sites, but looks "
        f"like one tensor of a network such as {network}, or a stack of tensors, from which "
        "jopes.PEPS or jopes.MPS can build a finite state"
    )
