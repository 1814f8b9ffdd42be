"""The commands' options."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from jopes import __version__
from jopes.cli import values

# Counts are drawn in floats, which hold whole numbers up to this.
_MAX_COUNTED_SHOTS = 2**53

_EXAMPLES = {
    "jopes": ["demo", "top circuit.qasm -k 5", "explore --help"],
    "demo": ["demo --plot demo.png"],
    "explore": [
        "explore psi.npz --epsilon 1e-6 -o outcomes.csv",
        "explore psi.npz --epsilon 0 --max-bytes 8G --checkpoint run.npz --resume",
    ],
    "sample": [
        "sample psi.npz --shots 100 --basis X",
        "sample circuit.qasm --shots 1e6 --counts --as-measured --qiskit-order",
    ],
    "top": [
        "top psi.npz -k 5",
        "top psi.npz --above 0.01 --sites 0,1 -o -",
        "top psi.npz --amplitudes -o largest.csv",
    ],
    "cover": ["cover psi.npz", "cover psi.npz --epsilon 1e-4 --sites 0-9 -o likely.csv"],
    "magic": ["magic psi.npz --budget 1e4"],
    "info": ["info psi.npz", "info circuit.qasm -o state.npz"],
}


class UsageError(Exception):
    """Options that make no sense, alone or together."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def format_help(self) -> str:
        examples = _EXAMPLES[self.prog.split()[-1]]
        return f"{super().format_help()}\nexamples:\n" + "".join(f"  jopes {e}\n" for e in examples)


def _count(add: Any, flag: str, help: str, default: int | None = None, least: int = 1) -> None:
    """Have `add` add an option for a whole number. Spaces part the spellings in `flag`."""
    shown = "" if default is None else f" (default: {default})"
    add(*flag.split(), type=values.whole(least), metavar="N", default=default, help=help + shown)


def _add_seed(add: Any) -> None:
    _count(add, "--seed", "the seed of the random numbers", 0, least=0)


def _add_plot(add: Any) -> None:
    add("--plot", metavar="PATH", help="draw the result, as .png, .pdf or .svg")


def _add_output_file(add: Any, formats: str) -> None:
    add("-o", "--output", metavar="PATH", help=f"write {formats}; - writes CSV to stdout")


def _add_output(parser: Any, formats: str) -> Any:
    """Returns the function that adds further options to the group."""
    add = parser.add_argument_group("output").add_argument
    _add_output_file(add, formats)
    _add_plot(add)
    _count(add, "--show", "rows to print (default: all, or 20 with -o or on a terminal)", least=0)
    add("--qiskit-order", action="store_true", help="put site 0 rightmost")
    return add


def _command(commands: Any, name: str, summary: str) -> Any:
    return commands.add_parser(name, help=summary, description=summary)


def _file_command(commands: Any, name: str, summary: str) -> Any:
    parser = _command(commands, name, summary)
    add = parser.add_argument_group("input").add_argument
    add(
        "file",
        type=values.file_name,
        metavar="FILE",
        help="a .npz of jopes or NumPy, .npy, .mat, ITensor or TeNPy HDF5, qtealeaves text, "
        "OpenQASM, QPY, or text columns of amplitudes; - reads stdin",
    )
    add(
        "--dims",
        type=values.dims,
        metavar="D[,D...]",
        help="site dimensions of amplitudes (default: 2)",
    )
    add("--group", metavar="NAME", help="which of several states in the file")
    add(
        "--legs",
        type=values.legs,
        metavar="ORDER",
        help="axes of a chain's tensors in .npz or .mat: l(eft), p(hysical), r(ight), and "
        "a(ncilla) or b(ra); quimb has lrp (default: lpr)",
    )
    _count(add, "--max-bond", "truncate to this bond dimension (default: 256 for circuits)")
    return parser


def _sampler_command(commands: Any, name: str, summary: str, formats: str = ".csv or .json") -> Any:
    parser = _file_command(commands, name, summary)
    add = parser.add_argument_group("measurement").add_argument
    add("--sites", type=values.sites, metavar="0,2,5-7", help="report these sites, in this order")
    add("--basis", type=values.basis, metavar="XZY...", help="a letter a site, or one for all")
    add(
        "--povm",
        type=values.file_name,
        metavar="NPY",
        help="effects, as an array of shape (outcomes, dim, dim)",
    )
    add("--given", type=values.given, metavar="0=1,3=0", help="condition on these values")
    add("--pauli", action="store_true", help="draw Pauli strings, with 0123 for IXYZ")
    add(
        "--as-measured",
        action="store_true",
        help="report a circuit's classical bits; with --qiskit-order, as Aer prints them",
    )
    add(
        "--cutoff",
        type=values.fraction,
        metavar="P",
        help="conditional probabilities below P are never drawn",
    )
    _count(add, "--boundary-bond", "for a PEPS: larger is slower and more accurate (default: 3D-1)")
    add = _add_output(parser, formats)
    add("--amplitudes", action="store_true", help="add each outcome's amplitude, of a pure state")
    _add_seed(parser.add_argument)
    return parser


