"""A layout in which several reductions over the arms share one pass, and store none of their terms.

On a CPU, XLA makes a pass for each reduction and stores whatever they have in common. One reduction
of several arrays avoids that, but is vectorised only along a short axis. So the arms are folded
into a short axis and a long one, and reduced in that order. On a GPU, XLA joins them by itself.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.joint_sums import SHORT
from vbos_jax.numerics.layouts import stored, sum_along

T = TypeVar("T")

_TINY = 16  # in a batch of so few entries, starting a second pass costs more than vectors save
# With this few arms, a CPU sums faster across the batch than along the arms. That is also the
# order in which neighbouring GPU threads read neighbouring memory.
_FEW_ARMS = 32


class Folds(NamedTuple):
    """Two axes for the arms, before the batch's or after. Per-problem arrays have ones there."""

    outer: int  # where the arms' axis is outside a search
    axis: int  # where the short axis is inside it
    num_arms: int
    num_folds: int

    @classmethod
    def of(cls, per_arm: Array, long_pass: bool = False) -> "Folds":
        """The folds for arrays `[..., A]`. The compiler unrolls a `long_pass` only twice."""
        outer, count, size = per_arm.ndim - 1, per_arm.shape[-1], per_arm.size
        tiny = not jax.export.is_symbolic_dim(size) and size <= _TINY
        folds = count if tiny or (count <= SHORT and not long_pass) else 2 if long_pass else 4
        return cls(outer, 0 if count <= _FEW_ARMS else outer, count, folds)

    def per_arm(self, tree: T, filler: float | None = None) -> T:
        """Folds leaves `[..., A, ...]`. Extra arms even out the folds: the filler, or copies."""
        extra, axis = -self.num_arms % self.num_folds, self.axis
        shape = self.num_folds, (self.num_arms + extra) // self.num_folds
        how: Any = {"mode": "edge"} if filler is None else {"constant_values": filler}

        def folded(values: Array) -> Array:
            padding = [(0, extra * (i == self.outer)) for i in range(values.ndim)]
            values = jnp.moveaxis(jnp.pad(values, padding, **how), self.outer, axis)
            return values.reshape(*values.shape[:axis], *shape, *values.shape[axis + 1 :])

        return jax.tree.map(folded, tree)

    def per_problem(self, tree: T) -> T:
        """Gives leaves `[...]` the two unit axes."""
        return jax.tree.map(lambda x: jnp.expand_dims(x, (self.axis, self.axis + 1)), tree)

    def leave(self, tree: T) -> T:
        """Unfolds leaves to `[..., A]`, or those with one entry per problem to `[..., 1]`."""

        def unfolded(values: Array) -> Array:
            values = jax.lax.collapse(values, self.axis, self.axis + 2)
            return jnp.moveaxis(values, self.axis, -1)[..., : self.num_arms]

        return jax.tree.map(unfolded, tree)

    def stored(self, tree: T) -> T:
        """Keeps any transposition into or out of this layout apart from the passes beside it."""
        return tree if self.axis == self.outer else stored(tree)

    def max(self, values: Array) -> Array:
        return values.max((self.axis, self.axis + 1), keepdims=True)

    def reduce(self, sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
        """The sum over the arms of some arrays, and then the maximum of others."""
        axis, split, terms = self.axis, len(sums), [*sums, *maxima]
        operations = [jax.lax.add] * split + [jax.lax.max] * len(maxima)
        starts = [terms[0].dtype.type(x) for x in [0] * split + [-jnp.inf] * len(maxima)]

        def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
            return [f(a, b) for f, a, b in zip(operations, left, right, strict=True)]

        parts = jax.lax.reduce(terms, starts, combine, (axis,))
        if parts[0].shape[axis] <= SHORT:
            return self.per_problem(jax.lax.reduce(parts, starts, combine, (axis,)))
        totals = [sum_along(x, axis) for x in parts[:split]]
        totals += [x.max(axis, keepdims=True) for x in parts[split:]]
        return [jnp.expand_dims(x, axis) for x in totals]
