"""The trials to come: guessing a --horizon and a --batch, and saying what follows from them."""

import numpy as np

from vbos_jax.cli.allocate.beliefs import Beliefs
from vbos_jax.cli.allocate.reading.results import Results
from vbos_jax.cli.allocate.shares import Policy

BATCHES_TO_COME = 10  # at the least. `python -m benchmarks fitting allocate` compares others.
BATCHES_SO_FAR = 4  # in a table that has no periods
_RECENT_PERIODS = 7
_LEAST_BATCH = 100


def guess_traffic(
    results: Results, beliefs: Beliefs, horizon: float | None, batch: float | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's horizon and batch, `[G]`.

    A batch is a recent period's traffic. The test goes on for as long again, or for longer while it
    is young.
    """
    assert beliefs.history is not None
    arms, periods, moments = beliefs.history
    groups = results.groups[arms]
    so_far = np.bincount(groups, moments.counts)
    if batch is not None:
        batches = np.full_like(so_far, batch)
    elif periods.any():
        last = np.zeros(len(so_far), np.int64)
        np.maximum.at(last, groups, periods)
        recent = np.bincount(groups, moments.counts * (periods > last[groups] - _RECENT_PERIODS))
        batches = _rounded(np.maximum(recent / np.minimum(last + 1, _RECENT_PERIODS), 1))
    else:
        batches = _rounded(np.maximum(so_far / BATCHES_SO_FAR, _LEAST_BATCH))
        if horizon is not None:  # a mere guess must not make the split greedy
            batches = np.minimum(batches, _rounded(np.maximum(horizon / BATCHES_SO_FAR, 1)))
    if horizon is None:
        horizons = _rounded(np.maximum(so_far, BATCHES_TO_COME * batches))
    else:
        horizons = np.full_like(so_far, horizon)

    guesses = [f"--horizon {horizons[0]:.0f} (the trials still to come)"] * (horizon is None)
    guesses += [f"--batch {batches[0]:.0f} (the trials until your next run)"] * (batch is None)
    if guesses:
        whose = " for the first group, and likewise for the others" * (len(so_far) > 1)
        notes.append(f"Guessed {' and '.join(guesses)}{whose}.")
    return horizons, batches


def _rounded(counts: np.ndarray) -> np.ndarray:
    """To whole numbers of two digits, so that a guess can be typed again."""
    step = 10 ** np.maximum(np.floor(np.log10(counts)) - 1, 0)
    return np.round(counts / step) * step


def advice(policy: Policy, has_batch: bool, is_limited: bool) -> list[str]:
    if policy.horizon is None:
        is_papers = policy.exploration == 1 and not is_limited
        subject = "This is the paper's policy, which" if is_papers else "This policy"
        fix = "--auto or --horizon N would explore less"
        return [f"{subject} explores as if there were no end. {fix}."]
    if np.all(np.greater_equal(policy.batch, policy.horizon)):
        return ["No trials come after this batch, so the split is greedy."]
    if not has_batch:
        return ["This split is for the next trial alone. If N trials will share it, add --batch N."]
    return []
