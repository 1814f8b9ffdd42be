"""PEPS that are zero, that have branches of unequal weight, or that only fit as a table."""

import numpy as np

import jopes
from tests.test_lattices import KEY


def dimers(height, width):
    """All coverings by dimers, of which an odd lattice has none."""

    def site(i, j):
        tensor = np.zeros([1 + (i > 0), 1 + (j < width - 1), 1 + (i < height - 1), 1 + (j > 0), 2])
        for legs in np.ndindex(tensor.shape[:4]):
            tensor[legs] = sum(legs) == 1
        return tensor

    return [[site(i, j) for j in range(width)] for i in range(height)]


def cat(height, width, weight=0.7):
    """All zeros, or with `weight` singlets between the rows 0 and 1, 2 and 3, and so on."""

    def site(i, j):
        rung = np.array([[0, 1], [-1, 0]]) if i % 2 else np.eye(2) / np.sqrt(2)
        other = 1 + (i < height - 1 if i % 2 else i > 0)
        tensor = np.zeros((other, 1 + (j < width - 1), 3, 1 + (j > 0), 2))
        zeros, singlets = np.sqrt([1 - weight, weight]) if i == j == 0 else (1, 1)
        tensor[0, 0, 0, 0, 0], tensor[-1, -1, 1:, -1] = zeros, singlets * rung
        return tensor.swapaxes(0, 2) if i % 2 else tensor

    return [[site(i, j) for j in range(width)] for i in range(height)]


def turned(rows):
    return [[x.transpose(3, 2, 1, 0, 4) for x in column] for column in zip(*rows, strict=True)]


def peps(rows, dtype=float):
    return jopes.PEPS([[x.astype(dtype) for x in row] for row in rows])
