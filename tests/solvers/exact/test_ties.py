"""Identical arms at a cap or in a slate's last places, and searches that are cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vbos_jax as vbos
from tests.problems import assert_close, cast

slow = pytest.mark.slow
HORIZON = vbos.Horizon(100, noise_std=1.0)
# Twins and triplets far ahead, twins behind a sure arm, arms all alike, and two pairs.
LEVELS = np.float64(
    [[1, 1, 0, -1, -1], [1, 1, 1, -1, 0], [2, 1, 1, -1, -1], [2, 2, 2, 2, 2], [0, 1, -1, 0, 1]]
)


def gaussian(level):
    return vbos.Gaussian(level, jnp.full_like(level, 0.3))


def sharp(level):
    return vbos.Gaussian(level, jnp.full_like(level, 1e-5))


def beta(level):
    return vbos.Beta(40 + 15 * level, 40 - 15 * level)


def discrete(level):
    values = level[..., None] + jnp.array([-0.3, 0, 0.3], level.dtype)
    return vbos.Discrete(values, jnp.array([1, 30, 1], level.dtype))


CAPS, FLOORS = vbos.Bounds(0.0, 0.5), vbos.Bounds(0.2, 1.0)
CASES = {
    "slate": (gaussian, {"picks": 2, "horizon": HORIZON}),
    "three picks": (gaussian, {"picks": 3, "horizon": HORIZON, "mask": np.arange(5) < 4}),
    "caps": (gaussian, {"constraints": [CAPS], "horizon": HORIZON}),
    "caps, no horizon": (gaussian, {"constraints": [CAPS], "exploration": 0.2}),
    "floors": (gaussian, {"constraints": [FLOORS], "horizon": HORIZON}),
    "entropy": (sharp, {"picks": 2, "regularizer": vbos.Entropy(0.02)}),
    "Beta": (beta, {"picks": 2, "horizon": vbos.Horizon(100)}),
    "Discrete": (discrete, {"constraints": [CAPS], "horizon": HORIZON}),
}


@pytest.mark.parametrize(
    "name", [x if x in ("slate", "caps") else pytest.param(x, marks=slow) for x in CASES]
)
def test_slopes_among_twins_match_finite_differences(name):
    family, options = CASES[name]

    def probs(level):
        shaping = cast({k: v for k, v in options.items() if k != "picks"}, level.dtype)
        solution = vbos.solve(family(level), picks=options.get("picks"), **shaping)
        return solution.probs, solution.status

    step, levels = 1e-6, np.repeat(LEVELS[:, None], 5, 1)
    directions = np.broadcast_to(np.eye(5), levels.shape)
    pushed = jax.jit(lambda x: jax.jvp(probs, (x,), (jnp.asarray(directions),), has_aux=True))
    up, down = (pushed(levels + x * directions)[0] for x in (step, -step))
    differences, (_, forward, status) = (up - down) / (2 * step), pushed(levels)
    assert not status.any()
    assert_allclose(forward, differences, rtol=1e-4, atol=1e-4)

    backward, status = jax.jit(jax.vmap(jax.jacrev(probs, has_aux=True)))(np.float32(LEVELS))
    assert not status.any()
    assert_allclose(backward.swapaxes(1, 2), differences, rtol=1e-3, atol=1e-3)


def test_bounds_that_restrict_nothing_change_nothing():
    arms = vbos.Gaussian(np.float32([-1, -1, -1, 0, 1, 1]), np.float32([1, 1, 0.1, 1, 0.1, 0.1]))
    horizon = cast(vbos.Horizon(np.arange(60_000, 90_000, 10.0), noise_std=1.0), np.float32)
    free = vbos.solve(arms, picks=3, horizon=horizon)
    bounded = vbos.solve(arms, picks=3, horizon=horizon, constraints=[vbos.Bounds(0.0, 1.0)])
    assert not bounded.status.any() and not free.status.any()
    assert_allclose(bounded.probs, free.probs, atol=2e-5)


@pytest.mark.parametrize(
    ("family", "dtype"),
    [(gaussian, np.float32), pytest.param(discrete, np.float64, marks=slow)],
)
def test_a_search_that_is_cut_short_gives_a_distribution_and_says_so(family, dtype):
    rng = np.random.default_rng(0)
    levels = np.round(rng.normal(size=(200, 5)) / 3, 1).astype(dtype)
    exploration = rng.choice([0, 1, 1], 200).astype(dtype)

    @jax.jit
    def solve(max_steps):
        return vbos.solve(
            family(levels),
            picks=2,
            exploration=exploration,
            horizon=cast(HORIZON, dtype),
            constraints=[vbos.Bounds(0.05, 0.9)],
            solver=vbos.MirrorDescent(max_steps=max_steps),
        )

    best = solve(200)
    best.raise_for_status()
    for max_steps in 1, 2, 3:
        short = solve(max_steps)
        converged = short.status == vbos.Status.CONVERGED
        assert not converged.all()
        assert_allclose(short.probs.sum(-1), 2, atol=2e-5)
        assert ((short.probs >= dtype(0.05)) & (short.probs <= dtype(0.9))).all()
        assert_allclose(np.exp(short.log_probs), short.probs, atol=1e-5)
        assert_close(short.probs[converged], best.probs[converged], dtype)
