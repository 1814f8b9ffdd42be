"""A chain from arrays whose legs have no names.

An order has a letter for each axis: `l` and `r` for the bonds, `p` for the physical leg, and `a`
for the ancilla of a purification or `b` for the bra of a density operator.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Shaped

from jopes.states.base import warn
from jopes.states.chain import LPTN, MPS, Chain
from jopes.states.mpo import MPO

Values = Shaped[np.ndarray, "..."]

_CHAINS: dict[str, Any] = {"lpr": MPS, "lpar": LPTN, "lpbr": MPO}
_WORDS = {"l": "left", "p": "physical", "a": "ancilla", "b": "bra", "r": "right"}
# Which outer bonds a file leaves out. A library leaves out both or neither, but a person may not.
_BOTH_OR_NEITHER = ("", "lr")
_ANY = ("", "l", "r", "lr")


def _standard_order(legs: str) -> str:
    return "".join(sorted(legs, key="lpabr".find))


def check_legs(legs: Any) -> None:
    if legs is not None and not (isinstance(legs, str) and _standard_order(legs) in _CHAINS):
        raise ValueError(
            "legs must have the letters l, p and r (left, physical, right) in the order of the "
            f"axes, and for a mixed state also a (ancilla) or b (bra), got {legs!r}"
        )


def _spelled(legs: str) -> str:
    return f"({', '.join(_WORDS[leg] for leg in legs)})"


def _site(tensor: Values, legs: str, absent: str, trimmed: bool) -> Values | None:
    """The tensor with all its legs, in jopes' order. It is `trimmed` of last axes of size 1."""
    present = [leg for leg in legs if leg not in absent]
    if tensor.ndim > len(present) or (tensor.ndim < len(present) and not trimmed):
        return None
    whole = tensor.reshape(tensor.shape + (1,) * (len(legs) - tensor.ndim))
    return whole.transpose([[*present, *absent].index(leg) for leg in _standard_order(legs)])


def _reading(
    tensors: Sequence[Values], legs: str, trimmed: bool, left_out: Sequence[str] = _ANY
) -> list[Values] | None:
    """The tensors in jopes' order, if their bonds match with these legs."""
    for outer in left_out:
        absent = [outer.replace("r", ""), *[""] * (len(tensors) - 2), outer.replace("l", "")]
        sites = [_site(t, legs, lacks, trimmed) for t, lacks in zip(tensors, absent, strict=True)]
        chain = [site for site in sites if site is not None]
        lefts, rights = [len(site) for site in chain], [site.shape[-1] for site in chain]
        if len(chain) == len(tensors) and [*lefts, 1] == [1, *rights]:
            return chain
    return None


def _other_orders(tensors: Sequence[Values], legs: str, trimmed: bool) -> list[str]:
    """The other places for the bonds that fit the shapes too, and give other tensors."""
    as_given = _reading(tensors, legs, trimmed)
    orders = []
    for order in map("".join, itertools.permutations(legs)):
        if "a" in order and order.index("a") < order.index("p"):  # no shape tells these apart
            continue
        chain = _reading(tensors, order, trimmed, _BOTH_OR_NEITHER)
        if chain is None or any(site.shape[1] == 1 for site in chain):
            continue
        if as_given is None or not all(map(np.array_equal, chain, as_given)):
            orders.append(order)
    return orders


def _choices(orders: Sequence[str]) -> str:
    named = [f'"{order}"' + " as in quimb" * (order == "lrp") for order in orders]
    return f"legs= or --legs, such as {' or '.join(named[:3])}"


def _why_no_chain(tensors: Sequence[Values], legs: str, trimmed: bool) -> str:
    reason = f"their shapes do not fit the legs {_spelled(legs)}"
    if legs in _CHAINS:
        first, *rest = tensors
        padded = [t.reshape(t.shape + (1,) * (len(legs) - t.ndim) * trimmed) for t in rest]
        try:
            _CHAINS[legs]([first, *padded])
        except ValueError as error:
            reason = str(error)
    orders = _other_orders(tensors, "lpr", trimmed) or _other_orders(tensors, "lpar", trimmed)
    return f"{reason}; other orders fit, so give {_choices(orders)}" if orders else reason


def _usual_legs(tensors: Sequence[Values], trimmed: bool) -> str:
    if any(tensor.ndim == 4 for tensor in tensors):
        return "lpar"
    # Trimming leaves no fourth axis at all if every bond is 1.
    is_product = trimmed and all(len(tensor) == 1 for tensor in tensors)
    fits_an_mps = _reading(tensors, "lpr", trimmed) or _other_orders(tensors, "lpr", trimmed)
    return "lpar" if is_product and not fits_an_mps else "lpr"


def as_chain(tensors: Sequence[Values], legs: str | None, trimmed: bool) -> Chain:
    """Without `legs` they are in jopes' order, with a warning if the shapes leave that open."""
    order = legs or _usual_legs(tensors, trimmed)
    if (sites := _reading(tensors, order, trimmed)) is None:
        raise ValueError(_why_no_chain(tensors, order, trimmed))
    if legs is None and order == "lpar" and all(s.shape[1] == s.shape[2] for s in sites):
        raise ValueError(
            "they are ambiguous, as they may be an MPO or a purification; give legs= or --legs, "
            'such as "lpbr" for an MPO, "lrpb" for one of quimb, or "lpar" for a purification'
        )
    if legs is None and (others := _other_orders(tensors, order, trimmed)):
        warn(
            f'the tensors are read with the legs "{order}" {_spelled(order)}, but their shapes '
            f"also fit {_spelled(others[0])}, which is another state; say which order they have "
            f"with {_choices([order, *others])}"
        )
    return _CHAINS[_standard_order(order)](sites)
