"""JAX's persistent compilation cache, in the user's cache folder, while the command runs."""

import contextlib
import contextvars
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MAX_BYTES = 250_000_000  # JAX's own limit needs a package that the core install lacks
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_WORTH_KEEPING = 0.05  # seconds to compile. JAX's default of 1 would skip a Gaussian solve.
_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(\w*)"
_FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder", default=None)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Keeps compiled programs between runs, and leaves JAX's settings as it found them."""
    settings = jax.config.values
    with contextlib.ExitStack() as stack:
        if _THRESHOLD.upper() not in os.environ:
            stack.enter_context(_setting(_THRESHOLD, _WORTH_KEEPING))
        is_users_choice = (
            settings["jax_compilation_cache_dir"] is not None
            or not settings["jax_enable_compilation_cache"]
            or settings["jax_compilation_cache_max_size"] == 0
        )
        if not is_users_choice and (folder := _private_folder()) is not None:
            _trim(folder)
            stack.callback(reset_cache)
            stack.enter_context(_setting("jax_compilation_cache_dir", str(folder)))
            stack.enter_context(_mending(folder))
            stack.callback(_FOLDER.reset, _FOLDER.set(folder))
        yield


def own_folder() -> Path | None:
    """The cache's folder, while the command keeps one of its own."""
    return _FOLDER.get()


def paused() -> contextlib.AbstractContextManager[None]:
    """For compiling a program that is kept in another way."""
    return _setting(_THRESHOLD, math.inf)


@contextlib.contextmanager
def _setting(name: str, value: Any) -> Iterator[None]:
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def _user_cache() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):  # the specification says to ignore a relative one
        return Path(chosen)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _private_folder() -> Path | None:
    """None if it cannot be made, or if others could write to it, since its entries are code."""
    try:
        folder = _user_cache() / "vbos_jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # the latter for a user with no home
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return folder


def _trim(folder: Path) -> None:
    """Deletes the oldest entries, down to the size limit."""
    with contextlib.suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        total = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_mtime):
            total += entries[path].st_size
            if total > _MAX_BYTES:
                path.unlink()


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """Silences JAX's warnings about the cache, and deletes what it could not read.

    JAX compiles anew after such a warning, but never overwrites an entry. The warning names only
    the function, so all of that function's entries go.
    """
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        trouble = re.match(_TROUBLE, str(message))
        if trouble is None:
            show(message, *details, **named)
        elif trouble[1] == "reading":
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{trouble[2]}*-cache"):
                    path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE)
        warnings.showwarning = mend_or_show
        yield
