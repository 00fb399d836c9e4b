"""Gaussian demand in closed form, with the price measured from the base of `gaussian_search`.

A leader's arrays have one entry per problem, and the followers' are folded.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import by_precision, ratio
from vbos_jax.numerics.pytree import Pytree
from vbos_jax.posteriors.cumulants import smallest_tilt

FAR = 1e4  # an arm this many widths below the price demands nothing, whatever its offset


class Curve(NamedTuple):
    """An arm's demand, exp(−surprise), with derivatives in the price measured in its widths."""

    tilt: Array
    surprise: Array
    slope: Array  # of the surprise
    growth: Array  # of the slope's logarithm


def curve_at(z: Array, can_lead: bool = False) -> Curve:
    """At a price `z` widths above the mean, where tilt − 1/tilt = z."""
    root = jnp.sqrt(z * z + 4)
    tilt = jnp.where(z < 0, 2 / (root - z), (z + root) / 2) if can_lead else (z + root) / 2
    inverse = 1 / root
    return Curve(tilt, tilt * tilt / 2, tilt * tilt * inverse, (2 - z * inverse) * inverse)


def _leading(above_mean: Array, width: Array) -> Curve:
    """The curve of an arm that may be above the price. A width of zero demands nothing."""
    inverse = ratio(1, width)
    z = jnp.clip(above_mean * inverse, by_precision(width, -1e15, -1e100), FAR)
    return curve_at(jnp.where(inverse > 0, z, FAR), can_lead=True)


def price_at(rate: Array) -> Array:
    """How many widths above its mean the price is, where an arm's rate is this."""
    return (2 * rate - 1) / jnp.sqrt(2 * rate)


def steepened(width: Array, offset: Array | None) -> Array:
    """The width of an arm with no offset whose demand falls as fast at its level."""
    if offset is None:
        return width
    return width * (1 + offset) * jax.lax.rsqrt(1 + 2 * offset) ** 3


class Followers(NamedTuple):
    """The uncertain arms whose levels are at or below the base."""

    depth: Array  # how far each mean is below the base
    inverse: Array  # of the width
    offset: Array | None

    def at(self, price: Array, limit: float = FAR) -> Curve:
        curve = curve_at(jnp.minimum((self.depth + price) * self.inverse, limit))
        if self.offset is None:
            return curve
        return curve._replace(surprise=curve.surprise - self.offset)


class Leader(Pytree):
    """The arm whose level is above the base, if there is one."""

    base: Array
    lead: Array  # how far its level is above the base
    width: Array  # zero if there is no leader

    @property
    def scale(self) -> Array:
        """The distance over which its demand falls off above its level."""
        return self.width

    @property
    def clearance(self) -> Array | float:
        """How far the base is above every follower's level."""
        return 0.0

    def at(self, price: Array) -> Curve:
        """Its demand. An absent leader demands nothing."""
        return _leading(price - self.lead, self.width)

    def move_for(self, price: Array, surprise: Array) -> tuple[Array, Array]:
        """How far the price is from giving it this surprise, and its tilt there."""
        tilt = jnp.sqrt(2 * surprise)
        return (self.lead - price) + self.width * (tilt - 1 / tilt), tilt


class OffsetLeader(Leader):
    """A leader with an offset, whose demand reaches 1 at a finite price. No base is below that.

    Its surprise is a small difference between its rate and its offset. So it is measured from the
    base, by (u − u₀)(1 + 1/(u u₀)) = z − z₀, in which nothing cancels.
    """

    offset: Array
    depth: Array  # how far its mean is below the base
    raised_by: Array
    base_tilt: Array
    base_surprise: Array

    @classmethod
    def of(cls, level: Array, base: Array, width: Array, mean: Array, offset: Array) -> Self:
        """Raises the base, if need be, to the price at which the leader demands everything."""
        offset = jnp.maximum(offset, smallest_tilt(offset) ** 2)
        full = mean + width * price_at(offset)
        raised = (width > 0) & (full >= base)
        base, raised_by = jnp.where(raised, full, base), jnp.where(raised, full - base, 0)
        tilt = jnp.where(raised, jnp.sqrt(2 * offset), _leading(base - mean, width).tilt)
        surprise = jnp.where(raised, 0, jnp.maximum(tilt * tilt / 2 - offset, 0))
        return cls(base, level - base, width, offset, base - mean, raised_by, tilt, surprise)

    @property
    def scale(self) -> Array:
        return steepened(self.width, self.offset)

    @property
    def clearance(self) -> Array | float:
        return self.raised_by

    def at(self, price: Array) -> Curve:
        curve = _leading(price + self.depth, self.width)
        product = curve.tilt * self.base_tilt
        rise = jnp.minimum(ratio(price, self.width) * (product / (product + 1)), FAR)
        surprise = self.base_surprise + rise * (curve.tilt + self.base_tilt) / 2
        return curve._replace(surprise=jnp.where(self.width > 0, surprise, curve.surprise))

    def move_for(self, price: Array, surprise: Array) -> tuple[Array, Array]:
        tilt = jnp.sqrt(2 * (surprise + self.offset))
        rise = 2 * (surprise - self.base_surprise) / (tilt + self.base_tilt)
        return self.width * (rise + rise / (tilt * self.base_tilt)) - price, tilt
