"""Lay a tree out as a chain, on the host."""

import numpy as np
from jaxtyping import Inexact

from jopes._checks import check_fits
from jopes.states.factorise import Truncation

Label = int | str | None
# By the label of its upward leg: each tensor as (up, *down), and the labels of `down`.
Nodes = dict[Label, tuple[np.ndarray, list[int | str]]]


def _gauged(nodes: Nodes) -> Nodes:
    """Isometries towards a root of norm one. `nodes` has children before parents."""
    gauged: Nodes = {}
    factors: dict[Label, np.ndarray] = {}
    for up, (tensor, down) in nodes.items():
        tensor = tensor.astype(np.result_type(tensor, float)) / abs(tensor).max()
        for leg in down:
            tensor = np.tensordot(tensor, factors.get(leg, np.eye(tensor.shape[1])), (1, 0))
        q, r = np.linalg.qr(tensor.reshape(len(tensor), -1).T)
        gauged[up] = q.T.reshape(-1, *tensor.shape[1:]), down
        factors[up] = r.T / abs(r).max()
    ((top,),) = factors[up]
    gauged[up] = gauged[up][0] * top, down
    return gauged


class _Chain:
    """An MPS with an orthogonality centre, whose physical legs may stand for whole subtrees."""

    def __init__(self, label: Label, split: Truncation):
        self.tensors: list[np.ndarray] = [np.ones((1, 1, 1))]
        self.labels: list[Label] = [label]
        self.centre = 0
        self.split = split

    def move(self, place: int) -> None:
        """Bring the centre to `place`, truncating each bond on the way."""
        while self.centre != place:
            here = self.centre
            tensor = self.tensors[here]
            if here < place:
                left, rest = self.split(tensor.reshape(-1, tensor.shape[2]))
                self.tensors[here] = left.reshape(*tensor.shape[:2], -1)
                self.tensors[here + 1] = np.tensordot(rest, self.tensors[here + 1], (1, 0))
            else:
                right, rest = self.split(tensor.reshape(len(tensor), -1).T)
                self.tensors[here] = right.T.reshape(-1, *tensor.shape[1:])
                self.tensors[here - 1] = self.tensors[here - 1] @ rest.T
            self.centre += 1 if here < place else -1

    def replace(
        self, count: int, block: Inexact[np.ndarray, "left ... right"], labels: list[Label]
    ) -> None:
        """Put `block`, one site for each label, in place of `count` sites from the centre on."""
        tail: list[np.ndarray] = []
        while block.ndim > 3:
            right, rest = self.split(block.reshape(-1, block.shape[-2] * block.shape[-1]).T)
            tail.insert(0, right.T.reshape(-1, *block.shape[-2:]))
            block = rest.T.reshape(*block.shape[:-2], -1)
        self.tensors[self.centre : self.centre + count] = [block, *tail]
        self.labels[self.centre : self.centre + count] = labels

    def expand(self, nodes: Nodes) -> None:
        """Replace each leg that stands for a subtree by the legs below it, down to the sites."""
        place = 0
        while place < len(self.labels):
            self.move(place)
            if self.labels[place] not in nodes:
                place += 1
                continue
            node, down = nodes[self.labels[place]]
            left, _, right = self.tensors[place].shape
            check_fits("to_mps without a smaller max_bond", 64 * left * right * node[0].size)
            block = np.moveaxis(np.tensordot(self.tensors[place], node, (1, 0)), 1, -1)
            if down:
                self.replace(1, block, list(down))
            else:
                self.replace(1, block[:, None], [""])

    def sort(self) -> int:
        """Swap neighbours until the sites are in order and first; returns their number."""

        def rank(place: int) -> float:
            label = self.labels[place]
            return label if isinstance(label, int) else np.inf

        place = 0
        while place + 1 < len(self.labels):
            if rank(place) <= rank(place + 1):
                place += 1
                continue
            self.move(place)
            a, b = self.tensors[place : place + 2]
            check_fits("to_mps without a smaller max_bond", 64 * a[..., 0].size * b[0].size)
            block = np.tensordot(a, b, (2, 0)).swapaxes(1, 2)
            self.replace(2, block, self.labels[place : place + 2][::-1])
            place = max(place - 1, 0)
        return sum(isinstance(label, int) for label in self.labels)


def flatten(nodes: Nodes, max_bond: int | None) -> tuple[list[np.ndarray], float]:
    """The tensors of the normalised chain in site order, and the weight discarded."""
    split = Truncation(max_bond)
    limit = split.max_bond
    # Work at a wider bond and cut once at the end: that loses less than cutting at each step.
    split.max_bond = limit and max(2 * limit, 64)
    chain = _Chain(list(nodes)[-1], split)
    chain.expand(_gauged(nodes))
    sites = chain.sort()
    chain.move(len(chain.tensors) - 1)
    split.max_bond = limit
    chain.move(0)
    tensors = chain.tensors
    while len(tensors) > sites:  # legs of size 1 that are no sites
        spare = tensors.pop()
        tensors[-1] = tensors[-1] @ spare[:, 0]
    tensors[0] = tensors[0] / np.linalg.norm(tensors[0])
    return tensors, split.discarded
