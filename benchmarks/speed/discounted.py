"""`solve_discounted` against Clarabel, and on gymnasium's Taxi against a matrix inversion."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vbos_jax as vbos
from benchmarks.speed import cone_programs
from benchmarks.speed.mdps import Problem, compared, random_mdp
from benchmarks.speed.timing import jitted, peak_bytes, seconds
from benchmarks.tables import print_table
from vbos_jax.rl import tables_from_gymnasium

_HEADER = ["steps", "ms", "Clarabel, ms", "ratio", "values differ"]


def dense(sizes: tuple[int, ...] = (50, 100, 200)) -> None:
    rows = []
    with jax.enable_x64():
        for states in sizes:
            for decades in (1, 3):
                *tables, initial = random_mdp(1, states, 4, decades, seed=decades)
                problem = (*(x[0] for x in tables), initial)
                rows.append([f"{states} × 4, {decades}", *_compared(problem, 0.95)])
        ratios = [row[4] for row in rows if row[4]]
        rows.append(["geometric mean", "", "", "", statistics.geometric_mean(ratios), ""])
        gradient = jax.grad(lambda *x: (_solve(*x).occupancy ** 2).sum(), range(5))
        plain, both = seconds(*(jitted(f, *problem, 0.95) for f in (_solve, gradient)))
        memory = [
            peak_bytes(jax.jit(f).lower(*problem, 0.95).compile()) for f in (_solve, gradient)
        ]
    print_table("Dense MDPs in float64, at a discount of 0.95", ["S × A, decades", *_HEADER], rows)
    print(
        f"\nAt {sizes[-1]} states a solve with its gradient in all five inputs takes "
        f"{both / plain:.2f} solves. Memory peaks at "
        + " and ".join(f"{x / problem[2].nbytes:.1f}" for x in memory)
        + " times the transitions, without it and with it."
    )


def taxi() -> None:
    import gymnasium

    name = max(key for key in gymnasium.registry if key.startswith("Taxi-v"))
    environment: Any = gymnasium.make(name).unwrapped
    mean, transitions, _ = tables_from_gymnasium(environment.P)
    rng, rows = np.random.default_rng(0), []
    stds = {"all known": 0 * mean, "1 to 100 visits": rng.integers(1, 101, mean.shape) ** -0.5}
    with jax.enable_x64():
        (inversion,) = seconds(jitted(jnp.linalg.inv, rng.normal(size=(len(mean), len(mean)))))
        for label, std in stds.items():
            row = _compared((mean, std, transitions, environment.initial_state_distrib), 0.99)
            rows.append([label, *row, row[1] / (1e3 * inversion)])
    print_table("Taxi in float64, at a discount of 0.99", ["rewards", *_HEADER, "inversions"], rows)


def _solve(mean: Any, std: Any, *dynamics: Any) -> vbos.DiscountedSolution:
    return vbos.solve_discounted(vbos.Gaussian(mean, std), *dynamics)


def _compared(problem: Problem, discount: float) -> list[Any]:
    objective, _, constraints = cone_programs.discounted(*problem, discount)
    return compared(jitted(_solve, *problem, discount), objective, constraints, 1 - discount)
