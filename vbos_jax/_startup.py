"""Ctrl-C and garbage collection while the `vbos` command is still importing JAX.

Python imports the package before any of the command's code runs, so the package imports this
module first. It does nothing in any other program. A `KeyboardInterrupt` would not do here: inside
an extension module's import it can become an `ImportError`, or be lost. The collector is off,
since imports make little garbage, and looking for it takes a good part of a short run.
"""

import gc
import os
import signal
import sys
import threading
import traceback
from pathlib import Path

INTERRUPTED = 130  # the exit code


def finish() -> None:
    """Undoes what this module changed. What has been imported is never collected, even at exit."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if _PAUSES_COLLECTOR and not gc.isenabled():
        gc.freeze()
        gc.enable()


def _leave(*_: object) -> None:
    os.write(2, b"vbos: interrupted.\n")
    os._exit(INTERRUPTED)  # nothing has been opened or written yet


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # as Python has it while it looks for the module
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    # The script that an installer writes is called vbos, and imports the command.
    return Path(program).stem == "vbos" and any(
        frame.f_globals.get("__name__") == "__main__" and "vbos_jax.cli" in frame.f_code.co_names
        for frame, _ in traceback.walk_stack(None)
    )


_PAUSES_COLLECTOR = _is_the_command() and gc.isenabled()
if _PAUSES_COLLECTOR:
    gc.disable()
if (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
