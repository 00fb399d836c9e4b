import gymnasium
import jax
import numpy as np
import pytest

from tests.mdps import dynamic_programming
from vbos_jax.environments.episodic import DeepSea, FrozenLake, RiverSwim
from vbos_jax.rl import tables_from_gymnasium

KEY = jax.random.key(0)


@jax.jit
def play(environment, swapped, right):
    """4,000 episodes of the policy that moves right with this chance."""
    zero = jax.numpy.where(swapped, right, 1 - right)
    probs = jax.numpy.stack([zero, 1 - zero], -1)

    def episode(key):
        action_key, key = jax.random.split(key)
        actions = jax.random.bernoulli(action_key, probs[..., 1]).astype(np.int32)
        return environment.step(swapped, key, probs, actions)

    outcome = jax.vmap(episode)(jax.random.split(KEY, 4000))
    return outcome.reward, outcome.metrics["regret"][0]


@pytest.mark.parametrize("right", [0.0, 0.5, 0.9, 1.0])
def test_the_regret_of_a_diver_has_a_closed_form(right):
    sea = DeepSea(5)
    episodes, regret = jax.device_get(play(sea, sea.reset(KEY), right))
    expected = right**5 - 0.01 * right
    assert regret == pytest.approx(0.99 - expected, abs=1e-6)
    returns = episodes.rewards.sum(-1, dtype=float)
    assert returns.mean() == pytest.approx(expected, abs=1e-6 + 4 * returns.std() / 4000**0.5)
    assert (episodes.states[returns > 0.5] == np.arange(5)).all()


def test_a_swimmers_regret_and_return_add_up_to_the_same_optimum():
    river = RiverSwim(3, 5)
    swapped = river.reset(KEY)
    idle, regret = jax.device_get(play(river, swapped, 0.0))
    np.testing.assert_allclose(idle.rewards, 0.005)
    assert (idle.actions == np.asarray(swapped)[:, 0]).all()
    eager, eager_regret = jax.device_get(play(river, swapped, 1.0))
    current = np.array([[0.4, 0.6, 0], [0.05, 0.6, 0.35], [0, 0.4, 0.6]])
    places = np.array([np.linalg.matrix_power(current, step)[0] for step in range(5)])
    np.testing.assert_allclose(np.eye(3)[eager.states].mean(0), places, atol=0.03)
    assert eager_regret + places[:, 2].sum() == pytest.approx(regret + 0.025, abs=1e-6)
    assert 0 < eager_regret < 0.01  # near the end, the left bank's small reward is the better one


def test_each_instance_labels_its_actions_afresh():
    first, second = (DeepSea(20).reset(key) for key in jax.random.split(KEY))
    assert 0.4 < first.mean() < 0.6
    assert 0.4 < (first == second).mean() < 0.6


def test_the_lake_is_gymnasiums_whatever_its_labels():
    rewards, transitions, ends = tables_from_gymnasium(gymnasium.make("FrozenLake-v1").unwrapped.P)
    lake, returns = (
        FrozenLake(),
        dynamic_programming(np.tile(rewards, (20, 1, 1)), transitions[None]),
    )
    labels = lake.reset(KEY)
    assert (labels == labels[0]).all() and len(np.unique(labels)) == 4
    best = (returns.argmax(-1) - labels) % 4
    step = jax.jit(jax.vmap(lambda key: lake.step(labels, key, jax.nn.one_hot(best, 4), best)))
    outcome = jax.device_get(step(jax.random.split(KEY, 4000)))
    assert outcome.metrics["regret"][0] == pytest.approx(0, abs=1e-6)
    assert outcome.reward.rewards.sum(-1).mean() == pytest.approx(returns[0, 0].max(), abs=0.025)
    stopped = (ends == 1).all(-1)[outcome.reward.states[:, 1:]]
    np.testing.assert_array_equal(outcome.reward.terminated[:, :-1], stopped)
