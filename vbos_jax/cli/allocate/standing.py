"""How the arms stand: estimates, intervals, chances of being best and expected losses."""

from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from vbos_jax.cli.allocate.beliefs import Beliefs
from vbos_jax.cli.allocate.reading.results import Results

_TAILS = (0.025, 0.975)

Fields = Mapping[str, np.ndarray]


class Standing(NamedTuple):
    """Each field is `[N]`, in the rewards' own unit and sign. NaN stands for no value."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    chance: np.ndarray  # of being the best of its group
    loss: np.ndarray  # for each trial, against the best arm, if this one were chosen for good


def moments(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The mean and std of a Beta or a Gaussian."""
    if "alpha" not in fields:
        return fields["mean"], fields["std"]
    total = fields["alpha"] + fields["beta"]
    return fields["alpha"] / total, np.sqrt(fields["alpha"] * fields["beta"] / (total + 1)) / total


def independent_draws(fields: Fields, size: int, seed: int) -> np.ndarray:
    """From a Beta or a Gaussian, `[size, G, A]`. JAX would take longer to compile this."""
    rng, mask = np.random.default_rng(seed), fields["mask"]
    law, names = (
        (rng.beta, ("alpha", "beta")) if "alpha" in fields else (rng.normal, ("mean", "std"))
    )
    draws = np.zeros((size, *mask.shape))
    draws[:, mask] = law(fields[names[0]][mask], fields[names[1]][mask], (size, mask.sum()))
    return draws


def contest(samples: Iterable[np.ndarray], mask: np.ndarray) -> np.ndarray:
    """Each arm's chance and loss, `[2, G, A]`, from draws `[D, G, A]`. Tied arms share a win."""
    sums, size = np.zeros((2, *mask.shape)), 0
    for draws in samples:
        losses = draws.max(-1, keepdims=True, where=mask, initial=-np.inf) - draws
        wins = mask & (losses == 0)
        sums += (wins / wins.sum(-1, keepdims=True)).sum(0), losses.sum(0)
        size += len(draws)
    return sums / size


def standing_of(
    results: Results, beliefs: Beliefs, playable: np.ndarray, *figures: np.ndarray
) -> Standing:
    """Puts the posterior's mean, std, chance and loss back into the table's terms."""
    mean, std, chance, loss = figures
    if "alpha" in beliefs.fields:
        from scipy.special import betaincinv  # slow to import, and only needed here

        alpha, beta = (
            beliefs.fields[x] for x in ("alpha", "beta")[:: -1 if beliefs.minimize else 1]
        )
        mean, (low, high) = alpha / (alpha + beta), (betaincinv(alpha, beta, x) for x in _TAILS)
    else:
        mean = 0 - mean if beliefs.minimize else mean
        low, high = (mean + NormalDist().inv_cdf(x) * std for x in _TAILS)
    if "successes" in results.numbers:
        mean, low, high = np.clip([mean, low, high], 0, 1)
    # Until two rewards differ, a learned posterior has no unit.
    unknown = (
        np.zeros(len(mean), bool) if beliefs.history is None else _is_uniform(results, beliefs)
    )
    low, high = np.where(unknown, np.nan, [low, high])
    return Standing(mean, low, high, chance, np.where(playable & ~unknown, loss, np.nan))


def _is_uniform(results: Results, beliefs: Beliefs) -> np.ndarray:
    """Whether all the rewards of each arm's group are the same."""
    assert beliefs.history is not None
    arms, _, observed = beliefs.history
    return observed.pooled(results.groups[arms]).squares[results.groups] == 0
