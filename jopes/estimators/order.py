"""The order of a Rényi entropy, as data, so that all orders share a program."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jopes._numerics import AnyArray

# What stands in for `order - 1` at order 1. The beams' formulas keep their digits in that limit.
_NEXT_TO_ONE = 2.0**-60


class Order(NamedTuple):
    value: Float[AnyArray, ""]
    # `value - 1`, taken before rounding, and never zero.
    excess: Float[AnyArray, ""]

    @staticmethod
    def of(order: float, dtype: np.dtype) -> "Order":
        return Order(dtype.type(order), dtype.type(order - 1 or _NEXT_TO_ONE))

    @property
    def is_one(self) -> Bool[AnyArray, ""]:
        return self.excess == _NEXT_TO_ONE
