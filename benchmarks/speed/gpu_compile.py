"""Compiles every public solve, its gradient and a sweep for an H100, which need not be there.

It fails on an error, or on a matrix product below full precision. Nothing is run or timed. It
needs the extra `gpu-compile`, or `cuda`.
"""

import argparse
import re

import jax

from benchmarks.speed import h100, programs
from benchmarks.tables import print_table


def rounded_products(lowered: str) -> list[str]:
    """The floating matrix products in StableHLO that a GPU may run with fewer digits."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", lowered)
    return [x for x in products if re.search(r"f\d\d>", x) and x.count("HIGHEST") < 2]


def main() -> int:
    jax.config.update("jax_platforms", "cpu")
    chosen = {}
    for name, program in programs.solves().items():
        chosen |= {name: program, f"{name}-gradient": program.with_gradient()}
    chosen["sweep"] = programs.sweep()
    parser = argparse.ArgumentParser("python -m benchmarks gpu-compile", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(chosen)} (default: all)")
    names = parser.parse_args().names or list(chosen)
    if unknown := set(names) - set(chosen):
        parser.error(f"no program is called {min(unknown)}")

    rows, faults = [], []
    for name in names:
        lowered = h100.lowered(*chosen[name])
        faults += [f"{name}: {product}" for product in rounded_products(lowered.as_text())]
        compiled = lowered.compile(h100.NO_AUTOTUNING)
        counts = [compiled.as_text().count(f" {word}(") for word in ("while", "custom-call")]
        first = jax.tree.leaves(chosen[name].argument)[0]
        scratch = compiled.memory_analysis().temp_size_in_bytes / first.size
        shape = " × ".join(f"{size:,}" for size in first.shape)
        rows.append([name, shape, programs.kernels(compiled), *counts, scratch])
    header = ["program", "shape", "fusions", "loops", "library calls", "scratch bytes per entry"]
    print_table(f"Compiled for an H100 in float32, JAX {jax.__version__}", header, rows)
    for fault in faults:
        print(f"Below full precision in {fault}")
    return 1 if faults else 0
