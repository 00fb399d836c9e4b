"""Noticing when arms crowd closer under a shared top than floats can tell apart."""

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import epsilon
from vbos_jax.objective.problem import Problem

_NEGLIGIBLE = 12.0  # a surprise beyond which an arm's share hardly matters


def is_crowded(problem: Problem, probs: Array, price: Array, temperature: Array) -> Array | None:
    """Whether the shares at a solver's answer hang on tilts beyond the largest; None if none can.

    Such a tilt is held at its limit. That leaves the value right, but two arms whose top is the
    price then share by their limits and not by their beliefs.
    """
    problem, probs, price, temperature = jax.lax.stop_gradient((problem, probs, price, temperature))
    arms, exploration = problem.arms, problem.exploration
    reached, ceiling = arms.cumulants.largest_rate(), arms.ceiling(exploration)
    if reached is None or ceiling is None or problem.opponent is not None:
        return None
    at_price = jnp.abs((ceiling[0] - price) + ceiling[1]) <= 4 * epsilon(price) * jnp.abs(price)
    at_price &= problem.playable & (exploration > 0)
    if problem.divergence is not None:
        at_price &= problem.divergence.strength == 0
    held = temperature * arms.cumulants.largest_tilt(price) < 2 * arms.std
    undecided = at_price & held & (reached < problem.rate_for(jnp.full_like(probs, _NEGLIGIBLE)))
    rivals = undecided | (at_price & (probs > jnp.exp(-_NEGLIGIBLE)))
    return undecided.any() & (rivals.sum() > 1)
