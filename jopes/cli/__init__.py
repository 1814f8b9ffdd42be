"""The command line: arguments in, files and messages out."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

from jopes.cli import commands, demo
from jopes.cli.arguments import UsageError, parse
from jopes.cli.output import note

__all__ = ["main"]

_COMMANDS = {
    "demo": demo.run,
    "explore": commands.explore,
    "sample": commands.sample,
    "top": commands.top,
    "magic": commands.magic,
    "info": commands.info,
}
_FAILURES = (ValueError, TypeError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError)


def _use_compile_cache() -> None:
    """Keep compiled programs on disk. Without a folder for them, each run compiles anew."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jopes"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. With `argv`, JAX's settings stay as they are."""
    try:
        arguments = parse(argv)
        if argv is None:
            _use_compile_cache()
        with warnings.catch_warnings(), jax.enable_x64(True):
            warnings.filterwarnings("default", category=UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
            status = _COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except UsageError as error:
        note(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        note("interrupted")
        return commands.INTERRUPTED
    except BrokenPipeError:
        # As under `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _FAILURES as error:
        note(f"error: {_describe(error)}")
        return 1
