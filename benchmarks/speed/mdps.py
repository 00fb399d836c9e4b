"""`solve_mdp` against Clarabel, how its time and memory grow, and what `init` saves."""

import statistics
import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import vbos_jax as vbos
from benchmarks.speed import cone_programs
from benchmarks.speed.timing import jitted, peak_bytes, seconds
from benchmarks.tables import print_table

Problem = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # mean, std, transitions, initial

_EPISODES = 10


def random_mdp(steps: int, states: int, actions: int, decades: float, seed: int = 0) -> Problem:
    """N(0, 1) means, log-uniform stds under 1, and dense transitions that every step shares."""
    rng, shape = np.random.default_rng(seed), (steps, states, actions)
    mean, std = rng.normal(size=shape), 10 ** (-decades * rng.random(shape))
    transitions = rng.dirichlet(np.full(states, 0.3), (1, states, actions))
    return mean, std, transitions, np.full(states, 1 / states)


def deep_sea(depth: int) -> Problem:
    """Midway through learning: the further right a state, the less it has been visited."""
    columns = np.arange(depth)
    moves = np.stack([columns - 1, columns + 1], 1).clip(0, depth - 1)
    mean = np.broadcast_to([0, -0.01 / depth], (depth, depth, 2))
    visits = 1000 * np.exp(-columns / 4)[:, None] * np.random.default_rng(0).random(mean.shape)
    return mean, (1 + visits) ** -0.5, np.eye(depth)[moves][None], np.eye(depth)[0]


def against_clarabel() -> None:
    sizes = [(10, 20, 4), (10, 50, 4), (20, 20, 4), (20, 50, 4)]
    with jax.enable_x64():
        rows = [
            _compared(f"{_label(size)}, {decades}", random_mdp(*size, decades, seed=decades))
            for size in sizes
            for decades in (1, 2, 3)
        ]
        mean = statistics.geometric_mean(row[4] for row in rows)
        rows.append(["geometric mean", "", "", "", mean, ""])
        rows += [_compared(f"DeepSea {depth}", deep_sea(depth)) for depth in (30, 50)]
    header = ["L × S × A, decades of stds", "steps", "ms", "Clarabel, ms", "ratio", "values differ"]
    print_table("MDPs in float64", header, rows)


def scaling() -> None:
    rows = []
    for size in [(20, 50, 4), (200, 50, 4), (20, 20, 40), (200, 20, 40)]:
        problem = jax.tree.map(np.float32, random_mdp(*size, 2))
        basis = np.random.default_rng(0).random((8, *size), np.float32)
        gradient = jax.grad(lambda *x: (_solve(*x).occupancy ** 2).sum(), range(4))
        calls = (
            jitted(_solve, *problem),
            jitted(gradient, *problem),
            jitted(_solve, *problem, basis),
        )
        plain, with_gradient, on_basis = seconds(*calls)
        memory = [peak_bytes(jax.jit(f).lower(*problem).compile()) for f in (_solve, gradient)]
        times = 1e3 * plain, with_gradient / plain, on_basis / plain
        rows.append([_label(size), int(calls[0]().num_steps), *times, *(x / 1e6 for x in memory)])
    header = [
        "L × S × A",
        "steps",
        "ms",
        "with a gradient",
        "on a basis of 8",
        "MB",
        "with a gradient",
    ]
    print_table("MDPs in float32, with times as ratios to the plain solve", header, rows)


def warm_starts() -> None:
    size, rng = (20, 50, 4), np.random.default_rng(0)
    large, first_action = random_mdp(*size, 2), np.broadcast_to(np.eye(4)[0], (1, *size))
    rows = [
        _learning("10 × 20 × 4", random_mdp(10, 20, 4, 2)),
        _learning(_label(size), large),
        _learning("with a limit", large, vbos.Linear(first_action, upper=3.0)),
        _learning("on a basis of 8", large, vbos.Basis(rng.random((8, *size)))),
        _learning("DeepSea 30", deep_sea(30)),
    ]
    header = [
        "L × S × A",
        "steps, cold",
        "steps, warm",
        "ms, cold",
        "cold ÷ warm",
        "cold ÷ unrelated start",
        "policies differ",
    ]
    print_table(f"MDPs in float32, solved after each of {_EPISODES} episodes", header, rows)


