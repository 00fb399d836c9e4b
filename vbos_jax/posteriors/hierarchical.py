"""Posteriors whose prior and noise are learned from the rewards."""

import functools
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.indices import check_size
from vbos_jax.numerics.inputs import Check, Numbers, between, finite
from vbos_jax.numerics.pytree import widened
from vbos_jax.numerics.sharding import leading_axes, with_automatic_sharding
from vbos_jax.posteriors.arms import Arms
from vbos_jax.posteriors.base import Posterior, valid_arms
from vbos_jax.posteriors.forgetting import check_prior, forgotten
from vbos_jax.posteriors.gaussian import StandardNormal
from vbos_jax.posteriors.observations import checked_observations
from vbos_jax.posteriors.periods import without_baselines
from vbos_jax.posteriors.shrinkage import Moments, fit
from vbos_jax.posteriors.summaries import Summary, summarize

_MOST_COUNT = 1e15
_LEAST_COUNT = 1e-9  # an arm that has been forgotten below this is as good as unseen


class Hierarchical(Posterior):
    """Beliefs that need no prior and no noise: both are learned from all the arms together.

    >>> belief = vbos.Hierarchical.empty(3).update([0, 0, 1, 1, 2, 2], [50, 52, 58, 61, 49, 50])
    >>> print(vbos.policy(belief, horizon=vbos.Horizon(100)).argmax())
    1

    The arms' expected rewards are taken to come from one Gaussian, whose level and width are
    unknown, as is the noise. So an arm with little data is drawn towards the others, and neither
    the rewards' unit nor their level changes a policy. Until two rewards differ, all arms are alike
    and the unit is taken as 1. A masked arm's data still informs the prior, if it is valid. The
    regret guarantee does not cover a learned prior.

    Args:
        counts: how many rewards each arm has given, `[..., A]`. They need not be whole numbers.
        means: of those rewards, `[..., A]`. It may be NaN where the count is 0.
        variances: their mean squared distance from that mean, `[..., A]`, which is p (1 − p) for
            clicks at a rate p. It may be NaN where the count is 0.
    """

    counts: Array
    means: Array
    variances: Array

    def __init__(self, counts: Numbers, means: Numbers, variances: Numbers) -> None:
        self.set_fields(counts=counts, means=means, variances=variances)

    @classmethod
    def empty(cls, shape: int | Sequence[int]) -> Self:
        """Beliefs that have seen nothing, for this number of arms or this shape, `[..., A]`."""
        *batch, arms = (shape or [0]) if isinstance(shape, Sequence) else [shape]
        sizes = [check_size("Each batch axis", size, least=0) for size in batch]
        return cls(jnp.zeros((*sizes, check_size("The number of arms", arms))), 0, 0)

    @classmethod
    def from_periods(cls, counts: Numbers, means: Numbers, variances: Numbers) -> "Hierarchical":
        """Beliefs `[..., A]` from cells `[..., P, A]`, where each period has its own baseline.

        Arms are compared only within periods, so a good day does not flatter the arm that had its
        traffic. The result's means are at the average baseline, and its counts are what those
        comparisons are worth: a period with one arm alone adds none. Groups of arms that never
        meet, not even through other arms, are taken to be equally good on average.

        A batch that went to one arm would teach nothing, so with several periods a `Horizon` that
        has a `batch` spreads it more widely than for other beliefs.
        """
        cells = cls(counts, means, variances)
        if len(cells.shape) < 2 or 0 in cells.shape[-2:]:
            raise ValueError(
                "from_periods needs fields of shape [..., P, A], with at least one period and one "
                f"arm, but got {cells.shape}"
            )
        for check in cells.checks():
            check.raise_if_failed()
        axes = leading_axes(jax.tree.leaves(cells), len(cells.shape) - 2)
        kind = HierarchicalByPeriods if cells.shape[-2] > 1 else cls
        return kind(*with_automatic_sharding(_pooled_periods, axes, cells))

    @property
    def noise_std(self) -> Array:
        """The estimated std of one reward around its arm's expectation, pooled, `[...]`."""
        return self._fitted().noise_std

    def update(self, arm: Numbers, reward: Numbers, *, weight: Numbers = 1.0) -> Self:
        """The beliefs after one reward, or after a log of any length.

        Args:
            arm: integers, `[...]` for one observation per problem or `[..., N]` for several.
                Under a transformation, one that is out of range is skipped.
            reward: shaped like `arm`, in any unit.
            weight: how many observations each one counts as. Zero skips it.
        """
        wide = widened(self)
        log = checked_observations(wide, arm, reward, weight, finite)
        axes = leading_axes([*jax.tree.leaves(wide), *log], len(self.shape) - 1)
        return type(self)(*with_automatic_sharding(_updated, axes, wide, *log))

    def forget(self, keep: Numbers, prior: "Hierarchical | None" = None) -> "Hierarchical":
        """The beliefs if every observation had its weight multiplied by `keep`.

        Args:
            keep: from 0, which forgets everything, to 1, which changes nothing. One number per
                problem, `[...]`, or with all of the posterior's axes one per arm.
            prior: earlier beliefs, whose observations keep their weight.
        """
        prior = Hierarchical(0, 0, 0) if prior is None else prior
        check_prior(prior, Hierarchical)
        return forgotten(self, keep, prior, _blend)

    def draw(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        draws = fit(self._usable()).draw(key, sample_shape)
        return jnp.where(jnp.broadcast_to(valid_arms(self), draws.shape), draws, jnp.nan)

    def checks(self) -> list[Check]:
        means, variances = (
            jnp.where((self.counts == 0) & jnp.isnan(x), 0, x) for x in (self.means, self.variances)
        )
        usable = (variances >= 0) & (variances < jnp.inf)
        return [
            between("counts", self.counts, 0, _MOST_COUNT),
            finite("means", means),
            Check("variances", "be non-negative and finite", variances, usable),
        ]

    def keeping(self, keep: Array) -> Self:
        kept = keep | valid_arms(self)
        return jax.tree.map(lambda leaf: jnp.where(kept, leaf, 0), self)

    def standardized(self) -> Arms:
        moments = self._fitted()
        return Arms(moments.mean, moments.std, StandardNormal())

    def num_pulls(self) -> Array:
        return self._fitted().pulls

    def _fitted(self) -> Moments:
        if not self.shape:
            raise ValueError("Hierarchical needs fields of shape [..., A], with an axis of arms")
        axes = leading_axes(jax.tree.leaves(self), len(self.shape) - 1)
        return with_automatic_sharding(_moments, axes, widened(self))

    def _usable(self) -> Summary:
        """The data, with zeros for the arms that are invalid or have not been seen."""
        seen = valid_arms(self) & (self.counts > _LEAST_COUNT)
        return Summary(*(jnp.where(seen, x, 0) for x in (self.counts, self.means, self.variances)))


class HierarchicalByPeriods(Hierarchical):
    """What `Hierarchical.from_periods` makes of several periods."""

    by_periods: ClassVar[bool] = True
    __init__ = Hierarchical.__init__

    @property
    def family(self) -> str:
        return "Hierarchical"


@jax.jit
def _moments(belief: Hierarchical) -> Moments:
    return fit(belief._usable()).moments()


@jax.jit
def _updated(belief: Hierarchical, arms: Array, rewards: Array, weights: Array) -> Summary:
    """An arm that was invalid stays as it was, so that the next solve still names it."""
    after = belief._usable().joined(summarize(arms, rewards, weights, belief.shape[-1]))
    before = Summary(belief.counts, belief.means, belief.variances)
    return jax.tree.map(functools.partial(jnp.where, valid_arms(belief)), after, before)


@jax.jit
def _pooled_periods(cells: Hierarchical) -> Summary:
    counts, means, variances = without_baselines(*cells._usable())
    return Summary(jnp.where(valid_arms(cells).all(-2), counts, jnp.nan), means, variances)


def _blend(now: Hierarchical, prior: Hierarchical, keep: Array) -> Hierarchical:
    kept, restored = now._usable(), prior._usable()
    kept = kept._replace(counts=kept.counts * keep)
    joined = kept.joined(restored._replace(counts=restored.counts * (1 - keep)))
    return now._replace(**joined._asdict())
