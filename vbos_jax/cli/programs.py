"""Compiling a command's program quickly, and keeping it whole, so that a later run traces nothing.

JAX's own cache finds a program only after it has been traced and lowered, which for a small table
takes longer than all the rest. A file here holds a SHA-256 digest, and then a pickle of what
`jax.experimental.serialize_executable` gives. Its name is a digest of all that the program depends
on, the format's version included, so a stale file is never opened.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from vbos_jax.cli import cache

_FORMAT_VERSION = 1
_DIGEST_BYTES = 32
# Code that runs for a millisecond is not worth optimising. Each is tried until JAX accepts one.
_QUICK_OPTIONS: tuple[dict[str, Any], ...] = (
    {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    {"xla_backend_optimization_level": 0},
)

Function = Callable[[int, dict[str, Any]], dict[str, jax.Array]]
Shapes = tuple[tuple[str, tuple[int, ...], str], ...]  # each input's name, shape and dtype


def run_program(
    function: Function, static: int, inputs: dict[str, Any], quick: bool
) -> dict[str, np.ndarray]:
    """`function(static, inputs)`, compiled in haste if `quick`, and otherwise to run fast."""
    shapes = tuple((name, x.shape, x.dtype.name) for name, x in sorted(inputs.items()))
    return jax.device_get(_program(function, static, shapes, quick)(inputs))


@functools.lru_cache(maxsize=32)
def _program(function: Function, static: int, shapes: Shapes, quick: bool) -> Callable[..., Any]:
    if (folder := cache.own_folder()) is None:
        return _compile(function, static, shapes, quick)
    key = repr((_FORMAT_VERSION, function.__qualname__, static, shapes, quick, _surroundings()))
    path = folder / f"program-{hashlib.sha256(key.encode()).hexdigest()}-cache"
    with contextlib.suppress(Exception):  # whatever is wrong with the file, it is only a cache
        return _load(path)
    with cache.paused():
        program = _compile(function, static, shapes, quick)
    with contextlib.suppress(Exception):
        _store(path, program)
    return program


def _compile(function: Function, static: int, shapes: Shapes, quick: bool) -> jax.stages.Compiled:
    inputs = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape, dtype in shapes}
    lowered = jax.jit(function, static_argnums=0).lower(static, inputs)
    for options in _QUICK_OPTIONS if quick else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError, TypeError, AttributeError):
            return lowered.compile(options)
    return lowered.compile()


def _load(path: Path) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    data = path.read_bytes()
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != digest:
        raise ValueError(f"{path} is damaged")
    code, in_tree, out_tree = pickle.loads(content)
    return deserialize_and_load(code, in_tree, out_tree, execution_devices=jax.devices()[:1])


def _store(path: Path, program: jax.stages.Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    content = pickle.dumps(serialize(program))
    draft = path.with_name(f"{os.getpid()}-{path.name}")
    try:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _surroundings() -> list[Any]:
    """The package's source, JAX and its settings, and the processor."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    device = jax.devices()[0]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    return [source, versions, settings, device.platform, device.device_kind, _processor()]


def _processor() -> str:
    """Its instruction sets, or failing that the machine's name, as a home folder may be shared."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.node()} {platform.machine()}"
