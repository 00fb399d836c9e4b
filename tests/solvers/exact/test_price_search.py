"""The steps that the searches for the price take, with bounds and from an earlier solution."""

import jax
import numpy as np
import pytest

import vbos_jax as vbos
from benchmarks.fitting.gaussian_search import learning_problems
from benchmarks.stress.hard_problems import Kind, batch_of
from tests.problems import assert_close, cast

slow = pytest.mark.slow


def test_a_tiny_floor_shows_in_the_leaders_log_probability():
    posterior = vbos.Gaussian(np.float32([0, 1]), np.float32([0.01, 0]))
    solution = vbos.solve(posterior, constraints=[vbos.Bounds(lower=9e-8)])
    np.testing.assert_allclose(solution.log_probs[1], -9e-8, rtol=1e-5)


@slow
def test_a_rare_atom_that_ties_with_a_sure_one_has_its_own_log_probability():
    values = np.array([[1, 0.6], [1, 0.998]])
    posterior = vbos.Discrete(values, np.array([[0.88, 0.12], [0.1, 0.9]]))
    solution = vbos.solve(posterior, horizon=vbos.Horizon(5000, noise_std=4.0))
    np.testing.assert_allclose(np.exp(solution.log_probs), solution.probs, rtol=1e-6)


@slow
def test_caps_that_sum_to_one_within_the_tolerance_leave_a_price_among_the_rewards():
    posterior = vbos.Gaussian(np.float32([-1, 0]), np.float32([2e-4, 2e-4]))
    solution = vbos.solve(posterior, constraints=[vbos.Bounds(upper=np.float32([1.2e-6, 1]))])
    assert -2 < solution.price < 0


def test_a_cap_costs_few_steps():
    ((mean, std),) = learning_problems(seed=2, sizes=[7])
    bounds = vbos.Bounds(lower=0.01, upper=0.6)
    solution = vbos.solve(cast(vbos.Gaussian(mean, std), np.float32), constraints=[bounds])
    assert solution.num_steps.mean() < 4.2


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"constraints": [vbos.Bounds(lower=0.01, upper=0.6)]}, marks=slow),
        pytest.param({"picks": 3}, marks=slow),
        pytest.param({"horizon": vbos.Horizon(1000, noise_std=1.0)}, marks=slow),
    ],
    ids=["plain", "bounds", "slate", "horizon"],
)
def test_a_start_at_the_answer_saves_steps(options):
    ((mean, std),) = learning_problems(seed=2, sizes=[7])
    posterior = vbos.Gaussian(np.float64(mean), np.float64(std))
    cold = vbos.solve(posterior, **options)
    warm = vbos.solve(posterior, init=cold, **options)
    assert np.median(warm.num_steps) == 1
    assert warm.num_steps.mean() < 0.7 * cold.num_steps.mean()


@pytest.mark.parametrize(
    ("family", "option", "picks"),
    [
        ("Gaussian", "", None),
        pytest.param("Gaussian", "Horizon", None, marks=slow),
        pytest.param("Gaussian", "Bounds", None, marks=slow),
        pytest.param("Gaussian", "", 2, marks=slow),
        pytest.param("Discrete", "", None, marks=slow),
        pytest.param("Beta", "", None, marks=slow),
    ],
)
def test_no_price_to_start_from_changes_an_awkward_answer(family, option, picks, dtype):
    size = 100 if family == "Beta" else 1000
    problems = batch_of(Kind(family, option, (7,)), seed=3, index=0, size=size)
    posterior, options = cast(problems[:2], dtype)

    def solve(init):
        return jax.jit(vbos.solve, static_argnames="picks")(
            posterior, **options, picks=picks, init=init
        )

    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve, None))
    cold = solve(blank._replace(price=blank.price + np.nan))
    converged = np.asarray(cold.status == 0)
    assert converged.mean() > 0.8
    price, mean = np.asarray(cold.price), np.asarray(posterior.mean)
    noise = np.random.default_rng(0).normal(size=size) * np.asarray(posterior.variance)[:, 0] ** 0.5
    huge = np.full(size, np.inf)
    for start in price, price + noise, np.roll(price, 1), mean.max(1), mean[:, 0], huge:
        warm = solve(blank._replace(price=start.astype(dtype)))
        assert (warm.status == cold.status).all()
        assert_close(warm.probs[converged], cold.probs[converged], dtype)


@slow
def test_a_residual_within_a_large_offsets_rounding_is_not_left_to_a_capped_arm():
    posterior = vbos.Gaussian(np.float32([2, 0, -1]), np.float32([0.4, 0.04, 0.04]))
    caps = 0.7 - np.float32([1, 0, 0]) * np.geomspace(1e-6, 1e-2, 200, dtype=np.float32)[:, None]
    options = {"horizon": vbos.Horizon(1e8, noise_std=3.0), "regularizer": vbos.Entropy(0.01)}
    bounds = vbos.Bounds(np.float32([0, 0.1, 0.2]), caps)
    probs = vbos.policy(posterior, constraints=[bounds], **cast(options, np.float32))
    np.testing.assert_allclose(probs[:, 1], 0.8 - caps[:, 0], atol=2e-5)
