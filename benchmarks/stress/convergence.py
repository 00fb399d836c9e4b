"""Counts the float32 saddle solves that fail in real runs, from the prior to sharp posteriors.

Agents play 50×50 games against a best response, and 25×50 constrained bandits. Every run starts
at the prior, and quieter noise makes it end sharper. A status could be wrong, so one in a hundred
of VBOS's policies is also scored in float64 against a float64 solve of the same posterior.
"""

import argparse
import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

import vbos_jax as vbos
from vbos_jax.agents import VBOS, Agent, KLearning, Thompson
from vbos_jax.environments import BestResponseGame, ConstrainedBandit, Environment

KINDS = {"game": BestResponseGame(50, 50), "constrained": ConstrainedBandit(25, 50)}
AGENTS = {"vbos": VBOS(), "k-learning": KLearning(), "thompson": Thompson()}
NOISE_STDS = (1.0, 0.1, 0.01)
STRIDE = 100
ALLOWED_LOSS = 5e-4  # in reward units, where the entries' spread is 1


@functools.partial(jax.jit, static_argnums=2)
def play(agent: Agent, environment: Environment, strides: int, instance: Any, key: Array) -> Any:
    """Every round's decision, and the posterior behind the last decision of each stride."""

    def play_round(carry: Any, key: Array) -> Any:
        state, _ = carry
        agent_key, noise_key = jax.random.split(key)
        decision = agent.act(state, agent_key)
        outcome = environment.step(instance, noise_key, decision.probs, decision.arm)
        after = agent.update(state, decision, outcome.reward, outcome.weight)
        return (after, state.posterior), decision

    def play_stride(carry: Any, keys: Array) -> Any:
        carry, decisions = jax.lax.scan(play_round, carry, keys)
        return carry, (decisions, carry[1])

    prior = environment.prior()
    first = agent.init(prior, environment.opponent(), strides * STRIDE), prior
    return jax.lax.scan(play_stride, first, jax.random.split(key, (strides, STRIDE)))[1]


def loss_in_float64(probs: np.ndarray, posterior: vbos.Gaussian, opponent: Any) -> float:
    """The most by which a policy's optimism falls short of the optimum."""
    with jax.enable_x64(True):
        probs, posterior, opponent = jax.tree.map(
            lambda x: np.asarray(x, np.float64), (probs, posterior, opponent)
        )
        best = vbos.solve_saddle(posterior, opponent)
        best.raise_for_status()
        reached = vbos.optimism(probs / probs.sum(-1, keepdims=True), posterior, opponent=opponent)
        return float((best.value - reached).max())


def measure(name: str, environment: Environment, instances: list[Any], strides: int) -> bool:
    """Prints the rest of one row of the table, and says whether every solve passed."""
    runs = [
        play(AGENTS[name], environment, strides, instance, jax.random.key(seed))
        for seed, instance in enumerate(instances)
    ]
    decisions, posteriors = jax.tree.map(lambda *x: np.concatenate(x), *runs)
    failed, steps, last = decisions.unconverged.sum(), decisions.solver_steps, posteriors.std[-1]
    loss = None
    if name == "vbos":
        loss = loss_in_float64(decisions.probs[:, -1], posteriors, environment.opponent())
    print(
        f"{steps.size:8,}{failed:8,}{steps.mean():8.1f}{steps.max():6}"
        f"{np.median(last):12.1e}{last.min():11.1e}{'' if loss is None else f'{loss:14.1e}'}",
        flush=True,
    )
    return not failed and (loss is None or loss <= ALLOWED_LOSS)


def main() -> int:
    """Prints the table, and returns 1 if any solve failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="instances for each noise level")
    parser.add_argument("--rounds", type=int, default=5000, help=f"a multiple of {STRIDE}")
    options = parser.parse_args()
    if options.seeds < 1 or options.rounds < 1 or options.rounds % STRIDE:
        parser.error(f"--seeds must be positive, and --rounds a positive multiple of {STRIDE}")

    print(
        "kind         noise  agent       solves  failed   steps  most  median std  least std"
        "  float64 loss"
    )
    passed = True
    for kind, standard in KINDS.items():
        reset = jax.jit(standard.reset)
        for level, noise_std in enumerate(NOISE_STDS):
            environment = dataclasses.replace(standard, noise_std=noise_std)
            keys = jax.random.split(jax.random.key(1000 + level), options.seeds)
            instances = [reset(key) for key in keys]
            for name in AGENTS:
                print(f"{kind:12}{noise_std:6g}  {name:10}", end="")
                passed &= measure(name, environment, instances, options.rounds // STRIDE)
    print("Every solve converged." if passed else "Some solves failed.")
    return int(not passed)
