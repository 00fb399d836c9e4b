"""Inverting the rate: the tilt at which an arm's rate equals a given surprise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import by_precision, epsilon, ratio, tiny
from vbos_jax.numerics.roots import find_root
from vbos_jax.posteriors.cumulants import Cumulants, Tilted, smallest_tilt


def tilt_for(
    cumulants: Cumulants, surprise: Array, guess: Array | None = None, barrier: Array | None = None
) -> Array:
    """The tilt u with rate(u) + barrier · u = surprise, differentiable to any order.

    All arrays have one entry per arm. A positive barrier keeps the tilt finite and smooth where a
    top atom caps the rate. A Gaussian's rate has no cap, so there it is ignored.
    """
    if cumulants.is_gaussian:
        least = smallest_tilt(surprise) ** 2
        return jnp.sqrt(jnp.where(2 * surprise > least, 2 * surprise, least))
    guess = jnp.sqrt(2 * surprise) if guess is None else guess
    barrier = jnp.zeros_like(surprise) if barrier is None else barrier
    return _tilt_for(cumulants, surprise, jax.lax.stop_gradient(guess), barrier)


class TiltScale(NamedTuple):
    """A coordinate for searches: log u for small tilts, and stretched out before a pole."""

    pole: Array | None
    largest: Array | float

    @classmethod
    def of(cls, cumulants: Cumulants, like: Array) -> "TiltScale":
        return cls(cumulants.pole(), cumulants.largest_tilt(like))

    def tilt_at(self, position: Array) -> tuple[Array, Array | float]:
        """The tilt, and the derivative of its logarithm in the position."""
        if self.pole is None:
            return jnp.exp(position), 1.0
        inverse = jnp.exp(-position)
        tilt = 1 / (inverse + 1 / self.pole)
        return tilt, inverse * tilt

    def position_of(self, tilt: Array) -> Array:
        """The inverse of `tilt_at`."""
        if self.pole is None:
            return jnp.log(tilt)
        near = tilt < self.pole
        return jnp.log(tilt) - jnp.log1p(-jnp.where(near, tilt / self.pole, 0))

    def ends(self, like: Array) -> tuple[Array, Array]:
        """The lowest and the highest position that a search may try."""
        largest = jnp.full_like(like, self.largest)
        if self.pole is not None:
            largest = jnp.minimum(largest, self.pole / (16 * epsilon(like)))
        return jnp.log(jnp.full_like(like, smallest_tilt(like))), jnp.log(largest)


def search_tol(like: Array) -> float:
    """Searches end with one more Newton step, which squares this error."""
    return by_precision(like, 1e-3, 1e-7)


def tilted_for(cumulants: Cumulants, surprise: Array, guess: Array) -> tuple[Array, Tilted]:
    """`tilt_for` and `tilted` there, with no derivative and one evaluation fewer."""
    if cumulants.is_gaussian:
        tilt = tilt_for(cumulants, surprise)
        return tilt, cumulants.tilted(tilt)
    return _search(cumulants, surprise, guess, jnp.zeros_like(surprise))


@jax.custom_jvp
def _tilt_for(cumulants: Cumulants, surprise: Array, guess: Array, barrier: Array) -> Array:
    return _search(cumulants, surprise, guess, barrier)[0]


def _search(
    cumulants: Cumulants, surprise: Array, guess: Array, barrier: Array
) -> tuple[Array, Tilted]:
    scale = TiltScale.of(cumulants, surprise)
    target = jnp.maximum(surprise, smallest_tilt(surprise) ** 2 / 2)

    def mismatch(position: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        tilt, speed = scale.tilt_at(position)
        tilted = cumulants.tilted(tilt)
        reached = jnp.maximum(tilted.rate + barrier * tilt, tiny(tilt))
        value = jnp.log(reached / target)
        slope = speed * tilt * (tilted.spread(tilt) + barrier) / reached
        # Where the rate has flattened out on the target, every larger tilt is as good.
        value = jnp.where(jnp.abs(value) < 4 * epsilon(tilt), 0, value)
        return value, slope, (ratio(-value, slope), *tilted[:3])

    tol = search_tol(surprise)
    start = scale.position_of(guess)
    root = find_root(
        mismatch, start, *scale.ends(target), tol=tol, data=(cumulants, target, barrier)
    )
    step, shift, variance, rate = root.details
    tried = scale.tilt_at(root.point)[0]
    tilt = scale.tilt_at(root.point + jnp.where(jnp.abs(step) <= tol, step, 0))[0]
    # Both to first order, so that their errors cancel in the objective.
    rise = variance * (tilt - tried)
    return tilt, Tilted(shift + rise, variance, rate + tilt * rise)


@_tilt_for.defjvp
def _tilt_for_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (cumulants, surprise, _, barrier), (d_cumulants, d_surprise, _, d_barrier) = primals, tangents
    tilt = _tilt_for(*primals)
    tilted, d_tilted = jax.jvp(lambda s: s.tilted(tilt), (cumulants,), (d_cumulants,))
    change = d_surprise - d_tilted.rate - tilt * d_barrier
    return tilt, change * tilt_per_surprise(tilt, tilted, surprise, barrier)


def tilt_per_surprise(
    tilt: Array, tilted: Tilted, surprise: Array, barrier: Array | float = 0.0
) -> Array:
    """The derivative of `tilt_for` in the surprise; zero where the tilt is at a limit."""
    slope = tilted.spread(tilt) + barrier
    moves = (tilt * slope > epsilon(tilt) * surprise) & (tilt > 2 * smallest_tilt(tilt))
    moves &= ~is_held(tilted.rate + barrier * tilt, surprise)
    return ratio(1, jnp.where(moves, slope, 0))


def is_held(rate: Array, surprise: Array) -> Array:
    """Whether a tilt stopped at its limit, with its rate short of the surprise asked for."""
    return rate < surprise * (1 - by_precision(rate, 1e-2, 1e-5))
