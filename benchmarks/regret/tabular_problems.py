"""The episodic problems on which `TabularModel.explore` is fitted and judged."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbos_jax.agents import Agent
from vbos_jax.environments import Outcome
from vbos_jax.environments.episodic import DeepSea, Episodic, FrozenLake, RiverSwim, SteadyRiver
from vbos_jax.experiments.rollout import Run, begin, play_round, seed_keys
from vbos_jax.numerics.pytree import static


class RandomMDP(Episodic):
    """Each instance has uniform mean rewards and Dirichlet transitions, the same at every step.

    Args:
        shape: L, S and A.
        concentration: of each next state.
        noise_std: of Gaussian rewards. With None they are 0 or 1.
    """

    shape: tuple[int, int, int] = static()
    concentration: float = static()
    noise_std: float | None = static()

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Only their shapes: each instance has its own."""
        return np.zeros(self.shape), np.zeros((*self.shape[1:], self.shape[1]))

    def reset(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        (steps, *pairs), keys = self.shape, jax.random.split(key)
        rewards = jnp.tile(jax.random.uniform(keys[0], pairs), (steps, 1, 1))
        return rewards, jax.random.dirichlet(keys[1], jnp.full(pairs[0], self.concentration), pairs)

    def step(self, state: Any, key: jax.Array, probs: jax.Array, arm: jax.Array) -> Outcome:
        return self.play(state, jnp.zeros_like(arm), key, probs, arm)._replace(state=state)

    def observed(self, key: jax.Array, mean: jax.Array, after: jax.Array) -> tuple[jax.Array, None]:
        if self.noise_std is None:
            return jax.random.bernoulli(key, mean).astype(mean.dtype), None
        return mean + self.noise_std * jax.random.normal(key, dtype=mean.dtype), None


class Problem(NamedTuple):
    environment: Episodic
    episodes: int
    stationary: bool  # every agent is told so


FITTING = {
    "river 4 × 10": Problem(RiverSwim(4, 10), 300, False),
    "steady river 5 × 14": Problem(SteadyRiver(5, 14), 200, True),
    "steady river 8 × 24": Problem(SteadyRiver(8, 24), 200, True),
    "sea 6": Problem(DeepSea(6), 200, False),
    "sea 10": Problem(DeepSea(10), 400, False),
    "slippery lake 3 × 4": Problem(FrozenLake(14, "SFFH FHFF FFFG"), 400, True),
    "firm lake 3 × 4": Problem(FrozenLake(9, "SFHF FFFF HFHG", 0.2), 200, True),
    "random, coins": Problem(RandomMDP((8, 6, 3), 0.3, None), 200, True),
    "random, noise 0.7": Problem(RandomMDP((12, 8, 2), 0.15, 0.7), 200, True),
    "random, not shared": Problem(RandomMDP((4, 4, 3), 0.5, 0.3), 300, False),
}
REPORTED = {
    "steady river 6 × 20": Problem(SteadyRiver(6, 20), 150, True),
    "slippery lake 4 × 4": Problem(FrozenLake(20), 300, True),
    "sea 8": Problem(DeepSea(8), 200, False),
    "random, coins": Problem(RandomMDP((10, 10, 3), 0.1, None), 150, True),
    "river 5 × 12": Problem(RiverSwim(5, 12), 300, False),
    "random, noise 0.5": Problem(RandomMDP((6, 5, 4), 1.0, 0.5), 200, True),
    "firm lake 4 × 4": Problem(FrozenLake(10, slip=0.1), 150, True),
    "random, not shared": Problem(RandomMDP((5, 5, 2), 0.2, None), 300, False),
}


class Result(NamedTuple):
    """One entry for each seed."""

    regret: np.ndarray
    found: np.ndarray  # whether any state but the first ever paid a prize
    unconverged: np.ndarray
    solver_steps: np.ndarray


def play(agent: Agent, problem: Problem, seeds: int, root_seed: int) -> Result:
    """Every agent meets the same instances."""
    keys = jax.vmap(lambda seed: seed_keys(root_seed, seed))(jnp.arange(seeds))
    return jax.device_get(_play(agent, problem.environment, problem.episodes, *keys))


@functools.partial(jax.jit, static_argnums=2)
def _play(agent: Agent, environment: Episodic, episodes: int, *keys: jax.Array) -> Result:
    def one(instance: jax.Array, key: jax.Array) -> Result:
        run = begin(
            agent, environment, jnp.int32(episodes), Run(key, {}, None, environment.reset(instance))
        )
        run, metrics = jax.lax.scan(
            lambda run, index: play_round(agent, environment, index, run), run, jnp.arange(episodes)
        )
        model = getattr(run.agent_state, "model", run.agent_state)
        regret, *counts = (metrics[x].sum() for x in ("regret", "unconverged", "solver_steps"))
        return Result(regret, model.reward_sums[:, 1:].max() > 0.5, *counts)

    return jax.vmap(one)(*keys)
