"""Counts, means and variances: from logs, after forgetting, and from periods."""

import jax
import numpy as np
import pytest

from vbos_jax import Hierarchical, Horizon, policy


def fields(belief):
    return np.array(jax.tree.leaves(belief))


def empty(dtype):
    return Hierarchical(np.zeros(3, dtype), 0, 0)


def log_of(size, dtype=np.float64):
    rng = np.random.default_rng(size)
    rewards, weights = 1000 + rng.lognormal(size=size), rng.uniform(0, 2, size)
    return rng.integers(3, size=size), dtype(rewards), dtype(weights)


def by_numpy(arms, rewards, weights):
    rewards, weights = np.float64(rewards), np.float64(weights)
    counts = np.bincount(arms, weights)
    means = np.bincount(arms, weights * rewards) / counts
    return counts, means, np.bincount(arms, weights * (rewards - means[arms]) ** 2) / counts


def test_a_long_log_far_from_zero_keeps_its_digits(dtype):
    arms, rewards, weights = log = log_of(1_000_000, dtype)
    belief = empty(dtype).update(arms, rewards, weight=weights)
    np.testing.assert_allclose(
        fields(belief), by_numpy(*log), 1e-6 if dtype == np.float32 else 1e-11
    )


def test_a_long_run_of_rare_clicks_does_not_drift_in_float32():
    rng = np.random.default_rng(0)
    arms, clicks = rng.integers(3, size=600_000), np.float32(rng.random(600_000) < 0.02)
    belief, _ = jax.lax.scan(lambda b, x: (b.update(*x), None), empty(np.float32), (arms, clicks))
    np.testing.assert_allclose(fields(belief), by_numpy(arms, clicks, clicks * 0 + 1), rtol=1e-4)


def test_equal_rewards_keep_a_variance_of_exactly_zero(dtype):
    arms, _, weights = log_of(40, dtype)
    belief = empty(dtype).update(arms, 3.7, weight=weights).update(1, 3.7).forget(0.3)
    np.testing.assert_array_equal(fields(belief)[1:], dtype([[3.7] * 3, [0] * 3]))


def test_forgetting_scales_the_weights_since_the_prior():
    arms, rewards, weights = log_of(40)
    old = np.arange(40) < 20
    prior = empty(np.float64).update(arms, rewards, weight=weights * old)
    belief = prior.update(arms, rewards, weight=weights * ~old)
    for found, factors in (belief.forget(0.3), 0.3), (belief.forget(0.3, prior), 0.3 + 0.7 * old):
        np.testing.assert_allclose(fields(found), by_numpy(arms, rewards, factors * weights))


def test_under_jit_a_failed_draw_is_skipped_and_a_bad_reward_is_kept():
    update = jax.jit(Hierarchical.update)
    np.testing.assert_array_equal(fields(update(empty(np.float64), -1, 1.0)), 0)
    assert np.isnan(update(empty(np.float64), 1, np.nan).mean[1])
    assert np.isnan(update(empty(np.float64), np.array([0, 1]), np.array([2, np.inf])).mean[1])


def cells(seed):
    rng = np.random.default_rng(seed)
    counts = np.round(10 ** rng.uniform(0, 5, (6, 4))) * (rng.random((6, 4)) < 0.8)
    return counts, rng.normal(size=(6, 1)) + rng.normal(0, 0.1, (6, 4)), rng.uniform(1, 2, (6, 4))


@pytest.mark.parametrize("seed", range(5))
def test_periods_give_the_contrasts_of_least_squares_and_about_their_doubt(seed, dtype):
    counts, means, variances = cells(seed)
    belief = Hierarchical.from_periods(dtype(counts), dtype(means), dtype(variances))
    period, arm = np.indices(counts.shape).reshape(2, -1)
    design = np.c_[np.eye(4)[arm][:, 1:], np.eye(6)[period]]
    covariance = np.linalg.pinv(design.T @ (counts.reshape(-1, 1) * design))
    effects = (covariance @ design.T @ (counts * means).ravel())[:3]
    tolerance = 1e-4 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(belief.means[1:] - belief.means[0], effects, atol=tolerance)
    doubts = np.sqrt((1 / belief.counts[1:] + 1 / belief.counts[0]) / np.diag(covariance)[:3])
    assert ((doubts > 0.6) & (doubts < 1.6)).all()


def test_a_periods_baseline_moves_only_the_level():
    counts, means, variances = cells(0)
    shifts = 100 * np.arange(6)[:, None]
    plain, moved = (
        fields(Hierarchical.from_periods(counts, x, variances)) for x in (means, means + shifts)
    )
    moved[1] -= (counts * shifts).sum() / counts.sum()
    np.testing.assert_allclose(moved, plain, rtol=1e-9)


def test_one_period_changes_nothing_and_an_arm_alone_adds_nothing():
    counts, means, variances = np.zeros((3, 6, 4))
    counts[0], means[0], variances[0] = first = [[100, 30, 0, 5], [1, 2, 0, 3], [4, 0, 0, 1]]
    np.testing.assert_allclose(
        fields(Hierarchical.from_periods(counts, means, variances))[:, [0, 1, 3]],
        np.array(first)[:, [0, 1, 3]],
        atol=1e-9,
    )
    counts[1, 0], means[1, 0] = 1e6, 50
    belief = Hierarchical.from_periods(counts, means, variances)
    np.testing.assert_allclose(belief.counts, counts[0])
    np.testing.assert_allclose(belief.means[1] - belief.means[0], 1)


def test_periods_have_gradients():
    counts, means, variances = cells(1)

    @jax.jit
    def score(data):
        belief = Hierarchical.from_periods(*data)
        return belief.means[0] + belief.variances[1] + belief.counts[2] / 1e4

    data = np.array([counts, means, variances])
    step = np.random.default_rng(0).normal(size=data.shape) * data * 1e-6
    wanted = (score(data + step) - score(data - step)) / 2
    np.testing.assert_allclose((jax.grad(score)(data) * step).sum(), wanted, rtol=1e-5)


def test_bad_cells_are_named():
    with pytest.raises(ValueError, match=r"variances\[1, 0\] must be non-negative"):
        Hierarchical.from_periods(1, 0, [[1, 1], [-1, 1]])
    with pytest.raises(ValueError, match=r"\[..., P, A\]"):
        Hierarchical.from_periods([1, 2], 0, 1)
    assert np.isnan(jax.jit(Hierarchical.from_periods)(1, 0, np.array([[1, 1], [-1, 1]])).mean[0])


def test_with_periods_a_batch_keeps_a_rival_to_compare_with():
    belief = Hierarchical.from_periods(np.full((6, 2), 1e4), [0, 0.008], 1)
    horizon = Horizon(20_000, batch=2000)
    assert policy(Hierarchical(*fields(belief)), horizon=horizon)[0] < 1e-3
    assert 0.01 < policy(belief, horizon=horizon)[0] < 0.5
