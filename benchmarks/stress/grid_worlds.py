"""Frozen lakes: sure or slippery moves, absorbing holes and goal, and mostly known rewards."""

import math

import numpy as np

import vbos_jax as vbos
from benchmarks.stress.hard_problems import Draws

_MOVES = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])


def lakes(draws: Draws, shape: tuple[int, ...]) -> tuple[vbos.Gaussian, np.ndarray]:
    """Rewards, `[B, L, S, 4]`, and transitions, `[B, 1, S, 4, S]`, for a square number of states.

    The start is the first state, and the goal the last.
    """
    rng, (size, _, states, _) = draws.rng, shape
    side, every = math.isqrt(states), np.arange(states)
    row, column = (np.stack(divmod(every, side))[..., None] + _MOVES.T[:, None]).clip(0, side - 1)
    ends = ((rng.random((size, states)) < 0.25) & (every > 0)) | (every == states - 1)
    sure = np.eye(states)[np.where(ends[..., None], every[:, None], side * row + column)]
    slip = rng.choice([0, 0, 0.1, 2 / 3], (size, 1, 1, 1))
    transitions = (1 - slip) * sure + slip / 2 * (np.roll(sure, 1, 2) + np.roll(sure, -1, 2))

    step_cost = rng.choice([0, 0, 0.01], (size, 1, 1))
    mean = np.where(ends[..., None], 0, transitions[..., -1] - step_cost)
    # One move, a few, or all of them are uncertain.
    ranks = rng.random((size, 4 * states)).argsort(-1).reshape(mean.shape)
    uncertain = ranks < rng.choice([1, 1, 4, 4 * states], (size, 1, 1))
    visits = draws.counts().reshape(shape)[:, 0]
    std = uncertain / np.sqrt(np.where(rng.random((size, 1, 1)) < 0.5, 1, visits))
    scale = draws.scale.reshape(size, 1, 1, 1)
    rewards = (np.broadcast_to(scale * x[:, None], shape) for x in (mean, std))
    return vbos.Gaussian(*rewards), transitions[:, None]
