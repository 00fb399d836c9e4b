"""What the two linear models share: Gaussian beliefs about weights, and checks on their input."""

from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.indices import as_indices, in_range
from vbos_jax.numerics.inputs import (
    Check,
    Numbers,
    as_array,
    as_floats,
    finite,
    non_negative,
    paired_shape,
)
from vbos_jax.numerics.precise import sqrt_or
from vbos_jax.numerics.pytree import Pytree, widened
from vbos_jax.numerics.sharding import leading_axes, with_automatic_sharding
from vbos_jax.posteriors.base import check_sample_shape, fitted
from vbos_jax.posteriors.forgetting import check_prior, usable_keep
from vbos_jax.posteriors.gaussian import Gaussian
from vbos_jax.posteriors.learned_noise import Learned, State, absorbed, discounted
from vbos_jax.posteriors.observations import usable_weights
from vbos_jax.posteriors.regression import Log, Weights, absorb, discount

if TYPE_CHECKING:
    from vbos_jax.objective.horizon import Horizon

Model = TypeVar("Model", bound="LinearBeliefs")

# What one context teaches serves about this many in every D later rounds, as contexts differ.
# `python -m benchmarks fitting contextual` refits it.
RETURNS = 1.0


class LinearBeliefs(Pytree):
    """One vector of weights for each arm or, with no arm axis, one for all.

    A model that learns its noise is a subclass with one more field, `learned`, so that the others
    keep the fields under which they have been stored.
    """

    mean: Array
    scale: Array
    noise_std: Array
    _arm_ndim: ClassVar[int]
    _learner: ClassVar[type]  # that subclass

    def __new__(cls, *_: Any, noise_std: Any = 1.0, **__: Any) -> Self:
        return object.__new__(vars(cls).get("_learner", cls) if noise_std is None else cls)

    @property
    def level(self) -> Array:
        """What a model that learns its noise adds to every prediction. Otherwise 0."""
        learned = self._learned
        return jnp.zeros((), self.mean.dtype) if learned is None else learned.level

    def horizon(self, rounds: Numbers, *, batch: Numbers = 1) -> "Horizon":
        """The `Horizon` to solve this model's predictions with.

        It holds the model's noise, and fewer rounds than are left, since what one context teaches
        serves only the contexts that resemble it.

        Args:
            rounds: how many decisions remain, this one included.
            batch: how many decisions will be made before the next update.
        """
        from vbos_jax.objective.horizon import Horizon, PerArmHorizon  # the layer above

        model = self._single()
        given = as_floats("", rounds=rounds, batch=batch).values()
        share = min(RETURNS / model.mean.shape[-1], 1)
        rounds, batch = (jnp.where(x > 1, 1 + (x - 1) * share, x) for x in given)
        kind: type[Horizon] = PerArmHorizon if self._arm_ndim else Horizon
        return kind(rounds, noise_std=model.noise_std, batch=batch)

    @property
    def _learned(self) -> Learned | None:
        return vars(self).get("learned")

    def _set_prior(
        self, shape: tuple[int, ...], prior_mean: Numbers, prior_std: Numbers, noise_std: Any
    ) -> None:
        """The work of a constructor, for weights of this shape."""
        learns = isinstance(self, self._learner)
        if learns != (noise_std is None):
            raise TypeError(f"A {type(self).__name__} cannot take noise_std={noise_std}")
        mean, std, noise = as_floats(
            "", prior_mean=prior_mean, prior_std=prior_std, noise_std=1.0 if learns else noise_std
        ).values()
        finite("prior_mean", mean).raise_if_failed()
        non_negative("prior_std", std).raise_if_failed()
        usable = (noise > 0) & jnp.isfinite(noise)
        Check("noise_std", "be positive and finite", noise, usable).raise_if_failed()
        identity = jnp.expand_dims(jnp.eye(shape[-1], dtype=std.dtype), range(self._arm_ndim))
        self._set(
            mean=fitted("prior_mean", mean, shape),
            scale=fitted("prior_std", std, shape)[..., None] * identity,
            noise_std=fitted("noise_std", noise, shape[:-1]),
        )
        if learns:
            self._set(learned=Learned.of_prior(self._weights().mean))

    def _weights(self) -> Weights:
        """With an axis of arms, even if there is one vector for all."""
        size = self.mean.shape[-1]
        return Weights(self.mean.reshape(-1, size), self.scale.reshape(-1, size, size))

    def _with(self, weights: Weights, learned: Learned | None = None) -> Self:
        mean, scale = weights.mean.reshape(self.mean.shape), weights.scale.reshape(self.scale.shape)
        model = self._replace(mean=mean, scale=scale)
        if learned is None:
            return model
        noise_std = jnp.broadcast_to(learned.noise_std, self.noise_std.shape)
        return model._replace(noise_std=noise_std, learned=learned)

    def _predict(self, x: Array) -> Gaussian:
        """For checked features, `[..., D]`. It is `[..., A]`, or `[...]` with no arm axis."""
        arm = "a" * self._arm_ndim

        def times(weights: Array) -> Array:
            weights = weights.reshape(self.mean.shape)
            return jnp.einsum(f"...d,{arm}d->...{arm}", x, weights, precision="highest")

        spread = jnp.einsum(f"...d,{arm}de->...{arm}e", x, self.scale, precision="highest")
        mean, variance = times(self.mean), (spread * spread).sum(-1)
        if (learned := self._learned) is None:
            return Gaussian(mean, sqrt_or(variance, 0))
        variance += (1 - times(learned.slopes)) ** 2 * learned.level_doubt
        return Gaussian(learned.level + mean, learned.noise_std * sqrt_or(variance, 0))

    def _single(self) -> Self:
        """The model in float32 at least, if it is not a batch."""
        if self.mean.ndim != self._arm_ndim + 1:
            raise ValueError(
                f"This is a batch of models, with means {self.mean.shape}: call it under jax.vmap"
            )
        return widened(self)

    def _features(self, features: Numbers) -> Array:
        x = as_array("features", features).astype(self._single().mean.dtype)
        if x.shape[-1:] != self.mean.shape[-1:]:
            raise ValueError(
                f"features must have shape [..., {self.mean.shape[-1]}], but has {x.shape}"
            )
        return x

    def _update(self, features: Numbers, arm: Numbers, reward: Numbers, weight: Numbers) -> Self:
        x, arms = self._features(features), as_indices("arm", arm)
        rewards = as_array("reward", reward).astype(x.dtype)
        weights = as_array("weight", weight).astype(x.dtype)
        shapes = {"rows of features": x.shape[:-1]}
        shapes |= {"arm": arms.shape} if self._arm_ndim else {}
        shapes |= {"reward": rewards.shape, "weight": weights.shape}
        shape = paired_shape("The observations", shapes)
        arms, rewards, weights = (jnp.broadcast_to(v, shape) for v in (arms, rewards, weights))
        x = jnp.broadcast_to(x, (*shape, x.shape[-1]))

        values = finite("features", x), finite("reward", rewards)
        weights = usable_weights(weights, in_range("arm", arms, self.noise_std.size), *values)
        counted = weights != 0
        factors = jnp.where(counted, jnp.sqrt(jnp.where(counted, weights, 1)), 0)
        x, rewards = jnp.where(counted[..., None], x, 0), jnp.where(counted, rewards, 0)
        return with_automatic_sharding(
            _updated, (), widened(self), x, jnp.where(counted, arms, 0), rewards, factors
        )

    def _sample(self, key: Array, sample_shape: tuple[int, ...]) -> Array:
        lead = check_sample_shape(sample_shape)

        def draw(model: Self, key: Array) -> Array:
            noise = jax.random.normal(key, lead + model.mean.shape, model.mean.dtype)
            product = "ade,...ae->...ad" if self._arm_ndim else "de,...e->...d"
            spread = jnp.einsum(product, model.scale, noise, precision="highest")
            if (learned := model._learned) is not None:
                once = lead + (1,) * model.mean.ndim
                level = jax.random.normal(jax.random.fold_in(key, 1), once, spread.dtype)
                slopes = learned.slopes.reshape((1,) * len(lead) + model.mean.shape)
                spread -= level * sqrt_or(learned.level_doubt, 0) * slopes
                spread *= learned.noise_std
            return jnp.broadcast_to(model.mean, spread.shape) + spread

        return with_automatic_sharding(draw, (), self._single(), key)

    def _forget(self, keep: Numbers, prior: Self, kind: type) -> Self:
        """Under a transformation, a bad `keep` or prior makes that arm's weights NaN."""
        check_prior(prior, kind)
        if (self._learned is None) != (prior._learned is None):
            raise TypeError("The model and its prior must both have noise_std=None, or neither")
        model = self._single()
        shape, dtype = model.mean.shape, model.mean.dtype
        if prior.mean.shape != shape:
            raise ValueError(f"prior must have weights of shape {shape}, not {prior.mean.shape}")
        first = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), prior)
        share = fitted("keep", usable_keep(keep, dtype), shape[:-1])
        widest = jnp.abs(first.scale).max(-1)
        possible = (widest != 0) | (model.scale == 0).all(-1) | jnp.isnan(model.mean)
        for check in (
            finite("prior.mean", first.mean),
            finite("prior.scale", widest),
            Check("prior", "have a std above 0, as the model's weight has", first.scale, possible),
        ):
            check.raise_if_failed()
            share = jnp.where(check.passed.all(-1), share, jnp.nan)
        axes = leading_axes([model.mean], self._arm_ndim if self._learned is None else 0)
        return with_automatic_sharding(_forgotten, axes, model, first, share)


@jax.jit
def _updated(model: Model, x: Array, arms: Array, rewards: Array, factors: Array) -> Model:
    """Takes checked observations, `[...]`, and the square roots of their weights."""
    x = x.reshape(-1, x.shape[-1])
    arms, rewards, factors = arms.ravel(), rewards.ravel(), factors.ravel()
    if model._learned is not None:
        state = State(model._weights(), model._learned)
        return model._with(*absorbed(state, x, arms, rewards, factors))
    factors /= model.noise_std.reshape(-1)[arms]
    log = Log(x * factors[:, None], rewards * factors, arms)
    return model._with(absorb(model._weights(), log)[0])


@jax.jit
def _forgotten(model: Model, prior: Model, keep: Array) -> Model:
    now, first, keep = model._weights(), prior._weights(), keep.reshape(-1)
    if model._learned is None or prior._learned is None:
        return model._with(jax.vmap(discount)(now, first, keep)[0])
    return model._with(*discounted(State(now, model._learned), State(first, prior._learned), keep))
