"""Small problems on which a search can lose its way, and a sample of the stress command."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import vbos_jax as vbos
from benchmarks.stress.hard_problems import Kind, batch_of
from benchmarks.stress.judge import find_faults
from benchmarks.stress.tiers import ORDINARY
from tests.problems import assert_close, assert_finite, cast


def test_caps_push_the_price_from_tied_known_arms_to_one_far_below(dtype):
    posterior = vbos.Gaussian(np.array([0, 0, -1e6, -2e6], dtype), 0)
    solution = vbos.solve(posterior, constraints=[vbos.Bounds(upper=0.4)])
    assert_close(solution.probs, [0.4, 0.4, 0.2, 0], dtype)
    assert solution.num_steps < 10


def test_a_flat_stretch_of_demand_does_not_throw_the_price_far_off():
    posterior = vbos.Gaussian([0, 0, 1, 1], 0.002)
    options = {"regularizer": vbos.Entropy(0.003), "constraints": [vbos.Bounds(upper=0.3)]}
    assert_allclose(vbos.policy(posterior, **options), [0.2, 0.2, 0.3, 0.3], atol=1e-9)


@pytest.mark.parametrize(
    ("mean", "std"),
    [([0, 0, 0], [0, 0, 0]), ([0, 0, -1], [0, 0, 1e-5]), ([0, 0, -1], [0, 0, 3e-4])],
    ids=["all tied", "tied far above a sharp arm", "tied above a sharp arm"],
)
def test_k_learning_with_known_arms_tied_on_top(mean, std):
    slopes, solution = k_learning(cast(vbos.Gaussian(mean, std), np.float32), np.float32(1))
    best = np.array(mean) == 0
    assert solution.status == vbos.Status.CONVERGED
    assert_allclose(solution.probs, best / best.sum(), atol=1e-5)
    assert_finite(slopes)


@jax.jit
def k_learning(posterior, exploration):
    def readout(posterior, exploration):
        solution = vbos.solve(posterior, exploration=exploration, shared_temperature=True)
        return solution.probs[0] + solution.value, solution

    return jax.grad(readout, (0, 1), has_aux=True)(posterior, exploration)


def test_atoms_a_few_roundings_apart():
    steps = vbos.Discrete(np.float32([[1, 0, 0], [-3, 2, -5]]), [[1, 30, 30], [4, 7, 6]])
    offset = vbos.Discrete(2**23 + 8 + steps.values, steps.probs)
    for exploration in (0.0, 0.4):
        found, expected = (vbos.policy(x, exploration=exploration) for x in (offset, steps))
        assert_allclose(found, expected, atol=1e-5)


def test_a_floor_above_a_top_atom_on_which_the_price_rests():
    coins = vbos.Discrete(np.float32([0, 1]), [[0.4, 0.6], [0.6, 0.4]])
    solution = vbos.solve(coins, constraints=[vbos.Bounds(lower=[0, 0.45])])
    assert_allclose(np.exp(solution.log_probs), [0.55, 0.45], atol=1e-6)
    assert_allclose(solution.value, vbos.optimism(solution.probs, coins), atol=1e-6)


def test_the_total_is_one_where_a_sharp_arm_is_about_to_meet_or_leave_its_bound():
    posterior = vbos.Gaussian(np.float32([0.5, 1, 0]), [1, 0.003, 1])
    caps = vbos.policy(posterior)[1] + np.linspace(-2e-4, 2e-4, 4001, dtype=np.float32)[:, None]
    for bounds in (
        vbos.Bounds(upper=np.where([0, 1, 0], caps, 1)),
        vbos.Bounds(lower=np.where([0, 1, 0], caps, 0)),
    ):
        probs = vbos.policy(posterior, constraints=[bounds])
        assert_allclose(probs.sum(-1), 1, atol=1e-5)  # the solver's `tol`


def test_the_gradient_where_the_only_free_arm_has_next_to_no_probability():
    mean = 1e-11 * np.float32([2.505853, 6.705744, 3.603642, 9.95699])
    std = 1e-11 * np.float32([1.754936, 0, 0.006, 0])
    options = {"exploration": 0.188399, "constraints": [vbos.Bounds(upper=1)]}
    assert_finite(jax.grad(lambda p: vbos.policy(p, **options)[3])(vbos.Gaussian(mean, std)))


def test_sharp_leaders_with_small_shares_set_the_price():
    wide = np.random.default_rng(0).uniform(1, 4, (2000, 3))
    std = np.concatenate([np.full((2000, 2), [2e-3, 1.5e-3]), wide], 1)
    std = np.concatenate([std, std[:, 2:]], 1).astype(np.float32)
    posterior = vbos.Gaussian(np.float32([2, 2, 1, 0, 0, 0, -1, -1]), std)
    probs = vbos.policy(posterior)
    assert_allclose(probs, vbos.policy(cast(posterior, np.float64)), atol=5e-6)
    assert_allclose(probs.sum(-1), 1, atol=5e-6)


@pytest.mark.slow
def test_beta_arms_whose_demand_all_but_jumps_at_their_top():
    # The first price is 1e-12 under the top. The second rests within rounding of an arm's top.
    posterior = vbos.Beta([[4 + 1 / 64, 1 / 64], [27, 3]], 1 / 64)
    options = {"exploration": np.array([1, 0.094])}
    single = vbos.solve(cast(posterior, np.float32), **options)
    probs = np.asarray(single.probs, float)
    for nudge in (-1e-3, 1e-3):
        moved = vbos.optimism(probs + np.array([nudge, -nudge]), posterior, **options)
        assert (moved <= single.value + 1e-7).all()


def test_greedy_beta_arms_whose_means_round_to_one_float():
    posterior = vbos.Beta(
        np.float32([[1.9e8, 2.2e8, 1e8], [5e7, 6e7, 3e7]]), [[1, 1, 1], [3, 4, 9]]
    )
    assert_allclose(vbos.policy(posterior, exploration=0), [[0, 1, 0], [1, 0, 0]], atol=1e-6)


@pytest.mark.slow
def test_a_known_column_of_atoms_alone_in_a_game():
    values = np.array([[0.5, 2], [0.25, 2]], np.float32)[..., None].repeat(3, -1)
    solution = vbos.solve_saddle(vbos.Empirical(values), vbos.Simplex(), mask=[True, False])
    assert_allclose(solution.value, 0.25, atol=1e-5)


@pytest.mark.slow
def test_a_symmetric_penalty_on_identical_known_arms():
    posterior = vbos.Gaussian(np.full(7, -9e-5, np.float32), 0)
    options = {"regularizer": lambda p: 1e-6 * (p * p).sum()}
    probs = vbos.policy(posterior, **options, constraints=[vbos.Bounds(lower=[0.4] + [0] * 6)])
    assert_allclose(probs, [0.4] + [0.1] * 6, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options", "arms"),
    [("Gaussian", "Entropy Bounds Linear Basis shared", 7), ("Empirical", "Linear", 5)],
    ids=["vertices of a bounded basis", "corners of top atoms"],
)
def test_the_interior_point_method_converges_at(family, options, arms):
    posterior, chosen, _ = batch_of(Kind(family, options, (arms,)), 0, 0, size=1000, outliers=False)
    solution = vbos.solve(posterior, **chosen, shared_temperature="shared" in options)
    assert (solution.status == vbos.Status.CONVERGED).all()


@pytest.mark.slow
def test_a_bound_that_holds_back_an_outlier_on_a_basis():
    kind = Kind("Gaussian", "Entropy Bounds Linear Basis shared", (7,))
    posterior, chosen, _ = batch_of(kind, 0, 0, size=100, tier=ORDINARY)
    solution = vbos.solve(posterior, **chosen, shared_temperature=True)
    assert solution.status[np.array([13, 58, 61])].tolist() == [vbos.Status.CONVERGED] * 3


@pytest.mark.slow
def test_a_slack_limit_beside_an_outlier_does_not_move_the_log_probs():
    kind = Kind("Gaussian", "Linear", (7,))
    faults, _ = find_faults(kind, *batch_of(kind, 0, 1, size=100, tier=ORDINARY))
    assert not faults["wrong log_probs"].any()


def test_a_sharp_leader_whose_price_float32_cannot_resolve():
    kind = Kind("Gaussian", "", (7,))
    for index in (86, 172, 332):
        posterior, options, _ = batch_of(kind, 0, index, size=250)
        assert vbos.solve(posterior, **options).num_steps.max() < 30


@pytest.mark.slow
def test_large_known_games_converge_in_float32():
    payoffs = np.random.default_rng(0).normal(size=(64, 50, 50)).astype(np.float32)
    solution = vbos.solve_saddle(vbos.Gaussian(payoffs, 0), vbos.Simplex())
    solution.raise_for_status()
    secured = np.einsum("bij,bj->bi", payoffs, solution.probs).min(-1)
    conceded = np.einsum("bi,bij->bj", solution.opponent_strategy, payoffs).max(-1)
    assert (conceded - secured).max() < 1e-4


@pytest.mark.parametrize(
    "kind",
    [
        Kind("Gaussian", "", (7,)),
        Kind("Gaussian", "Bounds", (7,)),
    ],
    ids=lambda kind: kind.options or "plain",
)
def test_a_sample_of_the_stress_command_is_clean(kind):
    faults, _ = find_faults(kind, *batch_of(kind, seed=0, index=0, size=1000))
    assert [name for name, marks in faults.items() if marks.any()] == []


@pytest.mark.slow
def test_a_hopeless_or_spiky_mixture_under_an_entropy_bonus():
    means = np.float32([[[-5e9, -5e9], [1, 1.5]], [[-1, 0.6], [1.5, 1]]])
    stds = np.float32([[[3e-3, 1e-4], [1e-3, 1e-2]], [[6e-5, 0], [1e-6, 1e-4]]])
    posterior = vbos.GaussianMixture([0.3, 0.7], means, stds)
    single = vbos.policy(posterior, regularizer=vbos.Entropy(0.03))

    def term(arm, prob):
        mean, std = np.float64(means[1, arm]), np.float64(stds[1, arm])

        def bound(log_tau):
            tau = np.exp(log_tau)
            cgf = logsumexp(mean / tau + (std / tau) ** 2 / 2, b=[0.3, 0.7])
            return tau * (cgf - np.log(prob))

        return prob * (minimize_scalar(bound, bounds=(-20, 5)).fun - 0.03 * np.log(prob))

    first = minimize_scalar(lambda p: -term(0, p) - term(1, 1 - p), bounds=(0, 1)).x
    assert_allclose(single, [[0, 1], [first, 1 - first]], atol=1e-3)


@pytest.mark.slow
def test_the_gradient_in_a_gamma_rate_whose_square_overflows():
    def slopes(unit):
        posterior = vbos.Gamma(np.float32([3e8, 3.0001e8]), np.float32(unit))
        return jax.jit(jax.grad(lambda p: vbos.policy(p)[0]))(posterior).rate * unit

    assert_allclose(slopes(2.0**70), slopes(1.0), rtol=1e-3)
