"""The MDP that `TabularModel.explore` solves, from counts alone.

Each pair gets a pseudo-count α of earning nothing and moving to the best next state. With rewards
in units of their scale, r the size of a pair's mean after n visits, r̄ the mean of that over the
pairs tried, and V the optimistic values of the next step,

    std² = c² ((Var V + r (1 − r) + α² / (n + α)) / L + ν r̄ (1 − r̄)) / (n + α + 1)

On the way to a far prize the errors of the L steps add in squares while their bonuses add up, hence
the division by L. Where rewards are everywhere each choice stands alone, and one unlucky reward
must not end its trials: that is the last term. `python -m benchmarks fitting explore` refits the
constants.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.loops import scan
from vbos_jax.numerics.precise import dot, epsilon, ratio
from vbos_jax.objective.horizon_rule import offset_and_slope


class Constants(NamedTuple):
    """With their letters in the formula above."""

    pseudo_count: float  # α
    width: float  # c
    noise: float  # ν


FITTED = Constants(pseudo_count=0.03, width=0.8, noise=1.0)


class Counts(NamedTuple):
    """What is known of each pair, `[L, S, A]`. If the steps share it, L is 1."""

    visits: Array
    reward_sums: Array
    successors: Array  # [L, S, A, S]
    endings: Array  # how often the pair ended an episode early

    @classmethod
    def of(cls, visits: Array, reward_sums: Array, successors: Array, shared: bool) -> "Counts":
        """From a `TabularModel`'s fields. The last step never sees where an action leads."""
        endings = jnp.maximum(visits - successors.sum(-1), 0).at[-1].set(0)
        counts = cls(visits, reward_sums, successors, endings)
        return jax.tree.map(lambda x: x.sum(0, keepdims=True), counts) if shared else counts


class OptimisticModel(NamedTuple):
    """Arrays are `[L, S, A]`, and rewards are in units of their scale."""

    mean: Array
    std: Array
    transitions: Array  # [L, S, A, S]
    returns: Array  # with a bonus that ignores the occupancy, which is close to the solver's


def optimistic_model(
    counts: Counts, legal: Array, episodes: Array, exploration: Array, constants: Constants = FITTED
) -> OptimisticModel:
    """One backward pass. `legal` is `[L, S, A]`, and the other two arrays are scalars."""
    steps, shared = len(legal), len(counts.visits) == 1
    offset, _, factor = offset_and_slope(
        episodes, counts.visits, jnp.ones_like(episodes), legal[0], False
    )
    exploration *= factor
    # With no use for exploration there is no optimism about transitions either.
    pseudo_count = constants.pseudo_count * jnp.minimum(exploration, 1)
    pulls = counts.visits + constants.pseudo_count
    mean = counts.reward_sums * ratio(1, counts.visits + pseudo_count)
    size, tried = jnp.minimum(jnp.abs(mean), 1), jnp.minimum(counts.visits, 1)
    usual = ratio((tried * size).sum(), tried.sum())
    noise = size * (1 - size) + constants.pseudo_count**2 / pulls
    noise += constants.noise * steps * usual * (1 - usual)
    weight = constants.width**2 / ((pulls + 1) * steps)
    moves = counts.successors.sum(-1) + counts.endings + pseudo_count
    tilt = exploration * jnp.sqrt(2 * offset + epsilon(offset))
    per_pair = counts.successors, ratio(1, moves), mean, noise, weight, tilt

    def back_up(ahead: tuple[Array, Array], entry: tuple) -> tuple[tuple, OptimisticModel]:
        (values, has_action), (legal, own) = ahead, entry
        successors, share, mean, noise, weight, tilt = own or (x[0] for x in per_pair)
        # To end the episode is best when every state is worth less than nothing.
        best = has_action & (values >= jnp.maximum(values.max(), 0))
        prior = pseudo_count * ratio(best.astype(values.dtype), best.sum(dtype=values.dtype))
        transitions = (successors + prior) * share[..., None]
        expected = dot(transitions, values)
        variance = (transitions * (values - expected[..., None]) ** 2).sum(-1)
        variance += jnp.maximum(1 - transitions.sum(-1), 0) * expected**2
        std = jnp.sqrt(weight * (variance + noise))
        returns = mean + expected + tilt * std
        values = jnp.where(legal.any(1), jnp.where(legal, returns, -jnp.inf).max(1), 0)
        return (values, legal.any(1)), OptimisticModel(mean, std, transitions, returns)

    last = jnp.zeros(legal.shape[1], mean.dtype), jnp.ones(legal.shape[1], bool)
    return scan(back_up, last, (legal, () if shared else per_pair), per_pair, reverse=True)[1]
