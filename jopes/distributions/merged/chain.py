"""Merge the sites of a pure chain with small bonds."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jopes._numerics import abs2, host_zeros, resize
from jopes.distributions.chain_runs import VectorRun
from jopes.distributions.merged.form import Body, Merged, steps_within
from jopes.distributions.sweep import Sweep
from jopes.runtime.placement import put
from jopes.runtime.sizes import rounded_bond

Tensor = Inexact[np.ndarray, "left value right"]

# The words of a stage: two qubits at once take no more arithmetic than one after the other.
_WORDS = 4
# A site with more values is a stage of its own, up to this many.
_MOST_WORDS = 16
_WORDS_OF_THE_HEAD = 1024
_STAGES_IN_A_BLOCK = 32
# With wider bonds the arithmetic is all that counts, and merged tensors would only take memory.
_MAX_BOND = 128
# Padding a bond up to this size counts as free.
_CHEAP_BOND = 24
# Vectors are never rescaled on the way, so single precision starts near the top of its range.
_SCALE_IN_SINGLE = 2.0**50


def suits(sweep: Sweep) -> bool:
    """Whether a chain's bonds are small, and padding them all to the widest costs little."""
    blocks = [run.block for run in sweep.runs if isinstance(run, VectorRun)]
    widest = max(block.shape[1] for block in blocks)
    entries = sum(len(block) * max(block.shape[1], _CHEAP_BOND) ** 2 for block in blocks)
    even = sum(map(len, blocks)) * widest**2 <= 3 * entries
    return even and widest <= _MAX_BOND and sweep.width <= _MOST_WORDS


def sites_of(sweep: Sweep) -> list[Tensor]:
    """A right-canonical tensor in double precision for each step of a NumPy sweep of vectors."""
    runs = [run for run in sweep.runs if isinstance(run, VectorRun)]
    start, blocks = runs[0].start, [run.block for run in runs]
    unpaired = [pairs for block in blocks if (pairs := _as_complex(block)) is not None]
    if len(unpaired) == len(blocks):
        start, blocks = start[::2] + 1j * start[1::2], unpaired
    dims = dict(zip(sweep.stops, sweep.dims, strict=True))
    start = start.astype(np.result_type(start.dtype, float))
    sites: list[Tensor] = []
    # What is not yet part of a site. A stop that is not reported has one value, and joins the next.
    before: Tensor | None = (start / np.linalg.norm(start))[None, None]
    bond = len(start)
    for stop, padded in enumerate(itertools.chain(*blocks)):
        site = resize(padded[:, :, 0], (bond, dims.get(stop, 1), len(padded)))
        bond = int(np.flatnonzero(site.any(axis=(0, 1))).max(initial=0)) + 1
        site = site[:, :, :bond].astype(start.dtype)
        before = site if before is None else _join(before, site)
        if stop in dims:
            sites.append(before)
            before = None
    return sites


def _as_complex(block: np.ndarray) -> np.ndarray | None:
    """The block that `VectorRun.prepare` wrote as real 2-by-2 blocks, if it is one."""
    if block.shape[-1] % 2:
        return None
    pairs = np.ascontiguousarray(block).view(np.result_type(block.dtype, np.complex64))
    return pairs[:, ::2] if np.array_equal(pairs[:, 1::2], 1j * pairs[:, ::2]) else None


def _as_real(tensor: Tensor) -> Tensor:
    """With a complex bond as a real one of twice the size."""
    return VectorRun.prepare(tensor[None, :, :, None])[0, :, :, 0]


def _join(left: Tensor, right: Tensor) -> Tensor:
    product = left.reshape(-1, len(right)) @ right.reshape(len(right), -1)
    return product.reshape(len(left), -1, right.shape[2])


def all_head(sweep: Sweep, sites: Sequence[Tensor]) -> Merged:
    vectors = functools.reduce(_join, sites)[0]
    return Merged((sweep.dims,), abs2(vectors).sum(axis=1), None, float(sweep.cutoff))


def merge(
    sweep: Sweep, sites: Sequence[Tensor], device: Any, bond: int, turn: Tensor | None = None
) -> Merged:
    """Some `sites` of the chain of `sweep`, padded to a `bond` that counts a complex one twice.

    A `turn` of the last bond becomes a stage without steps.
    """
    dims, words = tuple(site.shape[1] for site in sites), max(_WORDS, sweep.width)
    spans = _spans(dims, words)
    (head,), *later = (functools.reduce(_join, sites[span]) for span in spans)
    stages = [dims[span] for span in spans]
    if turn is not None:
        later, stages = [*later, turn], [*stages, ()]

    count = -(-len(later) // _STAGES_IN_A_BLOCK)
    blocks = host_zeros((count, _STAGES_IN_A_BLOCK, bond, words * bond), sweep.dtype)
    for padded, tensor in zip(blocks.reshape(-1, bond, words, bond), later, strict=False):
        widest = max(len(tensor), tensor.shape[2])
        real = _as_real(resize(tensor, (widest, words, widest)))
        padded[: len(real), :, : len(real)] = real
    scale = 1.0 if sweep.dtype.itemsize > 4 else _SCALE_IN_SINGLE
    start = resize((scale * head).view(float), (len(head), bond)).astype(sweep.dtype)
    body = Body(start, put(list(blocks), device), scale**-2, device)
    return Merged(tuple(stages), abs2(head).sum(axis=1), body, float(sweep.cutoff))


def padded_bond(sites: Sequence[Tensor]) -> int:
    """The rounded size of the widest bond, in real numbers."""
    parts = 2 if sites[0].dtype.kind == "c" else 1
    return rounded_bond(parts * max(site.shape[2] for site in sites), fine=False)


def _spans(dims: tuple[int, ...], words: int) -> list[slice]:
    """The steps of each stage. They are counted from the end, so that only the head falls short."""
    edges, most_in_head = [len(dims)], steps_within(dims, _WORDS_OF_THE_HEAD)
    while edges[-1] > most_in_head or len(edges) == 1:
        backwards = dims[max(1, edges[-1] - words) : edges[-1]][::-1]
        edges.append(edges[-1] - steps_within(backwards, words))
    return [slice(*pair) for pair in itertools.pairwise([0, *reversed(edges)])]
