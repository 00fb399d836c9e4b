import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp, softmax

from vbos_jax import Gaussian, cli
from vbos_jax.environments.episodic import Episode
from vbos_jax.experiments.planners import (
    EpisodicKLearning,
    Joint,
    PosteriorSampling,
    SparsePosteriorSampling,
)
from vbos_jax.rl import TabularModel

STEPS, STATES, STD = 3, 3, 0.4
RNG = np.random.default_rng(0)
LOG = *RNG.integers(0, [[[STATES]], [[2]]], (2, 12, STEPS)), RNG.random((12, STEPS))
act_by_k_learning = jax.jit(EpisodicKLearning(STD).act)


@pytest.fixture(scope="module")
def model():
    return jax.device_get(TabularModel(STEPS, STATES, 2, dtype=np.float64).update(*LOG))


def test_k_learning_finds_the_temperature_that_scipy_does(model, dtype):
    count = 1 + model.visits

    def plan(temperature):
        value, probs = np.zeros(STATES), []
        for left, step in enumerate(reversed(range(STEPS))):
            bonus = STD**2 * (1 + left**2) / (2 * temperature)
            ahead = model.successors[step] @ value + value.mean()
            logits = (model.reward_sums[step] + bonus + ahead) / count[step] / temperature
            value, probs = temperature * logsumexp(logits, -1), [softmax(logits, -1), *probs]
        return value[0], probs

    best = minimize_scalar(lambda t: plan(t)[0], bounds=(1e-3, 10), options={"xatol": 1e-9}).x
    state = jax.tree.map(lambda leaf: leaf.astype(dtype), model)
    decision = act_by_k_learning(state, jax.random.key(0))
    assert not decision.unconverged
    np.testing.assert_allclose(decision.probs, plan(best)[1], atol=1e-3)


@pytest.mark.slow
def test_psrl_plays_each_action_as_often_as_it_is_optimal(model):
    draws, count, rng = 5000, 1 + model.visits, np.random.default_rng(1)
    value, expected = np.zeros((draws, STATES)), np.empty(count.shape[:2])
    for step in reversed(range(STEPS)):
        mean, std = model.reward_sums[step] / count[step], STD / np.sqrt(count[step])
        weights = rng.gamma(model.successors[step] + 1 / STATES, size=(draws, STATES, 2, STATES))
        ahead = np.einsum("nsat,nt->nsa", weights, value) / weights.sum(-1)
        action_values = rng.normal(mean, std, ahead.shape) + ahead
        value, expected[step] = action_values.max(-1), action_values.argmax(-1).mean(0)
    act = jax.jit(jax.vmap(PosteriorSampling(STD).act, (None, 0)))
    played = act(model, jax.random.split(jax.random.key(0), draws)).arm
    np.testing.assert_allclose(played.mean(0), expected, atol=4 * (0.5 / draws) ** 0.5)


@pytest.mark.slow
def test_the_joint_planner_follows_the_cold_plan_from_its_first_episode_in_fewer_steps():
    agent, key = Joint(STD, exploration=2.0), jax.random.key(0)
    state = agent.init(Gaussian(np.zeros((STEPS, STATES, 2), np.float32), 1), None, 12)
    model, update, saved = TabularModel(STEPS, STATES, 2), jax.jit(agent.update), []
    for episode in zip(*LOG, strict=True):
        decision, cold = agent.act(state, key), model.plan_mdp(STD, [1, 0, 0], exploration=2.0)
        assert not decision.unconverged
        np.testing.assert_allclose(decision.probs, cold.probs, atol=1e-4)
        saved.append(cold.num_steps - decision.solver_steps)
        state, model = update(state, decision, Episode(*episode), 1.0), model.update(*episode)
    assert sum(saved[1:]) > 0


def test_a_weight_repeats_the_episode(model):
    episode = Episode(*(column[0] for column in LOG))
    once = PosteriorSampling().update(model, None, episode, 12.0)
    repeated = model.update(*(np.tile(column, (12, 1)) for column in episode[:3]))
    jax.tree.map(np.testing.assert_allclose, once, repeated)


def test_k_learning_converges_where_its_first_guess_has_no_entropy(model, dtype):
    sure = model._replace(reward_sums=1e6 * (1 + model.visits) * [0, 1])
    state = jax.tree.map(lambda leaf: leaf.astype(dtype), sure)
    decision = act_by_k_learning(state, jax.random.key(0))
    assert not decision.unconverged
    assert (decision.probs[..., 1] > 0.99).all()


@pytest.mark.slow
def test_psrl_that_shares_its_steps_draws_one_mdp_for_them_all(model):
    draws, rng, count = 5000, np.random.default_rng(1), 1 + model.visits.sum(0)
    rewards = rng.normal(model.reward_sums.sum(0) / count, STD / np.sqrt(count), (draws, STATES, 2))
    outcomes = np.pad(model.successors.sum(0), ((0, 0), (0, 0), (0, 1))) + 0.5 / (STATES + 1)
    weights = rng.gamma(outcomes, size=(draws, *outcomes.shape))
    transitions, value = weights[..., :-1] / weights.sum(-1)[..., None], np.zeros((draws, STATES))
    for _ in range(STEPS):
        action_values = rewards + np.einsum("nsat,nt->nsa", transitions, value)
        value = action_values.max(-1)
    act = jax.jit(jax.vmap(SparsePosteriorSampling(STD, 0.5, stationary=True).act, (None, 0)))
    played = act(model, jax.random.split(jax.random.key(0), draws)).arm[:, 0]
    expected = action_values.argmax(-1).mean(0)
    np.testing.assert_allclose(played.mean(0), expected, atol=4 * (0.5 / draws) ** 0.5)


@pytest.mark.slow
def test_both_agents_of_the_lake_play_from_the_command_line(capsys):
    assert cli.main(["run", "frozen-lake", "--steps", "8", "--seeds", "2", "--rounds", "5"]) == 0
    printed = capsys.readouterr().out
    assert "vbos-auto" in printed and "psrl" in printed
