"""Joint reductions against NumPy, at lengths on either side of each fold."""

import jax
import numpy as np
import pytest

from vbos_jax.numerics.joint_sums import joint_maxima


@pytest.mark.parametrize("size", [1, 7, 9, 64, 67])
def test_maxima_ignore_the_padding(size, dtype):
    values = -dtype(np.random.default_rng(0).uniform(1, 2, (2, 3, size)))
    np.testing.assert_array_equal(jax.jit(joint_maxima)(*values), values.max(-1, keepdims=True))
