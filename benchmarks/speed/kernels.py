"""Counts the kernels of each main program on a CPU, which decide how long its first call takes.

A test fails if a count rises by a tenth over the record. `--record` rewrites that record.
"""

import argparse
import json
from pathlib import Path

import jax

from benchmarks.speed import programs
from benchmarks.tables import print_table

RECORD = Path(__file__).with_name("kernels.json")
_WITH_GRADIENT = ("horizon", "hierarchical", "beta", "game")
# The counts are made before machine code, which can therefore be the quickest to generate.
_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": True}


def main_programs() -> dict[str, programs.Program]:
    solves = programs.solves()
    return solves | {f"{name}-gradient": solves[name].with_gradient() for name in _WITH_GRADIENT}


def count(name: str) -> int:
    with jax.enable_x64(False), jax.default_device(jax.devices("cpu")[0]):
        function, argument = main_programs()[name]
        return programs.kernels(jax.jit(function).lower(argument).compile(_OPTIONS))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks speed kernels", description=__doc__)
    parser.add_argument("--record", action="store_true")
    record = parser.parse_args().record
    counts = {name: count(name) for name in main_programs()}
    print_table(f"Kernels, JAX {jax.__version__}", ["program", "kernels"], list(counts.items()))
    if record:
        stored = {"format_version": 1, "jax": jax.__version__, "kernels": counts}
        RECORD.write_text(json.dumps(stored, indent=2) + "\n")
