"""MDPs that several test files share. One shape means one compiled program."""

import numpy as np

import vbos_jax as vbos
from tests.problems import cast, example

SHAPE = STEPS, STATES, ACTIONS = 4, 3, 2


def random_mdp(seed=0, family="Gaussian", dtype=np.float64, shape=SHAPE):
    """A posterior, transitions that change with the step, and an initial distribution."""
    rng, states = np.random.default_rng(seed), np.ones(shape[-2])
    dynamics = rng.dirichlet(states, shape), rng.dirichlet(states, shape[:-3])
    return cast((example(family, shape, seed), *dynamics), dtype)


def dynamic_programming(reward, transitions):
    """The best return of each pair."""
    returns, ahead = [], np.zeros(reward.shape[1])
    for step in reversed(range(len(reward))):
        returns.insert(0, reward[step] + transitions[step % len(transitions)] @ ahead)
        ahead = returns[0].max(-1)
    return np.array(returns)


def gaussian_optimism(posterior: vbos.Gaussian, occupancy):
    bonus = np.sqrt(-2 * np.log(np.clip(occupancy, 1e-300, 1)))
    return (occupancy * (np.asarray(posterior.mean) + np.asarray(posterior.std) * bonus)).sum()


def value_iteration(reward, transitions, discount):
    """The best discounted return of each pair."""
    returns = reward
    for _ in range(100_000):
        returns, before = reward + discount * transitions @ returns.max(-1), returns
        if np.abs(returns - before).max() < 1e-13:
            return returns
    raise AssertionError("value iteration did not settle")


def frozen_lake(slip=0.0):
    """The rewards and transitions of the 4 × 4 lake, whose holes and goal absorb."""
    sure, ends = np.zeros((16, 4, 16)), [5, 7, 11, 12, 15]
    for state, action in np.ndindex(16, 4):
        place = np.add(divmod(state, 4), [(0, -1), (1, 0), (0, 1), (-1, 0)][action]).clip(0, 3)
        sure[state, action, state if state in ends else place @ [4, 1]] = 1
    transitions = (1 - slip) * sure + slip / 2 * (np.roll(sure, 1, 1) + np.roll(sure, -1, 1))
    return transitions[..., 15] * (np.arange(16) != 15)[:, None], transitions
