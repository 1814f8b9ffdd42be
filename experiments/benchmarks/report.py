"""Measured figures, their targets and the table of both."""

import contextlib
import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax

T = TypeVar("T")

SPEED, COMPILING, MEMORY, DEVICES = "Speed after compiling", "Compiling", "Memory", "Devices"
ACCURACY = "Accuracy"
_PACKAGES = ("jax", "numpy", "qtealeaves", "qiskit-aer", "quimb", "emu-mps")


class Settings(NamedTuple):
    quick: bool
    peers: bool

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


class Row(NamedTuple):
    label: str
    value: float
    unit: str
    detail: str = ""
    at_least: tuple[float, ...] = ()
    at_most: tuple[float, ...] = ()
    # The other side was stopped early, so the true ratio is larger than `value`.
    lower_bound: bool = False
    section: str = SPEED

    def verdicts(self) -> list[str]:
        short = "undecided" if self.lower_bound else "missed"
        return ["met" if self.value >= target else short for target in self.at_least] + [
            "met" if self.value <= target else "missed" for target in self.at_most
        ]


def number(value: float) -> str:
    """Three digits, without an exponent for large values."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def machine() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
    facts = {
        "processor": processor.strip("\t: "),
        "cores": str(os.cpu_count()),
        "device": jax.devices()[0].device_kind,
        "Python": platform.python_version(),
    }
    for package in _PACKAGES:
        try:
            facts[package] = importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            facts[package] = "not installed, not run"
    return facts


def records(rows: dict[str, list[Row]], settings: Settings) -> list[dict[str, Any]]:
    return [
        {"case": case, **row._asdict(), "verdicts": [] if settings.quick else row.verdicts()}
        for case, own in rows.items()
        for row in own
    ]


def _cells(record: dict[str, Any]) -> list[str]:
    targets = [f"≥ {number(target)}" for target in record["at_least"]]
    targets += [f"≤ {number(target)}" for target in record["at_most"]]
    return [
        record["case"],
        record["label"],
        f"{'> ' * record['lower_bound']}{number(record['value'])} {record['unit']}",
        "; ".join(targets),
        "; ".join(record["verdicts"]) or "not judged" * bool(targets),
        record["detail"],
    ]


def markdown(facts: dict[str, str], records: list[dict[str, Any]]) -> str:
    lines = ["; ".join(f"{name}: {value}" for name, value in facts.items())]
    header = [["Case", "Figure", "Measured", "Target", "Result", "Detail"], ["---"] * 6]
    for section in (SPEED, COMPILING, MEMORY, DEVICES, ACCURACY):
        if table := [_cells(record) for record in records if record["section"] == section]:
            lines += ["", f"### {section}", ""]
            lines += [f"| {' | '.join(cells)} |" for cells in header + table]
    return "\n".join(lines)
