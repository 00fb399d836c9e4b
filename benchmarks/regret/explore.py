"""`TabularModel.explore` against PSRL, which gets its best setting for each problem.

That setting is chosen on the very seeds that are reported, which favours PSRL.
"""

import argparse
import itertools

import jax
import numpy as np

from benchmarks.regret.tabular_problems import REPORTED, Problem, Result, play
from vbos_jax.experiments.curves import mean_and_stderr
from vbos_jax.experiments.planners import Exploring, SparsePosteriorSampling

PRIOR_STDS, CONCENTRATIONS = (2**-6, 2**-4, 2**-2, 2**-1, 1.0), (0.1, 1.0)


class QuickPSRL(SparsePosteriorSampling):
    """Draws with NumPy, whose gamma variables are far cheaper than JAX's on a CPU."""

    def dirichlet(self, key: jax.Array, weights: jax.Array) -> jax.Array:
        def draw(seeds: jax.Array, weights: jax.Array) -> np.ndarray:
            gammas = np.random.default_rng(np.ravel(seeds)).standard_gamma(np.asarray(weights))
            return np.float32(gammas / gammas.sum(-1, keepdims=True))

        seeds = jax.random.key_data(key)
        return jax.pure_callback(draw, weights, seeds, weights, vmap_method="broadcast_all")


def best_psrl(problem: Problem, seeds: int) -> tuple[tuple[float, float], Result]:
    results = {
        setting: play(QuickPSRL(*setting, problem.stationary), problem, seeds, 0)
        for setting in itertools.product(PRIOR_STDS, CONCENTRATIONS)
    }
    return min(results.items(), key=lambda item: item[1].regret.mean())


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks regret explore", description=__doc__
    )
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument("--only", default="", help="a part of the problems' names")
    options, shares = parser.parse_args(), []
    header = (
        "problem | episodes | explore | PSRL | share | no prize | setting | unconverged | steps"
    )
    print(f"| {header} |\n{'|---' * 9}|")
    for name, problem in REPORTED.items():
        if options.only not in name:
            continue
        setting, psrl = best_psrl(problem, options.seeds)
        ours = play(Exploring(problem.stationary), problem, options.seeds, 0)
        shares.append(ours.regret.mean() / psrl.regret.mean())
        _, error = mean_and_stderr((ours.regret - shares[-1] * psrl.regret) / psrl.regret.mean())
        cells = (
            name,
            problem.episodes,
            *("{:.1f} ± {:.1f}".format(*mean_and_stderr(x.regret)) for x in (ours, psrl)),
            f"{shares[-1]:.2f} ± {error:.2f}",
            f"{(~ours.found).sum()} and {(~psrl.found).sum()}",
            setting,
            ours.unconverged.sum(),
            f"{ours.solver_steps.mean() / problem.episodes:.1f}",
        )
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if shares:
        print(f"The mean share is {np.mean(shares):.2f}, and the worst {max(shares):.2f}.")