def _learning(label: str, problem: Problem, *constraints: Any) -> list[Any]:
    """Plays episodes whose rewards have noise of std 1, and solves after each in three ways."""
    mean, std, transitions, initial = problem
    dynamics = jax.device_put((np.float32(transitions), np.float32(initial)))

    @jax.jit
    def plan(posterior: vbos.Gaussian, dynamics: Any, constraints: Any, init: Any) -> Any:
        return vbos.solve_mdp(posterior, *dynamics, constraints=constraints, init=init)

    def solve(posterior: vbos.Gaussian, init: vbos.MDPSolution | None) -> vbos.MDPSolution:
        return plan(posterior, dynamics, constraints, init)

    rng = np.random.default_rng(0)
    truth, posteriors = rng.normal(mean, std), [vbos.Gaussian(np.float32(mean), np.float32(std))]
    plans = [solve(posteriors[0], None)]
    for _ in range(_EPISODES):
        state, played = rng.choice(len(initial), p=initial), np.zeros(mean.shape)
        for step, probs in enumerate(np.float64(plans[-1].probs)):
            action = rng.choice(mean.shape[2], p=probs[state] / probs[state].sum())
            played[step, state, action] = 1
            state = rng.choice(len(initial), p=transitions[0, state, action])
        precision = std**-2 + played
        mean, std = mean + played * (rng.normal(truth) - mean) / precision, precision**-0.5
        posteriors.append(vbos.Gaussian(np.float32(mean), np.float32(std)))
        plans.append(solve(posteriors[-1], plans[-1]))

    other = solve(vbos.Gaussian(np.float32(rng.normal(size=mean.shape)), np.float32(std)), None)
    later = jax.device_put(posteriors[1:])
    calls = [
        lambda starts=starts: list(map(solve, later, starts))
        for starts in ([None] * _EPISODES, plans[:-1], [other] * _EPISODES)
    ]
    cold, warm = calls[0](), calls[1]()
    for solution in cold + warm:
        solution.raise_for_status()
    steps = [statistics.mean(float(x.num_steps) for x in run) for run in (cold, warm)]
    differ = max(np.abs(x.probs - y.probs).max() for x, y in zip(cold, warm, strict=True))
    plain, *others = seconds(*calls)
    return [label, *steps, 1e3 * plain / _EPISODES, *(plain / x for x in others), f"{differ:.0e}"]


def _solve(mean: Any, std: Any, transitions: Any, initial: Any, *basis: Any) -> vbos.MDPSolution:
    constraints = [vbos.Basis(policies) for policies in basis]
    return vbos.solve_mdp(vbos.Gaussian(mean, std), transitions, initial, constraints=constraints)


def _compared(label: str, problem: Problem) -> list[Any]:
    objective, _, constraints = cone_programs.mdp(*problem)
    return [label, *compared(jitted(_solve, *problem), objective, constraints)]


def compared(call: Any, objective: Any, constraints: list, share: float = 1.0) -> list[Any]:
    """Steps, times, their ratio, and how far the objective is from that share of the value."""
    program, solution = cp.Problem(cp.Maximize(objective), constraints), call()
    solution.raise_for_status()
    (ours,) = seconds(call, budget=0.5)
    try:
        with warnings.catch_warnings(action="ignore"):  # the last column shows any inaccuracy
            theirs = cone_programs.solver_seconds(program, cp.CLARABEL, repeats=2)
    except cp.SolverError:
        return [int(solution.num_steps), 1e3 * ours, "fails", "", ""]
    differ = f"{abs(program.value / (share * solution.value) - 1):.0e}"
    return [int(solution.num_steps), 1e3 * ours, 1e3 * theirs, theirs / ours, differ]


def _label(size: tuple[int, ...]) -> str:
    return " × ".join(map(str, size))
