"""Restrictions on the policy."""

import json
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.inputs import (
    Check,
    Numbers,
    as_floats,
    broadcast_floats,
    common_shape,
    finite,
    pad_axes,
    weight_checks,
)
from vbos_jax.numerics.precise import normalized
from vbos_jax.numerics.pytree import static
from vbos_jax.objective.option import Constraint, fit_arms
from vbos_jax.objective.problem import Box, Mixing, Problem, Rows


class Bounds(Constraint):
    """A floor and a cap on each unmasked arm's probability.

    Args:
        lower: one number, or `[..., A]`.
        upper: one number, or `[..., A]`.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Numbers = 0.0, upper: Numbers = 1.0) -> None:
        self._set(**broadcast_floats("Bounds", lower=lower, upper=upper))

    def batch_shape(self) -> tuple[int, ...]:
        return self.lower.shape[:-1]

    def fitted(self, num_arms: int) -> Self:
        return jax.tree.map(lambda limit: fit_arms("Bounds", limit, num_arms), self)

    def checks(self, mask: Array) -> list[Check]:
        return [check.unless(~mask) for check in limit_checks("Bounds", self.lower, self.upper)]

    def apply(self, problem: Problem, mask: Array) -> Problem:
        lower, upper = problem.box or (0, 1)
        lower = jnp.where(mask & (self.lower >= lower), self.lower, lower)
        upper = jnp.where(mask & (self.upper <= upper), self.upper, upper)
        return problem._replace(box=Box(lower, upper), playable=problem.playable & (upper > 0))


class Linear(Constraint):
    """Limits on expectations under the policy: lower ≤ matrix @ probs ≤ upper.

    Args:
        matrix: `[..., K, A]`, one row per constraint. A masked arm's column is ignored. For
            `solve_mdp` it is `[..., K, L, S, A]`, and limits expected totals over an episode. For
            `solve_discounted` it is `[..., K, S, A]`, and limits discounted totals.
        lower: one number, or `[..., K]`.
        upper: one number, or `[..., K]`. It may equal `lower`.
    """

    matrix: Array
    lower: Array
    upper: Array
    # The shapes of the matrix and of the limits as given, if they suit several kinds of problem.
    _given: str | None = static(default=None, repr=False)

    def __init__(
        self, matrix: Numbers, *, lower: Numbers = -math.inf, upper: Numbers = math.inf
    ) -> None:
        matrix, lower, upper = as_floats(
            "Linear.", matrix=matrix, lower=lower, upper=upper
        ).values()
        if matrix.ndim < 2:
            raise ValueError(
                f"Linear.matrix must have shape [..., K, A], but has {matrix.shape}. "
                "For one constraint, pass matrix[None]."
            )
        limits = {"lower": lower.shape, "upper": upper.shape}
        # How many axes a row has: one in a bandit, three in an episodic MDP, two if discounted.
        core, *others = [
            axes
            for axes in (1, 3, 2)
            if matrix.ndim > axes and _broadcasts(matrix.shape[:-axes], *limits.values())
        ] or [1]
        shape = common_shape("The rows of Linear", {"matrix rows": matrix.shape[:-core], **limits})
        given = jnp.broadcast_shapes(*limits.values())
        single_rows = others == [2] and core == 1 and (matrix.shape[-2], *given[-1:]) == (1, 1)
        ambiguous = others and not single_rows and any(size != 1 for size in given)
        self._set(
            matrix=jnp.broadcast_to(matrix, shape + matrix.shape[-core:]),
            lower=jnp.broadcast_to(lower, shape),
            upper=jnp.broadcast_to(upper, shape),
            _given=json.dumps([matrix.shape, given]) if ambiguous else None,
        )

    def over_episodes(self, axes: int = 3) -> Rows:
        """The matrix as `[..., K, L, S, A]`, with limits that broadcast to its `[..., K, L, S]`.

        With two axes to a row there is no L.
        """
        matrix, limits = self.matrix, [self.lower, self.upper]
        form, stored = "L, S, A"[-3 * axes + 2 :], matrix.ndim - self.lower.ndim
        if matrix.ndim <= axes:
            raise ValueError(
                f"Linear.matrix must have shape [..., K, {form}], but has {matrix.shape}. "
                "For one constraint, pass matrix[None]."
            )
        if stored != axes and self._given:
            matrix_shape, limits_shape = json.loads(self._given)
            if stored == len(limits_shape) == 1:  # it met only the states: the rest is a batch
                matrix, rows = matrix[..., : matrix_shape[-2], :], slice(limits_shape[0])
                limits = [limit[(..., *(0,) * (axes - 1), rows)] for limit in limits]
            elif matrix.ndim != max(len(matrix_shape), len(limits_shape) + stored):
                raise ValueError(
                    f"A Linear with limits {limits_shape} and a matrix {matrix_shape} cannot be "
                    "mapped over. Map over those arrays, and build the Linear inside."
                )
            else:
                matrix = _before_broadcast(matrix, matrix_shape)
                limits = [_before_broadcast(limit, limits_shape) for limit in limits]
        elif stored == 1:
            return Rows(matrix, *limits)
        if not _broadcasts(matrix.shape[:-axes], limits[0].shape):
            raise ValueError(
                f"The rows of Linear do not broadcast: matrix rows {matrix.shape[:-axes]}, "
                f"limits {limits[0].shape}"
            )
        return Rows(matrix, *(pad_axes(limit, limit.ndim + axes - 1) for limit in limits))

    def batch_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:-2]

    def fitted(self, num_arms: int) -> Self:
        if self.lower.ndim != self.matrix.ndim - 1:
            raise ValueError(
                f"The rows of Linear do not broadcast: matrix rows {self.matrix.shape[:-1]}, "
                f"limits {self.lower.shape}"
            )
        return self._replace(matrix=fit_arms("Linear.matrix", self.matrix, num_arms))

    def checks(self, mask: Array) -> list[Check]:
        return [
            finite("Linear.matrix", self.matrix).unless(~mask[None]),
            *limit_checks("Linear", self.lower, self.upper),
        ]

    def apply(self, problem: Problem, mask: Array) -> Problem:
        rows = Rows(jnp.where(mask[None], self.matrix, 0), self.lower, self.upper)
        if problem.rows is not None:
            rows = Rows(*map(jnp.concatenate, zip(problem.rows, rows, strict=True)))
        return problem._replace(rows=rows)


class Basis(Constraint):
    """Makes the policy a mixture of given ones. Those that would play a masked arm get no weight.

    Args:
        policies: `[..., K, A]`, non-negative. Each row is normalised for you. For `solve_mdp`
            they are `[..., K, L, S, A]`, and it is their occupancies that are mixed. For
            `solve_discounted` they are `[..., K, S, A]`.
    """

    policies: Array

    def __init__(self, policies: Numbers) -> None:
        self._set(**as_floats("Basis.", policies=policies))
        if self.policies.ndim < 2 or self.policies.shape[-2] == 0:
            raise ValueError(
                f"Basis.policies must have shape [..., K, A], but has {self.policies.shape}"
            )

    def batch_shape(self) -> tuple[int, ...]:
        return self.policies.shape[:-2]

    def fitted(self, num_arms: int) -> Self:
        return self._replace(policies=fit_arms("Basis.policies", self.policies, num_arms))

    def checks(self, mask: Array) -> list[Check]:
        return weight_checks("Basis.policies", self.policies)

    def apply(self, problem: Problem, mask: Array) -> Problem:
        if problem.mixing is not None:
            raise ValueError("constraints may hold only one Basis")
        usable = jnp.ones(self.policies.shape[0], bool)
        return problem._replace(mixing=Mixing(normalized(self.policies), usable))


def _broadcasts(*shapes: tuple[int, ...]) -> bool:
    try:
        jnp.broadcast_shapes(*shapes)
    except ValueError:
        return False
    return True


def _before_broadcast(array: Array, shape: Sequence[int]) -> Array:
    return array[(0,) * (array.ndim - len(shape)) + tuple(slice(size) for size in shape)]


def limit_checks(owner: str, lower: Array, upper: Array) -> list[Check]:
    """What it takes to be a limit: any number, infinite ones too."""
    return [
        Check(f"{owner}.lower", "be a number", lower, ~jnp.isnan(lower)),
        Check(f"{owner}.upper", "be a number", upper, ~jnp.isnan(upper)),
    ]
