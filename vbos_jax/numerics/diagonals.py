"""Reading and writing a matrix's diagonal without gathers, which are slow to compile."""

import jax
import jax.numpy as jnp
from jax import Array

from vbos_jax.numerics.precise import epsilon


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diag` of a matrix, as a slice, which unlike a gather needs no kernels of its own."""
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def diagonal_matrix(diagonal: Array) -> Array:
    """`jnp.diag` of a vector, with a mask that the compiler shares between all its uses."""
    return jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None], 0)


def with_raised_diagonal(matrix: Array) -> Array:
    """Raises the diagonal by more than rounding can have taken off a semi-definite matrix."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), (1 + 8 * epsilon(matrix)) * matrix, matrix)
