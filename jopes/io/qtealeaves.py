"""The states of Quantum TEA Leaves, as objects and in its text files."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jopes._arrays import class_names, to_host
from jopes.io.network import OPERATOR
from jopes.states.base import State
from jopes.states.chain import LPTN, MPS
from jopes.states.tree import TTN, TTO

Layers = Sequence[Sequence[Inexact[np.ndarray, "..."]]]

_VERSION = r"\d+\.\d+\.\d+"
_OPENINGS = {
    ".mps": r"\d+\n3\n\d+ \d+ \d+\n",
    ".ttn": rf"({_VERSION}\n)?[TF]\n\d+\n\d+\n\d+\n",
    ".lptn": r"[A-Z]\n\d+\n-?\d+ -?\d+\n\d+ \d+ \d+\n",
}
SUFFIXES = tuple(_OPENINGS)
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_ENTRY = re.compile(rf"\({_NUMBER},{_NUMBER}\)|{_NUMBER}", re.ASCII)


def _tree(cls: type[TTN] | type[TTO], layers: Layers, num_sites: int) -> TTN | TTO:
    """Leaves beyond `num_sites` are padding of size 1. The first tensor may have a spare leg."""
    (first, *others), *below = layers
    if first.ndim == 4 and first.shape[3] == 1:
        first = first[..., 0]
    sizes = [size for tensor in layers[-1] for size in tensor.shape[:2]]
    if len(sizes) < num_sites or max(sizes[num_sites:], default=1) > 1:
        raise ValueError(f"the lowest layer has the legs {sizes}, which are not {num_sites} sites")
    leaves: list[Any] = [k if k < num_sites else f"padding {k}" for k in range(len(sizes))]
    return cls.from_layers([[first, *others], *below], sites=leaves)


def convert(psi: Any) -> State:
    names = class_names(psi, "qtealeaves")
    if "ATTN" in names:
        raise ValueError(
            "this is an augmented TTN (ATTN), whose disentanglers make it no tree; sampling the "
            "tree alone would give another state's probabilities"
        )
    if "MPIMPS" in names:
        raise ValueError("an MPIMPS holds only a part of the chain; gather it into one MPS first")
    if any("MPO" in name for name in names):
        raise ValueError(OPERATOR)
    if not names & {"MPS", "LPTN", "TTN", "TTO"}:
        raise TypeError(f"qtealeaves' {type(psi).__name__} is not an MPS, TTN, TTO or LPTN")
    if psi.has_symmetry:
        psi = psi.to_dense()
    if names & {"MPS", "LPTN"}:
        return (LPTN if "LPTN" in names else MPS)([to_host(t.elem) for t in psi.tensors])
    layers = [[to_host(tensor.elem) for tensor in layer] for layer in psi.layers]
    return _tree(TTO if "TTO" in names else TTN, layers, psi.num_sites)


class _Lines:
    """The lines of a file that are not blank, read in turn."""

    def __init__(self, text: str):
        stripped = enumerate(map(str.strip, text.split("\n")), start=1)
        self.rest = [(number, line) for number, line in stripped if line][::-1]  # the next is last
        self.number = 0

    def take(self, what: str) -> str:
        if not self.rest:
            raise ValueError(f"the file is cut off: {what} should follow line {self.number}")
        self.number, line = self.rest.pop()
        return line

    def unexpected(self, what: str, line: str) -> ValueError:
        return ValueError(f"line {self.number} should be {what}, but is {line[:60]!r}")

    def counts(self, what: str, length: int) -> list[int]:
        line = self.take(what)
        words = line.split()
        if len(words) != length or not all(re.fullmatch("[1-9][0-9]{0,17}", w) for w in words):
            raise self.unexpected(what, line)
        return [int(word) for word in words]

    def count(self, what: str) -> int:
        return self.counts(what, 1)[0]

    def entry(self) -> complex:
        line = self.take("an entry")
        if not (match := _ENTRY.fullmatch(line)):
            raise self.unexpected("a finite number or a pair (real, imaginary)", line)
        real, imaginary, bare = match.groups()
        return float(bare) if bare else complex(float(real), float(imaginary))

    def tensor(self) -> Inexact[np.ndarray, "..."]:
        shape = self.counts("the shape of a tensor", self.count("the rank of a tensor"))
        if math.prod(shape) > len(self.rest):
            raise ValueError(
                f"the file is cut off: line {self.number} announces a tensor of shape {shape}, "
                f"but only {len(self.rest)} lines follow"
            )
        entries = np.array([self.entry() for _ in range(math.prod(shape))])
        return entries.reshape(shape, order="F")


def _read_chain(lines: _Lines, mixed: bool) -> MPS | LPTN:
    if mixed:
        lines.take("the kind of the numbers")
    num_sites = lines.count("the number of sites")
    for _ in range(num_sites + 2 if mixed else 0):
        lines.take("the rest of the header")
    tensors = [lines.tensor() for _ in range(num_sites)]
    if lines.rest:
        raise lines.unexpected("the end of the file", lines.take(""))
    return (LPTN if mixed else MPS)(tensors)


def _read_tree(lines: _Lines) -> TTN | TTO:
    if (line := lines.take("the version")) in ("T", "F"):
        raise ValueError(
            "this .ttn has the layout of version 0.2.29; read it with qtealeaves' "
            "TTN.read_v0_2_29 and pass that to jopes.as_state"
        )
    if not re.fullmatch(_VERSION, line):
        raise lines.unexpected("a version such as 0.3.4", line)
    if (line := lines.take("F")) != "F":
        raise lines.unexpected("F, for a pure state", line)
    num_sites = lines.count("the number of sites")
    depth = lines.count("the depth")
    lines.count("the number of tensors")
    layers = []
    for _ in range(depth):
        while not re.fullmatch(_VERSION, lines.take("a layer")):
            pass  # the bookkeeping of the layer above
        width = lines.count("the width of a layer")
        lines.count("the largest rank")
        layers.append([lines.tensor() for _ in range(width)])
    while lines.take("the closing T or F") not in ("T", "F"):
        pass
    return _tree(TTN, layers, num_sites)


def detect(text: str) -> str | None:
    """The usual suffix of a file that opens as `text` does, since qtealeaves adds none."""
    opening = "".join(" ".join(s.split()) + "\n" for s in text[:2000].split("\n") if s.strip())
    return next((suffix for suffix, form in _OPENINGS.items() if re.match(form, opening)), None)


def read(text: str, suffix: str) -> State:
    # A chain ends in an entry, and what is left of one that was cut short is still a number.
    if suffix != ".ttn" and not re.search(r"(\)|[eE][-+]\d\d+|\s)\Z", text[-20:]):
        raise ValueError("the file is cut off in its last line")
    lines = _Lines(text)
    return _read_tree(lines) if suffix == ".ttn" else _read_chain(lines, suffix == ".lptn")
