"""What the solvers need of a distribution: its standardised form under exponential tilting.

An arm's reward is X = mean + std · Z. Tilting Z by u reweights its density by exp(uZ). With Ψ the
cumulant generating function of Z, everything VBOS asks follows from Ψ′(u), Ψ″(u) and the rate
uΨ′(u) − Ψ(u). Working with Z keeps rewards of any scale, and a std of zero, out of the numerics.
"""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import by_precision, epsilon
from vbos_jax.numerics.pytree import Pytree

_UNDERFLOWING_TILT = 1e17  # in float32


class Tilted(NamedTuple):
    """Z under a tilt u. Each field is shaped like u."""

    shift: Array  # Ψ′(u), the tilted mean
    variance: Array  # Ψ″(u)
    rate: Array  # uΨ′(u) − Ψ(u), the divergence from the untilted distribution
    headroom: Array | None = None  # sup Z − Ψ′(u), where Z is bounded

    def spread(self, tilt: Array) -> Array:
        """uΨ″(u), even where Ψ″ underflows.

        Tilts get that large only under a top that has no atom. The headroom falls as 1/u there,
        and so equals u times its own rate of fall.
        """
        if self.headroom is None or tilt.dtype != jnp.float32:
            return tilt * self.variance
        return jnp.where(tilt > _UNDERFLOWING_TILT, self.headroom, tilt * self.variance)


class RelativePrice(NamedTuple):
    """A price as each arm sees it, in reward units. Each field has one entry per arm."""

    excess: Array  # the price less the arm's mean
    width: Array  # the exploration weight times the std; positive
    below_top: Array | None = None  # how far the price is under the most that the arm can offer
    entropy: Array | None = None  # the strength of an entropy bonus
    slope: Array | None = None  # κ, in an arm's marginal value width · (Ψ′(u) − κ/u); else 1


class Cumulants(Pytree, abc.ABC):
    """The cumulant generating function Ψ of each arm's standardised reward Z.

    A family defines `tilted`, and the other methods have defaults. Solvers slice and transpose
    the fields along with the means, so every field starts with the axes of the means.

    Attributes:
        is_gaussian: whether Ψ(u) = u²/2, for which the solvers have closed forms.
        has_atoms: whether the top value can have a probability of its own.
    """

    is_gaussian: ClassVar[bool] = False
    has_atoms: ClassVar[bool] = False

    @abc.abstractmethod
    def tilted(self, tilt: Array) -> Tilted:
        """Z under one tilt per arm, shaped like the means.

        A tilt may be anything from 0 up to `largest_tilt`, below any `pole`. The result has to be
        finite and differentiable there, in the tilt and the fields, and the rate has to keep its
        relative accuracy as it falls to u²/2 near 0.
        """

    def pole(self) -> Array | None:
        """The tilt at which Ψ becomes infinite, shaped like the means, if there is one."""
        return None

    def largest_tilt(self, like: Array) -> Array | float:
        """Where searches give up. Holding a tilt here only smooths an arm's demand slightly."""
        return by_precision(like, 1e14, 1e60)

    def largest_rate(self) -> Array | None:
        """Roughly the rate at `largest_tilt`, if it is still rising there and can be small."""
        return None

    def guess_tilt(self, price: RelativePrice, gaussian: Array) -> Array:
        """A cheap estimate of the tilt at a price, given the tilt that a Gaussian would have."""
        return gaussian

    def approximation(self) -> "Cumulants | None":
        """A much cheaper Ψ that is close to this one, from which to start a search, if any."""
        return None


def smallest_tilt(like: Array) -> float:
    """The tilt of an arm played for certain. Its inverse cube, in second derivatives, is finite."""
    return by_precision(like, 1e-12, 1e-60)


def near_zero_tilt(tilt: Array, tilted: Tilted) -> Tilted:
    """Uses the Gaussian limit where a tilt is so small that sums over points lose its effect."""
    small = tilt < epsilon(tilt) ** (2 / 3)
    return tilted._replace(
        shift=jnp.where(small, tilt, tilted.shift),
        rate=jnp.where(small, tilt * tilt / 2, tilted.rate),
    )
