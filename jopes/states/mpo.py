"""A density operator as a chain."""

import numpy as np
from jaxtyping import Array, Inexact

from jopes.states.base import Tensor, Tensors, contract, to_device
from jopes.states.chain import Chain
from jopes.states.packing import Packed
from jopes.states.physical import check_is_state


class MPO(Chain):
    """A density operator, in any gauge and with any positive trace.

    Each tensor has the legs (left, ket, bra, right), where the ket is the row of the matrix. The
    outer bonds may be left out. An operator that is plainly no state is refused. The small
    negative probabilities that truncation leaves are clipped: see `jopes.measure(mpo).clipped`.
    """

    def __init__(self, tensors: Tensors | Packed):
        super().__init__(tensors, ("left", "ket", "bra", "right"))

    def _check_shapes(self) -> None:
        for site, (_, ket, bra, _) in enumerate(self.shapes):
            if ket != bra:
                raise ValueError(
                    f"site {site} has a ket of {ket} but a bra of {bra}; the legs of an MPO are "
                    "(left, ket, bra, right)"
                )

    def _check_values(self, tensors: list[np.ndarray]) -> None:
        check_is_state(tensors)

    def to_dense(self) -> Inexact[Array, "size size"]:
        self._check_dense_fits()
        rho: Tensor = np.ones((1, 1, 1), self.dtype)  # (ket, bra, bond)
        for tensor in self.definition()[0]:
            size = len(rho) * tensor.shape[1]
            rho = contract(rho, tensor, (2, 0)).transpose(0, 2, 1, 3, 4).reshape(size, size, -1)
        return to_device(rho[:, :, 0])
