"""Adding up a batch of observations by arm, for conjugate updates."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.indices import as_indices, in_range
from vbos_jax.numerics.inputs import Check, Numbers, as_array, non_negative, paired_shape
from vbos_jax.numerics.segments import segment_sums
from vbos_jax.numerics.sharding import leading_axes, with_automatic_sharding
from vbos_jax.posteriors.base import Posterior


def tally(
    posterior: Posterior,
    arm: Numbers,
    reward: Numbers,
    weight: Numbers,
    check_reward: Callable[[str, Array], Check],
    other: Callable[[Array], Array] = jnp.ones_like,
) -> tuple[Array, Array]:
    """Each arm's weighted sums of `other(reward)` and of the rewards, both `[..., A]`."""
    arms, rewards, weights = checked_observations(posterior, arm, reward, weight, check_reward)
    *batch, num_arms = posterior.shape
    amounts = weights * other(rewards), weights * rewards
    if arms.shape[-1] == 1:
        hit = jax.nn.one_hot(arms[..., 0], num_arms, dtype=bool)
        return jnp.where(hit, amounts[0], 0), jnp.where(hit, amounts[1], 0)
    axes = leading_axes([arms, *amounts], len(batch))
    return with_automatic_sharding(functools.partial(_by_arm, num_arms), axes, arms, *amounts)


def checked_observations(
    posterior: Posterior,
    arm: Numbers,
    reward: Numbers,
    weight: Numbers,
    check_reward: Callable[[str, Array], Check],
) -> tuple[Array, Array, Array]:
    """The arms, rewards and weights, each `[..., N]`.

    They are given as `[...]`, one per problem, or `[..., N]`. See `usable_weights` for what
    becomes of a bad one.
    """
    *batch, num_arms = posterior.shape
    arms = as_indices("arm", arm)
    rewards = as_array("reward", reward).astype(posterior.dtype)
    weights = as_array("weight", weight).astype(posterior.dtype)
    shapes = {"arm": arms.shape, "reward": rewards.shape, "weight": weights.shape}
    shape = paired_shape("The observations", shapes)
    several = len(shape) > len(batch)
    try:
        full = (*batch, shape[-1]) if several else tuple(batch)
        arms, rewards, weights = (jnp.broadcast_to(x, full) for x in (arms, rewards, weights))
    except ValueError:
        raise ValueError(
            f"Observations of shape {shape} do not fit a posterior of shape {posterior.shape}: "
            f"give one per problem, {tuple(batch)}, or add a last axis for several"
        ) from None

    weights = usable_weights(
        weights, in_range("arm", arms, num_arms), check_reward("reward", rewards)
    )
    log = arms, jnp.where(weights == 0, 0, rewards), weights
    return log if several else jax.tree.map(lambda values: values[..., None], log)


@functools.partial(jax.jit, static_argnums=0)
def _by_arm(num_arms: int, arms: Array, *amounts: Array) -> tuple[Array, Array]:
    """Adds up two amounts, `[..., N]`, for each arm."""

    @functools.partial(jnp.vectorize, signature="(n,k),(n)->(a,k)")
    def add(values: Array, index: Array) -> Array:
        return segment_sums(values, index, num_arms)

    sums = add(jnp.stack(amounts, -1), arms.clip(0, num_arms - 1))
    return sums[..., 0], sums[..., 1]


def usable_weights(weights: Array, arm_check: Check, *value_checks: Check) -> Array:
    """In a plain call, raises for a bad observation, unless its weight is zero.

    Under a transformation, an arm that is out of range gets weight zero, since a failed solve
    samples −1. Any other fault gets NaN, so that the next solve reports invalid input.
    """
    checks = [non_negative("weight", weights), *(c.unless(weights == 0) for c in value_checks)]
    for check in (arm_check.unless(weights == 0), *checks):
        check.raise_if_failed()
    for check in checks:
        passed = check.passed.all(tuple(range(weights.ndim, check.passed.ndim)))
        weights = jnp.where(passed, weights, jnp.nan)
    return jnp.where(arm_check.passed, weights, 0)
