"""Compiled programs on the disk, so that only the first run on a shape of state waits for them."""

import os
import re
from pathlib import Path

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)': ")


def enable() -> None:
    """Without a folder that can be written, each run compiles anew."""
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


def heal(warning: str) -> bool:
    """Whether `warning` is about a damaged entry, which has now been dealt with.

    A killed run or a full disk can cut an entry off. JAX then compiles again, but it stores the new
    program only if the old entry is gone.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder is None or not (unreadable := _UNREADABLE.match(warning)):
        return False
    # The warning names the function and not the entry, so its versions for all shapes go.
    entry = re.compile(re.escape(unreadable[1]) + r"(-[0-9a-f]+)?-(cache|atime)")
    try:
        for name in filter(entry.fullmatch, os.listdir(folder)):
            Path(folder, name).unlink(missing_ok=True)
    except OSError:
        return False
    return True
