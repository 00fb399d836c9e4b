"""Solving for each arm's share of its group's traffic, a block of groups at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbos_jax.api.solve import solve
from vbos_jax.cli.allocate import leader, standing
from vbos_jax.cli.allocate.beliefs import Beliefs
from vbos_jax.cli.allocate.limits import Limits
from vbos_jax.cli.allocate.padding import Block, blocks, period_cells
from vbos_jax.cli.allocate.reading.results import Results
from vbos_jax.cli.programs import run_program
from vbos_jax.objective.constraints import Bounds
from vbos_jax.objective.horizon import Horizon
from vbos_jax.posteriors.base import Posterior
from vbos_jax.posteriors.beta import Beta
from vbos_jax.posteriors.gaussian import Gaussian
from vbos_jax.posteriors.hierarchical import Hierarchical
from vbos_jax.solvers.solution import Status

_SMALL = 16_384  # entries in a block, up to which compiling takes far longer than running
_DRAWS = 16_384  # of each arm, which put a chance within a percentage point
_LEAST_DRAWS = 64
_ALL_DRAWS = 2**24  # of all arms together, unless that leaves each too few
_DRAWS_AT_ONCE = 2**21


class Policy(NamedTuple):
    """One number for all groups, or `[G]`. None stands for a flag left out."""

    horizon: float | np.ndarray | None
    batch: float | np.ndarray
    noise_std: float | None
    exploration: float


class Answer(NamedTuple):
    shares: np.ndarray  # `[N]`
    standing: standing.Standing | None
    limits: Limits
    minimize: bool


def solve_shares(
    results: Results,
    beliefs: Beliefs,
    limits: Limits,
    policy: Policy,
    is_detailed: bool,
    notes: list[str],
) -> Answer:
    """The shares and, if asked, how the arms stand. Raises if the solver falls short."""
    size = len(results.groups)
    draws = int(np.clip(_ALL_DRAWS // size, _LEAST_DRAWS, _DRAWS)) * is_detailed
    if 0 < draws < _DRAWS:
        notes.append(f"With so many arms, the chances and losses rest on only {draws:,} draws.")
    found = np.empty((5 if is_detailed else 1, size))
    num_periods = 1 if beliefs.history is None else beliefs.history.periods.max() + 1
    with jax.enable_x64(True):  # float32 would round counts from 17 million up
        for block in blocks(results.groups, num_periods):
            inputs = _inputs(block, beliefs, limits, policy)
            status, *values = _solve_block(inputs, draws)
            if (failed := np.flatnonzero(status != Status.CONVERGED)).size:
                cause = f"could not be solved to full accuracy ({Status(status[failed[0]]).name})"
                raise results.group_error(block.groups[failed[0]], cause)
            found[:, block.arms[block.mask]] = np.array(values)[:, block.mask]
    shares, *details = found
    stands = standing.standing_of(results, beliefs, limits.playable, *details) if details else None
    return Answer(shares, stands, limits, beliefs.minimize)


def _inputs(block: Block, beliefs: Beliefs, limits: Limits, policy: Policy) -> dict[str, Any]:
    """The policy's numbers are arrays too, so that other values need no new program."""
    per_arm = beliefs.fields | dict(zip(("lower", "upper"), limits.box or (), strict=False))
    inputs: dict[str, Any] = {name: values[block.arms] for name, values in per_arm.items()}
    for name, value in policy._asdict().items():
        if value is not None:
            inputs[name] = value[block.groups] if np.ndim(value) else np.float64(value)
    inputs |= {"mask": block.mask & limits.playable[block.arms], "seed": np.uint32(0)}
    if beliefs.history is None:
        return inputs

    cells = period_cells(block, beliefs.history)
    inputs |= leader.newcomers_caps(cells[0].sum(1), inputs["batch"], inputs["mask"])
    if beliefs.anchors is not None:  # as one more arm, in the periods that have any trials
        anchors, is_used = beliefs.anchors.take(block.groups), cells[0].any(-1)
        inputs |= leader.yardstick(anchors.counts, is_used.sum(1) > 1, inputs["batch"])
        cells = np.concatenate([cells, (anchors.fields()[..., None] * is_used)[..., None]], -1)
    return inputs | {"cells": cells}


def _solve_block(inputs: dict[str, Any], draws: int) -> list[np.ndarray]:
    """The status and the shares, and with any draws the means, stds, chances and losses."""
    mask, is_learned = inputs["mask"], "cells" in inputs
    at_once = min(draws, max(_DRAWS_AT_ONCE // mask.size, 1))
    is_small = (inputs["cells"][0] if is_learned else mask).size <= _SMALL
    first = run_program(_allocate, at_once * is_learned, inputs, quick=is_small)
    if not draws:
        return [first["status"], first["shares"]]

    def samples() -> Iterator[np.ndarray]:
        for seed in range(-(-draws // at_once)):
            if not is_learned:
                yield standing.independent_draws(inputs, at_once, seed)
            elif seed == 0:  # all that a small table needs, so that it compiles one program
                yield first["draws"]
            else:
                more = {"belief": first["belief"], "seed": np.uint32(seed)}
                yield run_program(_draw, at_once, more, quick=False)["draws"]

    moments = (first["mean"], first["std"]) if is_learned else standing.moments(inputs)
    return [first["status"], first["shares"], *moments, *standing.contest(samples(), mask)]


def _allocate(draws: int, inputs: dict[str, Array]) -> dict[str, Array]:
    belief = posterior = _posterior(inputs)
    counts, lower, upper = (inputs.get(name) for name in ("counts", "lower", "upper"))
    if inputs.keys() & {"caps", "leaders_share"}:
        std, lower, upper = leader.restrain(belief.mean, jnp.sqrt(belief.variance), inputs)
        posterior, counts = Gaussian(belief.mean, std), belief.num_pulls()
    horizon = None
    if "horizon" in inputs:
        noise_std, batch = inputs.get("noise_std"), inputs["batch"]
        horizon = Horizon(inputs["horizon"], noise_std=noise_std, counts=counts, batch=batch)
    solution = solve(
        posterior,
        exploration=inputs["exploration"],
        mask=inputs["mask"],
        constraints=[] if lower is None or upper is None else [Bounds(lower=lower, upper=upper)],
        horizon=horizon,
    )
    found = {"shares": solution.probs, "status": solution.status}
    if draws:
        found["belief"] = jnp.stack(jax.tree.leaves(belief))
        found |= _draw(draws, inputs | found)
        found |= {"mean": belief.mean, "std": jnp.sqrt(belief.variance)}
    return found


def _draw(draws: int, inputs: dict[str, Array]) -> dict[str, Array]:
    """The arms share their doubt about the prior, so they are drawn together."""
    key = jax.random.key(inputs["seed"])
    return {"draws": Hierarchical(*inputs["belief"]).sample(key, (draws,))}


def _posterior(inputs: dict[str, Array]) -> Posterior:
    if "alpha" in inputs:
        return Beta(inputs["alpha"], inputs["beta"])
    if "std" in inputs:
        return Gaussian(inputs["mean"], inputs["std"])
    if "leaders_share" not in inputs:
        return Hierarchical(*inputs["cells"][:, :, 0])
    return jax.tree.map(lambda field: field[:, :-1], Hierarchical.from_periods(*inputs["cells"]))
