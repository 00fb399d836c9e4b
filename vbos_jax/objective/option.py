"""The interface of regularisers and constraints."""

import abc
from typing import Self

import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.inputs import Check
from vbos_jax.numerics.pytree import Pytree
from vbos_jax.objective.problem import Problem
from vbos_jax.posteriors.base import Posterior


class Option(Pytree, abc.ABC):
    """Something that reshapes a problem. Subclass `Regularizer` or `Constraint`.

    `batch_shape` and `fitted` see the option as the user passed it. The other methods see one
    problem's share of it, with no batch axes and in the posterior's floating type.
    """

    @abc.abstractmethod
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes, which all fields share."""

    def fitted(self, num_arms: int) -> Self:
        """Broadcasts per-arm fields with `fit_arms`, which raises if a shape cannot be right."""
        return self

    @abc.abstractmethod
    def checks(self, mask: Array) -> list[Check]:
        """What its values must satisfy, given the arms that the user allows, `[A]`."""

    def beside(self, posterior: Posterior) -> Self:
        """Takes what it needs from the problem's posterior, before `apply`."""
        return self

    @abc.abstractmethod
    def apply(self, problem: Problem, mask: Array) -> Problem:
        """The problem with this option in it, for valid values."""


class Regularizer(Option):
    """An option for `regularizer=`. It sets the problem's `divergence` or its `penalty`."""


class Constraint(Option):
    """An option for `constraints=`. It narrows the problem's `box`, `rows` or `mixing`."""


def fit_arms(name: str, array: Array, size: int, axis: str = "arms") -> Array:
    """Broadcasts the last axis to the arms, or to another of the posterior's axes."""
    if array.shape[-1:] not in ((), (1,), (size,)):
        raise ValueError(f"{name} has shape {array.shape}, but the posterior has {size} {axis}")
    return jnp.broadcast_to(array, (*array.shape[:-1], size))
