"""The price search for Gaussian arms with no bounds or regulariser: the library's hot loop.

It solves the equation of `price_search` for one pick over twice as fast, since one fact settles
every special case. Call an arm's *level* the price at which it demands exp(−1/2): its mean, unless
it has an offset. Two arms cannot both have over half the probability, so the price is at least the
second-highest level, and at least the mean of a known arm. Call the higher of those the *base*, an
arm above it the *leader* (there is one at most), and the other arms *followers*. Then

- measuring the price from the base keeps every digit that the followers need;
- each follower sits below the price, so its demand needs no branch;
- a known arm is out unless the price rests on the base, so the loop can ignore it.

A step is one pass over the arms, which stores nothing and gives a third-order move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.layouts import sum_along
from vbos_jax.numerics.loops import loop
from vbos_jax.numerics.precise import Pair, by_precision, epsilon, ratio, tiny
from vbos_jax.solvers.base import Stopping
from vbos_jax.solvers.exact.allocation import Allocation, Policy
from vbos_jax.solvers.exact.folds import Folds
from vbos_jax.solvers.exact.gaussian_curves import (
    FAR,
    Followers,
    Leader,
    OffsetLeader,
    price_at,
    steepened,
)
from vbos_jax.solvers.exact.gaussian_steps import FITTED, Tuning, first_price, next_move

_CONVERGED, _OUT_OF_STEPS = -1, -2  # in place of the last step, once a problem has stopped
_LEAST_PROGRESS = 0.9  # a step longer than this share of the last gives way to bisection


class _Arms(NamedTuple):
    level: Array
    mean: Array
    width: Array
    offset: Array | None

    def folded(self, folds: Folds) -> "_Arms":
        prices, rest = folds.per_arm(self[:2], -jnp.inf), folds.per_arm(self[2:], 0)
        # Offsets make the passes before the loop too long to have a transposition in them.
        return _Arms(*prices, *rest) if self.offset is None else folds.stored(_Arms(*prices, *rest))

    def depth(self, prices: Array, leader: Leader) -> Array:
        """How far each arm's price is below the base; infinitely far, unless it is a follower."""
        follows = (self.width > 0) & (self.level <= leader.base)
        return jnp.where(follows, leader.base - prices, jnp.inf)

    def followers(self, leader: Leader) -> Followers:
        inverse = 1 / jnp.maximum(self.width, tiny(self.width))
        return Followers(self.depth(self.mean, leader), inverse, self.offset)


class _State(NamedTuple):
    price: Array  # above the base
    low: Array
    high: Array
    step: Array  # the last one's length
    num_steps: Array


def search_batch(
    mean: Array,
    width: Array,
    offset: Array | None,
    stopping: Stopping,
    hint: Array | None = None,
    tuning: Tuning = FITTED,
) -> Allocation:
    """Solves problems `[..., A]`, given a stopping rule and any guess at the price, `[...]`.

    A known arm has a width of 0.
    """
    origin, level = None, mean
    if offset is not None:
        # Centring comes first, as a large common mean would round a narrow arm's level.
        origin = mean.max(-1, keepdims=True)
        mean, hint = mean - origin, None if hint is None else hint - origin[..., 0]
        level = mean + width * price_at(offset + 0.5)
    arms, folds = _Arms(level, mean, width, offset), Folds.of(mean)
    folded = arms.folded(folds)
    leader = _find_leader(folded, folds)

    level_depth = folded.depth(folded.level, leader)
    first = first_price(level_depth, steepened(folded.width, folded.offset), leader, folds, tuning)
    if hint is not None:  # one that is far from the usual first price is not worth the risk
        hint = folds.per_problem(hint) - leader.base
        reach = first + folds.max(jnp.where(folded.level >= leader.base, folded.width, 0))
        first = jnp.where((hint > 0) & (hint < 4 * reach), hint, first)
    state = _search(folded.followers(leader), leader, first, folds.per_problem(stopping), folds)

    leader, state = folds.leave((leader, state))
    allocation = _allocate(arms, leader, state, stopping.tol[..., None])
    if origin is not None:
        high, low = allocation.price
        allocation = allocation._replace(price=Pair.of(origin).plus(high).plus(low))
    return allocation.squeezed()


def _find_leader(arms: _Arms, folds: Folds) -> Leader:
    """Two passes over the folded arms: for the highest level, and for the next one."""
    level, mean, width, offset = arms
    top = folds.max(level)
    heads = level == top
    wanted = [width] if offset is None else [width, mean, offset]
    num_heads, second, head_width, *rest = folds.reduce(
        sums=[heads.astype(level.dtype)],
        maxima=[
            jnp.where(heads, -jnp.inf, level),
            *(jnp.where(heads, x, -jnp.inf) for x in wanted),
        ],
    )
    leader_width = jnp.where(num_heads == 1, head_width, 0)
    base = jnp.where(leader_width > 0, second, top)
    if offset is None:
        return Leader(base, top - base, leader_width)
    return OffsetLeader.of(top, base, leader_width, *rest)