def _add_explore(commands: Any) -> None:
    summary = "list outcomes with their exact probabilities, never the same one twice"
    parser = _sampler_command(commands, "explore", summary, ".csv, .json, or .npz for --resume")
    add = parser.add_argument_group(
        "stopping", "The first limit reached stops the run. With none, 100,000 new outcomes do."
    ).add_argument
    add(
        "--epsilon",
        type=values.fraction,
        metavar="E",
        help="the unexplored mass to reach; 0 lists all",
    )
    _count(add, "--max-outcomes", "the number of outcomes to reach")
    _count(add, "--max-rounds", "the number of superiterations", least=0)
    add(
        "--max-bytes",
        type=values.size,
        default=2**31,
        metavar="SIZE",
        help="the largest size of the table, such as 500M (default: 2G)",
    )
    add = parser.add_argument_group("long runs").add_argument
    _count(add, "--batch-size", "random numbers in a superiteration (default: automatic)")
    add("--checkpoint", metavar="NPZ", help="save the exploration here as it goes")
    add(
        "--checkpoint-every",
        type=values.seconds,
        default=60.0,
        metavar="SECONDS",
        help="the time between checkpoints (default: 60)",
    )
    add(
        "--resume",
        type=values.file_name,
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


def _add_sample(commands: Any) -> None:
    add = _sampler_command(commands, "sample", "draw independent shots").add_argument
    _count(add, "-n --shots", "the number of shots", 1000)
    # Scripts shorten --basis to this, which --boundary-bond would make ambiguous.
    add("--b", dest="basis", type=values.basis, help=argparse.SUPPRESS)
    add("--counts", action="store_true", help="list each outcome once, with its count")


def _add_top(commands: Any) -> None:
    top = _sampler_command(commands, "top", "find the likeliest outcomes, with a certificate")
    add = top.add_mutually_exclusive_group().add_argument
    _count(add, "-k", "the number of outcomes (default: 10)")
    add(
        "--above",
        type=values.fraction,
        metavar="P",
        help="list all with a probability above P instead",
    )
    # Scripts shorten --above to this, which --as-measured and --amplitudes would make ambiguous.
    add("--a", dest="above", type=values.fraction, help=argparse.SUPPRESS)
    _count(top.add_argument, "--budget", "the most paths to follow (default: 100,000 more than -k)")


def _add_cover(commands: Any) -> None:
    summary = "list the fewest outcomes that hold all but epsilon of the probability"
    add = _sampler_command(commands, "cover", summary).add_argument
    add(
        "--epsilon",
        type=values.fraction,
        default=0.01,
        metavar="E",
        help="the probability to leave out; 0 lists all (default: 0.01)",
    )
    _count(add, "--budget", "the most paths to follow (default: a million, fewer beyond 64 sites)")


def _add_magic(commands: Any) -> None:
    add = _file_command(commands, "magic", "estimate the stabilizer Renyi entropy").add_argument
    add("--order", type=values.positive, default=2.0, metavar="A", help="Renyi order (default: 2)")
    _count(add, "--budget", "the number of prefixes or draws", 2000, least=2)
    _add_seed(add)
    _add_output_file(add, ".csv or .json")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jopes", description="Sample tensor network states without repeating an outcome."
    )
    parser.add_argument("--version", action="version", version=f"jopes {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")
    demo = _command(commands, "demo", "explore a decaying state, and compare with shots")
    _add_seed(demo.add_argument)
    _add_plot(demo.add_argument)
    _add_explore(commands)
    _add_sample(commands)
    _add_top(commands)
    _add_cover(commands)
    _add_magic(commands)
    info = _file_command(commands, "info", "describe a state or a saved exploration")
    _add_output(info, "a state as .npz, or an exploration as .csv, .json or .npz")
    return parser


def _check_together(options: dict[str, Any]) -> None:
    """Refuse options that are each fine alone."""
    clashes = {
        "pauli": ("sites", "basis", "povm", "given", "as_measured", "amplitudes", "boundary_bond"),
        "povm": ("amplitudes",),
        "as_measured": ("dims", "group", "legs"),
    }
    for name, others in clashes.items():
        for other in others:
            if options.get(name) and options.get(other):
                raise UsageError(f"--{name} does not go with --{other}".replace("_", "-"))
    if both := set(options.get("sites") or ()) & set(options.get("given") or ()):
        raise UsageError(f"site {min(both)} is in --given, so --sites cannot report it")
    if options.get("resume") is True and options["checkpoint"] is None:
        raise UsageError("--resume needs a file name, or --checkpoint")
    if options.get("resume") == options.get("file") == "-":
        raise UsageError("FILE and --resume cannot both be read from stdin")
    if options.get("counts") and options["shots"] > _MAX_COUNTED_SHOTS:
        raise UsageError("--counts takes at most 2^53 shots")


def parse(argv: Sequence[str] | None) -> argparse.Namespace | None:
    """The options of the command. Without a command, this prints the help and returns None."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command is None:
        parser.print_help()
        return None
    _check_together(vars(arguments))
    return arguments
