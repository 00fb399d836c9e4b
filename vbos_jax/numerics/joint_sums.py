"""Several sums over one axis, in one pass that stores none of their terms.

On a CPU, XLA makes a pass for each sum and stores whatever they have in common. One reduction of
several arrays avoids that, but is vectorised only when its axis is short.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

SHORT = 8  # the longest axis that the CPU's compiler unrolls


def folded(values: Array) -> Array:
    """`[..., A]` as `[..., short, long]`, padded with zeros."""
    size = values.shape[-1]
    folds = -(-size // -(-size // SHORT))  # the least that needs no longer rows
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -size % folds)])
    return padded.reshape(*values.shape[:-1], folds, padded.shape[-1] // folds)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def joint_sums(terms: tuple[Array, ...], axis: int) -> tuple[Array, ...]:
    """The sum of each array over a short axis. The arrays have one shape and one type."""
    zeros = [terms[0].dtype.type(0)] * len(terms)

    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return list(map(jnp.add, left, right))

    return tuple(jax.lax.reduce(list(terms), zeros, add, (axis % terms[0].ndim,)))


@joint_sums.defjvp
def _joint_sums_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    return joint_sums(primals[0], axis), tuple(tangent.sum(axis) for tangent in tangents[0])
