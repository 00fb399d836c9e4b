"""Sweeps an agent of your own on an environment of your own."""

import jax
import jax.numpy as jnp

import vbos_jax as vbos
from vbos_jax.agents import Agent, Decision
from vbos_jax.environments import Environment, Outcome
from vbos_jax.experiments import sweep


class EpsilonGreedy(Agent):
    epsilon: float = 0.1

    def init(self, prior, opponent, rounds):
        return prior

    def act(self, posterior, key):
        arms = posterior.shape[-1]
        greedy = jax.nn.one_hot(posterior.mean.argmax(), arms)
        probs = (1 - self.epsilon) * greedy + self.epsilon / arms
        return Decision(probs, jax.random.choice(key, arms, p=probs))

    def update(self, posterior, decision, reward, weight):
        return posterior.update(decision.arm, reward, weight=weight)


class Needle(Environment):
    """One of five arms pays 1 more than the rest."""

    def prior(self):
        return vbos.Gaussian(jnp.zeros(5), 1)

    def reset(self, key):
        return jax.nn.one_hot(jax.random.choice(key, 5), 5)

    def step(self, means, key, probs, arm):
        reward = means[arm] + jax.random.normal(key)
        return Outcome(means, reward, weight=1.0, metrics={"regret": 1 - probs @ means})


curves = sweep(
    EpsilonGreedy(), Needle(), seeds=64, rounds=500, hyperparameters={"epsilon": [0.05, 0.5]}
)
print(curves["regret"][..., -1].mean(-1))
