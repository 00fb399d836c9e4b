"""Where the Gaussian search starts, and how far it moves. `gaussian_search` has the terms.

Arrays have one entry per problem unless they are said to be folded.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import epsilon, ratio, tiny
from vbos_jax.solvers.exact.folds import Folds
from vbos_jax.solvers.exact.gaussian_curves import Leader

# An arm 4 widths below the price still matters, and its demand bends over 1/16 of that distance.
_RELEVANT_WIDTHS, _BENDS = 4, 16


class Tuning(NamedTuple):
    """The search's fitted constants. They place the first price, so they never change an answer.

    `python -m benchmarks fitting gaussian-search` refits them, and shows what each one saves.
    """

    height: float  # of the price over a follower's level, in its widths, when two arms are level
    per_log_arms: float  # how the height grows with the number of arms
    per_log_lead: float  # and with the leader's lead, in the leader's widths
    setback: float  # how far the price stays under the leader's reach, in the follower's widths

    def height_among(self, num_arms: int, picks: int = 1) -> float:
        """The height with no lead."""
        return self.height + self.per_log_arms * math.log(max(num_arms / (picks + 1), 1))


FITTED = Tuning(height=0.49, per_log_arms=0.23, per_log_lead=0.6, setback=0.37)


def first_price(depth: Array, width: Array, leader: Leader, folds: Folds, tuning: Tuning) -> Array:
    """The highest price at which some follower would get about what the leader leaves it.

    The further the leader is ahead, and the more followers there are, the less that is. `depth`, of
    the followers' levels below the base, and `width` are folded.
    """
    for_lead = tuning.per_log_lead * jnp.log1p(ratio(leader.lead, leader.scale))
    height = tuning.height_among(folds.num_arms) + for_lead
    reach = leader.lead + leader.scale
    prices = jnp.minimum(width * height - depth, reach - tuning.setback * width)
    # Ending in a `where` keeps that arithmetic out of the CPU's reduction, which is slow at it.
    return folds.max(jnp.where(prices > 0, prices, 0))


def next_move(
    leader: Leader, price: Array, others: Array, slope: Array, curvature: Array
) -> tuple[Array, Array]:
    """The step towards the root, and an estimate of the residual that it leaves.

    Args:
        leader: of each problem.
        price: where the rest was measured.
        others: the followers' total demand.
        slope: minus its derivative in the price.
        curvature: its second derivative, times the price so that it cannot overflow.
    """
    floor, lead, leader_width = tiny(price), leader.lead, leader.width
    own, inverse = leader.at(price), ratio(1, leader_width)
    room, others = (jnp.maximum(x, floor) for x in (-jnp.expm1(-own.surprise), others))

    # The root of a parabola through log(others) − log(the room that the leader leaves).
    residual = jnp.log(others / room)
    decay, leader_decay = slope / others, (1 - room) * own.slope * inverse / room
    leader_decay = jnp.minimum(leader_decay, 1e6 / floor)
    per_decay = 1 / (decay + leader_decay + floor)
    newton = residual * per_decay
    bend = jnp.where(price > 0, curvature / (slope * price + floor) - decay, 0)
    leader_bend = leader_decay + (own.slope - own.growth) * inverse
    sag = (decay * per_decay * newton) * bend + (leader_decay * per_decay * newton) * leader_bend
    damping = (1 + jnp.sqrt(jnp.maximum(1 - 2 * sag, 0))) / 2

    # A sharp leader makes that singular at its mean. But the price at which it would take just
    # what the others leave is known, and the root lies between that price and this one.
    rest = jnp.maximum(1 - others, epsilon(others))
    to_own, tilt = leader.move_for(price, -jnp.log1p(-jnp.minimum(others, 1 - epsilon(others))))
    stiffness = leader_width * slope * (1 + 1 / (tilt * tilt)) / (tilt * rest)
    error = jnp.abs(residual)
    by_own = (others < 1) & (stiffness < 1) & ((error > 1) | (leader.clearance > 0))
    by_own &= (leader_width > 0) & ((price <= lead) | (newton < to_own))
    move = jnp.where(by_own, to_own, newton) / jnp.where(by_own, 1 + stiffness, damping)
    # At a raised base the room is zero, and its logarithm would crawl. The total's own Newton step
    # does not.
    linear = (others - room) / (slope + (1 - room) * own.slope * inverse + floor)
    move = jnp.where((leader.clearance > 0) & ~by_own & (residual > 1), linear, move)

    # What a step leaves depends on its length beside the sharpest bend in its way.
    above_leader = jnp.where(
        price > lead, jnp.maximum(price - lead, _RELEVANT_WIDTHS * leader.scale), price
    )
    by_followers = jnp.minimum(price + leader.clearance, _BENDS * rest / slope)
    span = jnp.where(by_own, by_followers, jnp.minimum(price, above_leader))
    # Steps of rounding size can get no shorter.
    length = jnp.maximum(jnp.abs(move) - 4 * epsilon(price) * price, 0)
    reach = _BENDS * length / (span + floor)
    left = jnp.where(by_own, stiffness * reach**2, error * jnp.maximum(error, reach) ** 2)
    return move, left / jnp.maximum(1 - reach, 0)
