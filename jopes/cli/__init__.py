"""The command line: arguments in, files and messages out.

Nothing that this module imports at its top imports JAX or NumPy, so that the help and mistakes in
the options come at once, and Ctrl-C is in hand before the slow imports begin.
"""

import contextlib
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from jopes._writing import remove_unfinished
from jopes.cli.arguments import UsageError, parse
from jopes.cli.output import note
from jopes.runtime.signals import Stop

__all__ = ["main"]

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_FAILURES = (ValueError, TypeError, OSError, ImportError, MemoryError)
# Shells report the end by a signal as this plus the signal's number.
_SIGNALLED = 128
_SIGPIPE = 13  # which `signal` lacks on Windows


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Without `argv` the command owns the process. With it, JAX's settings and the signal handlers
    are left as they were.
    """
    if argv is None:
        stop = Stop(_exit_at_once)
        stop.install(_SIGNALS)
        status = _status_of(argv)
    else:
        stop = Stop()
        with stop.installed(_SIGNALS):
            status = _status_of(argv)
    failed = status in (1, 2)
    return _SIGNALLED + stop.received[0] if stop.is_set() and not failed else status


def _exit_at_once(number: int) -> NoReturn:
    """End the process without raising an exception.

    Imports and the garbage collector can swallow one, and Python can crash if it shuts down while
    JAX compiles in another thread.
    """
    remove_unfinished()
    with contextlib.suppress(OSError):
        new_line = b"\n" if os.isatty(2) else b""  # after the ^C or the progress bar
        os.write(2, new_line + b"jopes: interrupted\n")
    os._exit(_SIGNALLED + number)


def _status_of(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(argv)
        status = 0 if arguments is None else _run(arguments, owns_process=argv is None)
        sys.stdout.flush()
        return status
    except UsageError as error:
        note(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        note("interrupted")
        return _SIGNALLED + signal.SIGINT
    except BrokenPipeError:
        # As under `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + _SIGPIPE
    except _FAILURES as error:
        note(f"error: {_describe(error)}")
        return 1


def _run(arguments: Namespace, owns_process: bool) -> int:
    import jax

    from jopes.cli import commands, compile_cache

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if not compile_cache.heal(str(message)):
            note(f"warning: {message}")

    command = getattr(commands, arguments.command)
    if owns_process:
        compile_cache.enable()
    with warnings.catch_warnings(), jax.enable_x64(True):
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = show_warning
        try:
            return command(arguments)
        except jax.errors.JaxRuntimeError as error:  # such as a device that is out of memory
            note(f"error: {error}")
            return 1


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__