def _search(
    followers: Followers,
    leader: Leader,
    first: Array,
    stopping: Stopping,
    folds: Folds,
) -> _State:
    """Steps from the first price, inside a bracket, until every problem has stopped."""
    tol, resolution = jnp.maximum(stopping.tol, 80 * epsilon(first)), 4 * epsilon(first)

    def step(state: _State) -> _State:
        price = state.price
        curve, inverse = followers.at(price), followers.inverse
        demand = jnp.exp(-curve.surprise)
        slope = demand * curve.slope * inverse
        curvature = slope * (curve.slope - curve.growth) * jnp.minimum(price * inverse, FAR)
        move, left = next_move(leader, price, *folds.reduce([demand, slope, curvature]))
        rising = move > 0
        low, high = jnp.where(rising, price, state.low), jnp.where(rising, state.high, price)
        converged = (left <= tol) | (high - jnp.maximum(low, 0) <= resolution * price)

        # These moves can cycle, and one slow problem stalls its batch. Widths may differ by many
        # orders of magnitude, so the fallback halves the bracket's logarithm.
        trial = jnp.clip(
            price + move, jnp.maximum(low * (1 + resolution), 0), high * (1 - resolution)
        )
        shrinks = (
            (price + move > low)
            & (price + move < high)
            & (jnp.abs(move) < _LEAST_PROGRESS * state.step)
        )
        trusted = shrinks | (low < 0) | (high == jnp.inf)
        middle = jnp.where(low < high / 8, high / 4, (low + high) / 2)
        following = jnp.where(
            converged,
            jnp.clip(price + move, jnp.maximum(low, 0), high),
            jnp.where(trusted, trial, middle),
        )

        active, num_steps = state.step >= 0, state.num_steps + 1
        step = jnp.where(
            num_steps < stopping.max_steps,
            jnp.where(shrinks, jnp.abs(move), jnp.inf),
            _OUT_OF_STEPS,
        )
        return _State(
            price=jnp.where(active, following, price),
            low=low,
            high=high,
            step=jnp.where(active, jnp.where(converged, _CONVERGED, step), state.step),
            num_steps=jnp.where(active, num_steps, state.num_steps),
        )

    far, steps = jnp.full_like(tol, jnp.inf), stopping.max_steps
    start = _State(
        first, -far, far, jnp.where(steps > 0, far, _OUT_OF_STEPS), jnp.zeros_like(steps)
    )
    return loop(
        lambda s: s.step.max(initial=_OUT_OF_STEPS) >= 0, step, start, (followers, stopping)
    )


def _allocate(arms: _Arms, leader: Leader, state: _State, tol: Array) -> Allocation:
    """Turns the last price into a policy that sums to one."""
    level, width, followers = arms.level, arms.width, arms.followers(leader)
    converged, has_leader = state.step == _CONVERGED, leader.width > 0
    converged &= ~jnp.isnan(state.price)
    # Short of the root, and with no leader to take the rest, a price that is too low is safer.
    price = jnp.where(converged | has_leader, state.price, jnp.maximum(state.low, 0))
    own_curve = leader.at(price)
    demand, own = jnp.exp(-followers.at(price).surprise), jnp.exp(-own_curve.surprise)
    is_leader, tied = level > leader.base, (width == 0) & (level == leader.base) & (price == 0)
    others, num_tied = (sum_along(x, x.ndim - 1) for x in (demand, tied.astype(demand.dtype)))

    # Rounding the price can change a sharp leader's demand by any amount, so it takes what its
    # followers leave. But if that is little, and agrees with its demand, that has more digits.
    rest = 1 - others
    agrees = (rest < 0.01) & (jnp.abs(rest - own) <= jnp.maximum(tol / 4, 4 * epsilon(tol)))
    takes_rest = has_leader & (num_tied == 0) & ~agrees
    room = jnp.where(takes_rest, jnp.minimum(others, 1), -jnp.expm1(-own_curve.surprise))
    spare = ratio(jnp.maximum(room - others, 0), num_tied)
    scale = jnp.where((spare > 0) | (others == room), 1, room / others)
    probs = jnp.where(tied, spare, demand * scale)
    probs = jnp.where(is_leader, jnp.where(takes_rest, 1 - room, own), probs)

    # The surprise does not underflow with the demand, and keeps its digits near probability one.
    far = followers.at(price, by_precision(price, 1e18, 1e100))
    log = jnp.log(jnp.where(spare > 0, spare, scale))  # only one of them is ever needed
    surprise = jnp.where(width > 0, far.surprise - jnp.where(spare > 0, 0, log), jnp.inf)
    surprise = jnp.where(tied & (spare > 0), -log, surprise)
    surprise = jnp.where(is_leader, own_curve.surprise, surprise)
    has_rest = (is_leader & takes_rest) | (tied & (num_tied == 1) & (spare > 0.5))
    surprise = jnp.where(has_rest, -jnp.log1p(-jnp.minimum(others, 1 - epsilon(tol))), surprise)
    demand, clipped = jnp.where(is_leader, own, demand), jnp.zeros_like(tied, jnp.int8)
    per_arm = Policy(probs, surprise, tied, clipped), demand, far.tilt
    return Allocation(*per_arm, Pair.of(leader.base).plus(price), converged, state.num_steps)
