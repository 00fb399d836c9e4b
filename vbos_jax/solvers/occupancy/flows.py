"""The occupancies of all policies."""

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import dot
from vbos_jax.objective.dynamics import of_best_action
from vbos_jax.solvers.occupancy.polytope import Occupancy, Polytope


class Flows(Polytope):
    """The weights are a policy, `[L, S, A]`. Each kind of dynamics has its own Newton step."""

    def pairs(self, weights: Array) -> Array:
        return self.dynamics.occupancy(weights)

    def compliance(self, at: Occupancy, curvature: Array, damping: Array) -> Array:
        return 1 / (curvature + damping)

    def best_gain(self, gain: Array) -> Array:
        best = self._best_returns(gain)[1]
        return dot(self.dynamics.initial, best[0, :, 0]) / self.dynamics.repeats

    def regrets(self, reward: Array) -> Array:
        returns, best = self._best_returns(reward)
        return best - returns

    def least_over_steps(self, per_step: Array) -> Array:
        return jax.lax.cummin(per_step, reverse=True)[:, None, None]

    def for_choices(self, per_pair: Array) -> Array:
        return per_pair

    def _best_returns(self, reward: Array) -> tuple[Array, Array]:
        """Dynamic programming: the best return of each pair, and of each state, `[L, S, 1]`."""
        reward = jnp.where(self.allowed, reward, 0)[..., None]
        returns = self.dynamics.best_returns(reward, self.allowed)
        return returns[..., 0], of_best_action(returns, self.allowed)
