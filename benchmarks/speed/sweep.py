"""Decisions a second of a VBOS sweep and a Thompson sweep on a Gaussian bandit.

The two take turns, and each is given its fastest repeat. The clock covers whole rounds (policy,
sample, reward, update and regret) and the copying of the curves, but not compilation.
"""

import argparse

import jax

from vbos_jax.agents import VBOS, Thompson
from vbos_jax.environments import GaussianBandit
from vbos_jax.experiments import sweep

TARGET = 2.0


def main() -> int:
    """Prints the speeds, and returns 1 if VBOS takes more than twice Thompson sampling's time."""
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"seeds": 4096, "arms": 10, "rounds": 1000, "repeats": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    options = parser.parse_args()
    if min(vars(options).values()) < 1:
        parser.error("every option must be at least 1")

    agents, bandit = {"vbos": VBOS(), "thompson": Thompson()}, GaussianBandit(options.arms)
    speeds = dict.fromkeys(agents, 0.0)
    for _ in range(options.repeats):
        for name, agent in agents.items():
            curves = sweep(
                agent, bandit, seeds=options.seeds, rounds=options.rounds, progress=False
            )
            speeds[name] = max(speeds[name], curves.decisions_per_second)

    print(
        f"{options.seeds:,} seeds, {options.arms} arms, {options.rounds:,} rounds, "
        f"{jax.local_device_count()} {jax.default_backend()} device(s)"
    )
    for name, speed in speeds.items():
        print(f"{name:10}{speed:12,.0f} decisions per second")
    ratio = speeds["thompson"] / speeds["vbos"]
    print(f"VBOS takes {ratio:.2f} times as long as Thompson sampling (target: {TARGET:g} or less)")
    return int(ratio > TARGET)
