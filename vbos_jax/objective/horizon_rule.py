"""How much to explore with a given number of rounds left: the rate's offset and slope.

With h rounds left, a batch of B, and arm i worth nᵢ pulls,

    Lᵢ = a log(1 + b (h − B) / (nᵢ + q + d (B − 1)))
    κ = κ₀ + κ₁ meanᵢ (B − 1) / (B − 1 + e (nᵢ + q))

and the last batch is greedy. Only counts enter, so the rule does not depend on the rewards' scale.
`python -m benchmarks fitting horizon` and `... periods` refit the constants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.layouts import sum_along
from vbos_jax.numerics.precise import log1p, ratio


class Constants(NamedTuple):
    """The rule's constants, with their letters in the formulas above."""

    growth: float  # a. The √T guarantee needs at least 1/2.
    rate: float  # b
    extra_pulls: float  # q. Once a pull all but reveals an arm, less noise adds nothing.
    batch_pulls: float  # d
    least_slope: float  # κ₀. On plain bandits it is chosen, as regret hardly depends on it.
    batch_slope: float  # κ₁. A batch is spread over more arms, the more it could teach.
    batch_fading: float  # e


PLAIN = Constants(
    growth=0.61,
    rate=0.33,
    extra_pulls=0.9,
    batch_pulls=2.2,
    least_slope=1 / 32,
    batch_slope=0.3,
    batch_fading=2.0,
)
# Constraints already spread a policy over many arms, and optimism about them causes violations.
CONSTRAINED = PLAIN._replace(rate=1.9e-4, least_slope=0.019)
# If arms are compared only within a batch, one that goes to a single arm teaches nothing. So the
# spread does not fade as the pulls add up, and that leaves less for the offset to do.
BY_PERIODS = PLAIN._replace(rate=0.1, batch_fading=0.0)


class Schedule(NamedTuple):
    """Arm i gets the bonus factor · (Ψᵢ*)⁻¹(offsetᵢ − slope · log πᵢ)."""

    offset: Array  # L, `[A]`: finite and non-negative
    slope: Array  # κ: a positive scalar
    factor: Array  # a scalar on the exploration weight: 0 once nothing learned can be used


def offset_and_slope(
    rounds: Array,
    counts: Array,
    batch: Array,
    playable: Array,
    constrained: bool,
    by_periods: bool = False,
) -> Schedule:
    """The rule for one problem.

    Args:
        rounds: how many decisions remain, a scalar.
        counts: how many pulls each posterior is worth, `[A]`, from 0 to 1e18 for a known arm.
        batch: how many decisions share the policy, a scalar of at least 1.
        playable: the arms that count, `[A]`.
        constrained: whether the problem is a constrained bandit.
        by_periods: whether each batch has a baseline of its own.
    """
    constants = CONSTRAINED if constrained else BY_PERIODS if by_periods else PLAIN
    return schedule(constants, rounds, counts, batch, playable)


def schedule(
    constants: Constants, rounds: Array, counts: Array, batch: Array, playable: Array
) -> Schedule:
    """`offset_and_slope` with any constants."""
    later, others = jnp.maximum(rounds - batch, 0), batch - 1
    arms = jnp.maximum(playable.sum(dtype=counts.dtype), 1)
    pulls = counts + constants.extra_pulls
    per_pull = later / (pulls + constants.batch_pulls * others)
    gain = constants.rate * per_pull
    offset = constants.growth * log1p(gain, jnp.log(1 + gain))
    news = jnp.where(playable, ratio(others, others + constants.batch_fading * pulls), 0)
    slope = constants.least_slope + constants.batch_slope * sum_along(news, 0)[0] / arms
    ramp = jnp.minimum(later, 1)  # 0 or 1 for whole numbers of rounds, and smooth between them
    return Schedule(offset, slope, ramp * ramp * (3 - 2 * ramp))
