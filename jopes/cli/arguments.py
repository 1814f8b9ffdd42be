"""The commands' options."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jopes import __version__

_MAX_SITES = 10**6


class UsageError(Exception):
    """Options that make no sense, alone or together."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _expected(what: str, text: str) -> argparse.ArgumentTypeError:
    return argparse.ArgumentTypeError(f"expected {what}, got {text!r}")


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        """People write 1e6."""
        try:
            value = int(text) if text.isdigit() else float(text)
            if least <= value < 2**63 and value == int(value):
                return int(value)
        except ValueError:
            pass
        raise _expected(f"a whole number from {least} to 2^63 - 1", text)

    return convert


def _dims(text: str) -> int | list[int]:
    dims = [_whole(1)(word) for word in text.split(",")]
    return dims[0] if len(dims) == 1 else dims


def _sites(text: str) -> list[int]:
    sites: list[int] = []
    for word in text.split(","):
        if not (match := re.fullmatch(r" *([0-9]+)(?:-([0-9]+))? *", word)):
            raise _expected("sites such as 0,2,5-7", text)
        first, last = int(match[1]), int(match[2] or match[1])
        if max(first, last) > _MAX_SITES:
            raise _expected(f"sites up to {_MAX_SITES}", text)
        step = 1 if first <= last else -1
        sites += range(first, last + step, step)
    return sites


def _given(text: str) -> dict[int, int]:
    pairs = [re.fullmatch(r" *([0-9]+)[=:]([0-9]+) *", word) for word in text.split(",")]
    given = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(given) != len(pairs):
        raise _expected("one value for each of some sites, such as 0=1,3=0", text)
    return given


def _count(add: Any, flag: str, help: str, default: int | None = None, least: int = 1) -> None:
    shown = "" if default is None else f" (default: {default})"
    add(*flag.split(), type=_whole(least), metavar="N", default=default, help=help + shown)


def _file_command(commands: Any, name: str, summary: str) -> Any:
    parser = commands.add_parser(name, help=summary, description=summary)
    add = parser.add_argument_group("input").add_argument
    add(
        "file",
        metavar="FILE",
        help="a jopes .npz, ITensor or TeNPy HDF5, qtealeaves text, OpenQASM, .npy, or text "
        "columns of amplitudes",
    )
    add("--dims", type=_dims, metavar="D[,D...]", help="site dimensions of amplitudes (default: 2)")
    add("--group", metavar="NAME", help="which state of an HDF5 file")
    _count(add, "--max-bond", "truncate to this bond dimension (default: 256 for circuits)")
    return parser


def _add_output(parser: Any, formats: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="PATH", help=f"write {formats}")
    add("--plot", metavar="PATH", help="draw the result, as .png, .pdf or .svg")
    _count(add, "--show", "rows to print (default: all, or 20 with -o or on a terminal)", least=0)
    add("--qiskit-order", action="store_true", help="put site 0 rightmost")


def _sampler_command(commands: Any, name: str, summary: str, formats: str = ".csv or .json") -> Any:
    parser = _file_command(commands, name, summary)
    add = parser.add_argument_group("measurement").add_argument
    add("--sites", type=_sites, metavar="0,2,5-7", help="report these sites, in this order")
    add("--basis", metavar="XZY...", help="one letter for each site, or one for all")
    add("--povm", metavar="NPY", help="effects, as an array of shape (outcomes, dim, dim)")
    add("--given", type=_given, metavar="0=1,3=0", help="condition on these values")
    add("--pauli", action="store_true", help="draw Pauli strings, with 0123 for IXYZ")
    add("--cutoff", type=float, metavar="P", help="conditional probabilities below P count as zero")
    _add_output(parser, formats)
    _count(parser.add_argument, "--seed", "the seed of the random numbers", 0, least=0)
    return parser


def _add_explore(commands: Any) -> None:
    summary = "list outcomes with their exact probabilities, never the same one twice"
    parser = _sampler_command(commands, "explore", summary, ".csv, .json, or .npz for --resume")
    add = parser.add_argument_group(
        "stopping", "The first limit reached stops the run. With none, 100,000 new outcomes do."
    ).add_argument
    add("--epsilon", type=float, metavar="E", help="the unexplored mass to reach; 0 lists all")
    _count(add, "--max-outcomes", "the number of outcomes to reach")
    _count(add, "--max-rounds", "the number of superiterations", least=0)
    _count(add, "--max-bytes", "the largest size of the table", 2**31)
    add = parser.add_argument_group("long runs").add_argument
    _count(add, "--batch-size", "random numbers in a superiteration (default: automatic)")
    add("--checkpoint", metavar="NPZ", help="save the exploration here as it goes")
    add(
        "--checkpoint-every",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="the time between checkpoints (default: 60)",
    )
    add(
        "--resume",
        nargs="?",
        const=True,
        metavar="NPZ",
        help="go on from this exploration, or without a name from the checkpoint if there is one",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jopes", description="Sample tensor network states without repeating an outcome."
    )
    parser.add_argument("--version", action="version", version=f"jopes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    demo = commands.add_parser("demo", help="explore a decaying state, and compare with shots")
    _count(demo.add_argument, "--seed", "the seed of the random numbers", 0, least=0)
    demo.add_argument("--plot", metavar="PATH", help="draw the result, as .png, .pdf or .svg")

    _add_explore(commands)

    add = _sampler_command(commands, "sample", "draw independent shots").add_argument
    _count(add, "-n --shots", "the number of shots", 1000)
    add("--counts", action="store_true", help="list each outcome once, with its count")

    top = _sampler_command(commands, "top", "find the likeliest outcomes, with a certificate")
    add = top.add_mutually_exclusive_group().add_argument
    _count(add, "-k", "the number of outcomes (default: 10)")
    add("--above", type=float, metavar="P", help="list all with a probability above P instead")
    _count(top.add_argument, "--budget", "the most paths to follow (default: 100,000 more than -k)")

    add = _file_command(commands, "magic", "estimate the stabilizer Renyi entropy").add_argument
    add("--order", type=float, default=2.0, metavar="A", help="the Renyi order (default: 2)")
    _count(add, "--budget", "the number of draws", 2000)
    _count(add, "--seed", "the seed of the random numbers", 0, least=0)
    add("-o", "--output", metavar="PATH", help="write .csv or .json")

    info = _file_command(commands, "info", "describe a state or a saved exploration")
    _add_output(info, "a state as .npz, or an exploration as .csv, .json or .npz")
    return parser.parse_args(argv)
