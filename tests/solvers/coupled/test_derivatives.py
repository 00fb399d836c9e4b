"""Derivatives where the barrier or rounding could pass for the problem's own curvature."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import vbos_jax as vbos


def test_a_known_games_slopes_keep_their_digits_in_float32():
    rules = np.float32([[0, 1, -1], [-1, 0, 1], [0, -1, 0]])
    corner = np.float32([[0, 0, 0], [0, 0, 0], [1, 0, 0]])

    def equilibrium(prize):
        return vbos.solve_saddle(vbos.Gaussian(rules + prize * corner, 0), vbos.Simplex()).probs

    def by_algebra(prize):
        weights = jnp.linalg.solve(rules + prize * corner + 1, jnp.ones(3))
        return weights / weights.sum()

    prizes = np.linspace(0.25, 5, 20)
    found = jax.jit(jax.vmap(jax.jacfwd(equilibrium)))(np.float32(prizes))
    assert_allclose(found, jax.vmap(jax.jacfwd(by_algebra))(prizes), atol=1e-5)


@jax.jit
@jax.jacrev
def slopes_under_a_cap(inputs):
    mean, std, cap = inputs
    limit = vbos.Linear(np.eye(1, 3, dtype=mean.dtype), upper=cap)
    return vbos.policy(vbos.Gaussian(mean, std), constraints=[limit])


def test_a_limit_that_barely_binds_holds_sharp_arms_still():
    mean, std = np.float32([0.5, 0.5, -0.5]), np.full(3, 0.002, np.float32)
    in_mean, _, in_cap = slopes_under_a_cap((mean, std, np.float32(0.3)))
    assert_allclose(in_mean, 0, atol=1e-3)  # 100 without the limit
    assert_allclose(in_cap, [1, -1, 0], atol=1e-3)


def test_tied_known_arms_beside_an_outlier_keep_their_value_and_gap():
    posterior = vbos.Gaussian(np.float32([-0.3, -0.3, -6e9]), 0)
    solution = vbos.solve(posterior, constraints=[vbos.Linear(np.float32([[1, -1, 0]]), upper=0.1)])
    assert_allclose(solution.value, -0.3, atol=1e-6)
    assert solution.gap < 1e-5
