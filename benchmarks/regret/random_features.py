"""Prints the regret of a Gaussian-process search, as near-duplicate candidates are added.

Each function on [0, 1] is drawn from the exact process, and every agent learns it with the same
`SharedLinearModel` on random Fourier features. An agent's weight scales its bonus or its draw's
deviation. In a batch, every pick is made before any of their rewards is seen.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import vbos_jax as vbos
from benchmarks.tables import print_table
from vbos_jax.experiments.curves import mean_and_stderr

LENGTH_SCALE, NOISE_STD, FEATURES, ROUNDS = 0.05, 0.3, 64, 100
WEIGHTS, BATCHES = (1.0, 0.5), (1, 20)
SPACED = np.linspace(0, 1, 20)
CANDIDATES = {
    "20 spaced": SPACED,
    "and 480 near one": np.r_[SPACED, SPACED[10] + np.linspace(-1e-3, 1e-3, 480)],
    "500 spaced": np.linspace(0, 1, 500),
}


class Turn(NamedTuple):
    """What an agent knows when it picks a batch of candidates."""

    model: vbos.SharedLinearModel
    features: Array  # [A, D]
    weight: Array
    rounds_left: Array
    batch: int


def thompson(key: Array, turn: Turn) -> Array:
    mean, draws = turn.model.mean, turn.model.sample(key, (turn.batch,))
    return ((mean + turn.weight * (draws - mean)) @ turn.features.T).argmax(1)


def thompson_on_marginals(key: Array, turn: Turn) -> Array:
    belief = turn.model.predict(turn.features)
    return vbos.Gaussian(belief.mean, turn.weight * belief.std).sample(key, (turn.batch,)).argmax(1)


def optimistic(key: Array, turn: Turn, horizon: vbos.Horizon | None = None) -> Array:
    belief = turn.model.predict(turn.features)
    return vbos.solve(belief, exploration=turn.weight, horizon=horizon).sample(key, turn.batch)


def with_horizon(key: Array, turn: Turn) -> Array:
    return optimistic(
        key, turn, vbos.Horizon(turn.rounds_left, noise_std=NOISE_STD, batch=turn.batch)
    )


Agent = Callable[[Array, Turn], Array]
AGENTS: dict[str, Agent] = {
    "Thompson": thompson,
    "Thompson on the marginals": thompson_on_marginals,
    "VBOS": optimistic,
    "VBOS with a horizon": with_horizon,
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def search(
    agent: Agent, batch: int, weight: Array, points: Array, values: Array, key: Array
) -> Array:
    """The total regret on one function, whose values at the points are given."""
    frequency_key, key = jax.random.split(key)
    angles = points[:, None] * jax.random.normal(frequency_key, (FEATURES // 2,)) / LENGTH_SCALE
    features = jnp.hstack([jnp.cos(angles), jnp.sin(angles)]) * (2 / FEATURES) ** 0.5

    def step(model: vbos.SharedLinearModel, left: Array) -> tuple[vbos.SharedLinearModel, Array]:
        arm_key, noise_key = jax.random.split(jax.random.fold_in(key, left))
        arms = agent(arm_key, Turn(model, features, weight, left, batch))
        rewards = values[arms] + NOISE_STD * jax.random.normal(noise_key, (batch,))
        return model.update(features[arms], rewards), values.max() - values[arms]

    prior = vbos.SharedLinearModel(FEATURES, noise_std=NOISE_STD)
    return jax.lax.scan(step, prior, jnp.arange(ROUNDS, 0, -batch))[1].sum()


def draw_functions(count: int) -> list[np.ndarray]:
    """The same functions at each set of candidates, `[count, A]`."""
    points = np.concatenate(list(CANDIDATES.values()))
    kernel = np.exp(-(((points[:, None] - points) / LENGTH_SCALE) ** 2) / 2)
    factor = np.linalg.cholesky(kernel + 1e-9 * np.eye(len(points)))
    values = np.random.default_rng(0).normal(size=(count, len(points))) @ factor.T
    return np.split(values, np.cumsum([len(x) for x in CANDIDATES.values()])[:-1], 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks regret random-features", description=__doc__
    )
    parser.add_argument("--functions", type=int, default=400, help="default: %(default)s")
    count = parser.parse_args().functions
    keys = list(jax.random.split(jax.random.key(0), count))
    sets = list(zip(CANDIDATES.values(), draw_functions(count), strict=True))
    for batch in BATCHES:
        rows = []
        for (name, agent), weight in itertools.product(AGENTS.items(), WEIGHTS):
            play = functools.partial(search, agent, batch, weight)
            regrets = [
                np.array([play(points, *x) for x in zip(functions, keys, strict=True)])
                for points, functions in sets
            ]
            cells = ["{:.1f} ± {:.1f}".format(*mean_and_stderr(x)) for x in regrets]
            rows.append([name, weight, *cells])
        title = f"Regret of {ROUNDS} picks in batches of {batch}, ± 1 s.e."
        print_table(title, ["agent", "weight", *CANDIDATES], rows)
