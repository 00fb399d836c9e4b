"""Prints the regret of `Hierarchical` with each constant moved, on problems that no table reports.

Regret is flat near the best values: keep the library's unless a row is lower by 0.01 or more.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

import vbos_jax as vbos
from benchmarks.regret.untold_bandits import Clicks, Gaussian, Instances, Problem, Revenue
from benchmarks.tables import print_table
from vbos_jax.posteriors.shrinkage import FITTED, fit
from vbos_jax.posteriors.summaries import Summary

_INSTANCES = {2: 16_384, 3: 3072, 8: 768, 40: 192}  # by the number of arms
PROBLEMS = [
    Problem(family, arms, rounds, _INSTANCES[arms])
    for family, arms, rounds in [
        (Gaussian(0.3), 2, 500),
        (Gaussian(1.5, 2), 2, 600),
        (Gaussian(0.6, 2.5), 2, 800),
        (Gaussian(3, 2), 2, 1500),
        (Gaussian(1.5), 3, 600),
        (Gaussian(0.2), 3, 200),
        (Gaussian(1, 3), 3, 400),
        (Clicks(1, 1), 3, 400),
        (Clicks(0.5, 0.5), 3, 200),
        (Gaussian(0.2), 8, 200),
        (Gaussian(0.7), 8, 500),
        (Gaussian(6), 8, 1500),
        (Gaussian(1.5, 3), 8, 800),
        (Clicks(1, 1), 8, 400),
        (Clicks(2, 60), 8, 3000),
        (Revenue(0.08, 1.2), 8, 3000),
        (Gaussian(0.4), 40, 300),
        (Gaussian(3), 40, 1000),
        (Clicks(1, 3), 40, 600),
    ]
]
CANDIDATES = {"typical_ratio": (1, 10), "noisier_count": (1, 10), "first_doubt": (0, 2)}


def _policy(belief: vbos.Hierarchical, left: Array, constants: Any) -> vbos.Solution:
    mean, std, pulls, _ = fit(Summary(*jax.tree.leaves(belief)), constants).moments()
    return vbos.solve(vbos.Gaussian(mean, std), horizon=vbos.Horizon(left, counts=pulls))


def main() -> None:
    problems = [Instances(problem) for problem in PROBLEMS]
    baselines = [problem.thompson().mean() for problem in problems]
    moved = [FITTED._replace(**{name: x}) for name, values in CANDIDATES.items() for x in values]
    rows = []
    for constants in (FITTED, *moved):
        settings = jax.tree.map(np.float32, constants)
        shares = np.divide([x.untold(_policy, settings)[0].mean() for x in problems], baselines)
        rows.append([*constants, shares.mean(), shares.max()])
    print_table(
        "Share of an informed Thompson sampler's regret", [*FITTED._fields, "mean", "worst"], rows
    )
