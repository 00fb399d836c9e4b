"""Cost and memory against the number of arms, and the cost of the first call."""

import functools
import statistics
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import vbos_jax as vbos
from benchmarks.speed.timing import gaussians, jitted, peak_bytes, seconds, thompson_draw
from benchmarks.tables import print_table

PLOT = Path("results/cost-by-arms.png")
ARMS = [2, 4, 10, 32, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000]
ENTRIES = 2**16  # problems with fewer arms than this are batched up to it


def scaling() -> None:
    """From 2 arms to 10 million. Draws a plot."""
    gradient = jax.grad(lambda posterior: (vbos.policy(posterior) ** 2).sum())
    rows = []
    for arms in ARMS:
        posterior = gaussians(max(ENTRIES // arms, 1), arms)
        times = seconds(
            jitted(vbos.policy, posterior), jitted(thompson_draw, jax.random.key(0), posterior)
        )
        peaks = [peak_bytes(jax.jit(f).lower(posterior).compile()) for f in (vbos.policy, gradient)]
        rows.append([x / posterior.mean.size for x in (1e9 * times[0], 1e9 * times[1], *peaks)])
    header = ["arms", "policy, ns", "draw, ns", "policy, peak bytes", "gradient, peak bytes"]
    labelled = [[f"{arms:,}", *row] for arms, row in zip(ARMS, rows, strict=True)]
    print_table("For each Gaussian arm, float32", header, labelled)

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for column, label in enumerate(["whole VBOS policy", "one Thompson draw"]):
        axes.semilogx(ARMS, [row[column] for row in rows], "o-", label=label)
    axes.set(xlabel="arms", ylabel="nanoseconds per arm", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=110)
    print(f"\nWrote {PLOT}")


def long_logs() -> None:
    """Time per row of `update`, in a plain call, as the log grows."""
    rng, rows = np.random.default_rng(0), []
    for count in (10**6, 10**7, 10**8):
        arms = jax.device_put(rng.integers(10, size=count, dtype=np.int32))
        rewards = jax.device_put(rng.random(count, np.float32))
        update = functools.partial(gaussians(10).update, arms, rewards)
        rows.append([f"{count:,}", 1e9 * seconds(update)[0] / count])
    print_table("Gaussian.update, 10 arms, float32", ["rows", "ns per row"], rows)


_FIRST_CALL = """
import time, jax, numpy as np, vbos_jax as vbos
jax.config.update("jax_enable_compilation_cache", False)
mean = np.random.default_rng(0).normal(size={shape})
start = time.perf_counter()
posterior = vbos.{family}
jax.block_until_ready({call})
print(time.perf_counter() - start)
"""
_GAUSSIAN, _BETA = "Gaussian(mean, 0.3)", "Beta(1 + mean**2, 2)"
_SOLVE, _GRADIENT = "vbos.solve(posterior)", "jax.grad(lambda p: vbos.policy(p)[0])(posterior)"
_BOUNDED = "vbos.solve(posterior, constraints=[vbos.Bounds(lower=0.01)])"
_GAME = "vbos.solve_saddle(posterior, vbos.Simplex())"
_MDP = "vbos.solve_mdp(posterior, np.full((1, 20, 4, 20), 0.05), np.full(20, 0.05))"
FIRST_CALLS = [
    ("Gaussian bandit, 10 arms", (10,), _GAUSSIAN, _SOLVE),
    ("Gaussian bandit, 4,096 × 16", (4096, 16), _GAUSSIAN, _SOLVE),
    ("Beta bandit, 10 arms", (10,), _BETA, _SOLVE),
    ("the same with `Bounds`", (10,), _BETA, _BOUNDED),
    ("the gradient of its policy", (10,), _BETA, _GRADIENT),
    ("50 × 50 game", (50, 50), _GAUSSIAN, _GAME),
    ("10 × 20 × 4 MDP", (10, 20, 4), _GAUSSIAN, _MDP),
]


def first_seconds(shape: tuple[int, ...], family: str, call: str) -> float:
    """The time that a call takes in a new process, with tracing and compilation."""
    program = _FIRST_CALL.format(shape=shape, family=family, call=call)
    return float(subprocess.check_output([sys.executable, "-c", program], timeout=300))


def first_call() -> None:
    """The median of three."""
    rows = [
        [name, statistics.median(first_seconds(*case) for _ in range(3))]
        for name, *case in FIRST_CALLS
    ]
    print_table("First call", ["problem", "seconds"], rows)
