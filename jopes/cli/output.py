"""Tables on stdout, messages on stderr, and the files that the options ask for."""

import decimal
import json
import math
import sys
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jopes import plot
from jopes._writing import as_path, check_writable, replacing
from jopes.cli.arguments import UsageError
from jopes.io.extras import require
from jopes.io.files import save
from jopes.samplers.exploration import Exploration
from jopes.samplers.export import labels
from jopes.samplers.results import Outcomes

TABLES = (".csv", ".json")
_PICTURES = (".png", ".pdf", ".svg")
_FEW_ROWS = 20
_ROWS_AT_ONCE = 4096
_WIDE_RANGE = decimal.Context(prec=9, Emin=decimal.MIN_EMIN)


def note(message: str) -> None:
    print("jopes:", " ".join(message.split()), file=sys.stderr)


def probability(log_prob: float) -> str:
    """Twelve digits, or below the range of a float as many as its log still gives."""
    if -math.inf < log_prob < -700:
        return f"{_WIDE_RANGE.exp(decimal.Decimal(log_prob)):e}"
    return f"{math.exp(log_prob):.12g}"


def _suffix(path: str) -> str:
    return Path(path).suffix.lower()


def check_targets(arguments: Namespace, formats: Sequence[str] = ()) -> None:
    """Refuse now what could not be written after the run, or would overwrite the input."""
    options = vars(arguments)
    taken = {as_path(options[k]).resolve() for k in ("file", "povm") if options.get(k)}
    for name, suffixes in (("output", formats), ("plot", _PICTURES), ("checkpoint", (".npz",))):
        if (path := options.get(name)) is None:
            continue
        if _suffix(path) not in suffixes:
            raise UsageError(f"--{name} must end in {' or '.join(suffixes)}, got {path!r}")
        if as_path(path).resolve() in taken:
            raise UsageError(f"--{name} would overwrite {path}, which is an input")
        check_writable(path)
    if options.get("plot"):
        require("matplotlib", "--plot")


def draw(result: Outcomes, path: str | None) -> None:
    if path is not None:
        # A figure of its own needs no display, as pyplot's might.
        figure = plot.overview(result, require("matplotlib.figure", "--plot").Figure())
        with replacing(path) as file:
            figure.savefig(file, format=_suffix(path)[1:], dpi=150)


def print_rows(result: Outcomes, count: int, qiskit_order: bool = False) -> None:
    outcomes, logs = np.asarray(result.outcomes)[:count], np.asarray(result.log_probs)[:count]
    extra = result._columns()
    width = max(len("# outcome"), len(labels(np.array([result.dims]) - 1, result.dims)[0]))
    row = f"{{:<{width}}}  " + "{:<18}  " * len(extra) + "{}"
    print(row.format("# outcome", "probability", *extra))
    for start in range(0, len(logs), _ROWS_AT_ONCE):
        part = slice(start, min(start + _ROWS_AT_ONCE, len(logs)))
        keys = labels(outcomes[part], result.dims, qiskit_order)
        columns = [map(probability, logs[part].tolist()), *(c[part] for c in extra.values())]
        print("\n".join(map(row.format, keys, *columns)))


def print_facts(facts: Mapping[str, Any], prefix: str = "") -> None:
    for name, value in facts.items():
        if name.startswith("log_"):
            name, value = name.removeprefix("log_"), probability(value)
        elif isinstance(value, bool):
            value = "yes" if value else "no"
        print(f"{prefix}{name}: {value:{'.12g' if isinstance(value, float) else ''}}")


def write_facts(path: str, facts: Mapping[str, float]) -> None:
    table = f"{','.join(facts)}\n{','.join(map(str, facts.values()))}"
    with replacing(path) as file:
        file.write(f"{table if _suffix(path) == '.csv' else json.dumps(facts)}\n".encode())


def report(result: Outcomes, arguments: Namespace, rows: int | None = None) -> None:
    """Write the files first, since the reader of stdout may leave early."""
    if (path := arguments.output) is not None:
        if _suffix(path) in TABLES:
            write = result.to_csv if _suffix(path) == ".csv" else result.to_json
            write(path, qiskit_order=arguments.qiskit_order)
        else:
            save(path, result)
    draw(result, arguments.plot)
    if arguments.show is not None:
        rows = arguments.show
    elif rows is None:
        rows = _FEW_ROWS if path or sys.stdout.isatty() else len(result)
    print_rows(result, rows, arguments.qiskit_order)
    if rows < len(result):
        print(f"# ... {len(result) - rows} more rows; --show N prints more, and -o writes all")
    print_facts({"rows": len(result), **result._summary()}, "# ")
    if isinstance(result, Exploration):
        print("#", result.status.message)
