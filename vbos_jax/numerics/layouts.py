"""Two ways round the choices that XLA makes for a CPU. On any other device they do nothing."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

# A CPU's matrix product sums faster than its reduction, but longer sums would lose digits in it.
_LONGEST_DOT = 512


def sum_along(values: Array, axis: int) -> Array:
    """The sum over one axis, which stays with a length of one."""
    count = values.shape[axis]
    if count > _LONGEST_DOT:
        return values.sum(axis, keepdims=True)

    def by_product(values: Array) -> Array:
        ones = jnp.ones(count, values.dtype)
        total = jnp.tensordot(values, ones, (axis, 0), precision=jax.lax.Precision.HIGHEST)
        return jnp.expand_dims(total, axis)

    return jax.lax.platform_dependent(
        values, cpu=by_product, default=lambda x: x.sum(axis, keepdims=True)
    )


def stored(tree: T) -> T:
    """The same arrays, written to memory so that no later pass works them out again.

    XLA fuses a transposition into every pass beside it, and then vectorises none of them. It
    ignores `optimization_barrier` in that, but not a branch that it cannot tell is always taken.
    """

    def through_branch(tree: T) -> T:
        some = jax.tree.leaves(tree)[0][:1, :1]
        always = (jnp.isnan(some) | (some >= -jnp.inf)).all()
        return jax.lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return jax.lax.platform_dependent(tree, cpu=through_branch, default=lambda x: x)
