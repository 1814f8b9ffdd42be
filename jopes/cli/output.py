"""Messages, probabilities and facts as lines of text."""

import decimal
import math
import sys
from collections.abc import Mapping
from typing import Any, TextIO

_WIDE_RANGE = decimal.Context(prec=9, Emin=decimal.MIN_EMIN)


def note(message: str) -> None:
    print("jopes:", " ".join(message.split()), file=sys.stderr)


def probability(log_prob: float) -> str:
    """Twelve digits, or below the range of a float as many as its log still gives."""
    if -math.inf < log_prob < -700:
        return f"{_WIDE_RANGE.exp(decimal.Decimal(log_prob)):e}"
    return f"{math.exp(log_prob):.12g}"


def amplitude(log_modulus: float, unit: complex) -> str:
    """A real or complex number as Python spells it, with the digits and range of `probability`."""

    def part(share: float) -> str:
        return ("-" if share < 0 else "+") + probability(log_modulus + math.log(abs(share)))

    real = part(unit.real) if unit.real else ""
    imaginary = f"{part(unit.imag)}j" if unit.imag else ""
    return (real + imaginary).removeprefix("+")


def print_facts(facts: Mapping[str, Any], prefix: str = "", file: TextIO | None = None) -> None:
    """A line for each fact. One named `log_x` is printed as the probability `x`."""
    for name, value in facts.items():
        if name.startswith("log_"):
            name, value = name.removeprefix("log_"), probability(value)
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        elif isinstance(value, float):
            value = f"{value:.12g}"
        print(f"{prefix}{name}: {value}", file=file)
