"""Draws the occupancy that `solve_mdp` gives a DeepSea, at three stages of learning."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import vbos_jax as vbos
from benchmarks.speed.mdps import deep_sea

DEPTH = 16


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", help="the image to write")
    out = parser.parse_args().out
    mean, _, transitions, initial = deep_sea(DEPTH)
    treasure = mean.copy()
    treasure[-1, -1, 1] = 1
    seen_left = np.where(np.arange(DEPTH) < DEPTH // 2, 0.01, 0.1)[:, None]
    stages = {
        "Nothing seen": vbos.Gaussian(mean, 0.1),
        "The left half well known": vbos.Gaussian(mean, seen_left),
        "The treasure found": vbos.Gaussian(treasure, 0.02),
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), sharey=True, layout="constrained")
    for axis, (title, posterior) in zip(axes, stages.items(), strict=True):
        solution = vbos.solve_mdp(posterior, transitions, initial)
        reached = np.isfinite(solution.log_occupancy).any(-1)
        visits = np.where(reached, np.maximum(solution.occupancy.sum(-1), 1e-4), np.nan)
        image = axis.imshow(visits, norm=LogNorm(1e-4, 1))
        axis.set(title=title, xlabel="state", xticks=range(0, DEPTH, 5), yticks=range(0, DEPTH, 5))
    axes[0].set_ylabel("step")
    figure.colorbar(image, ax=axes, label="chance of a visit", extend="min")
    figure.savefig(out, dpi=110)
