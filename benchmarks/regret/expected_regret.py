"""A run's regret as expected under its final posterior.

Where instances are drawn from the prior, this has the same mean as the run's true regret. It varies
far less, because the rare run that settles on a wrong arm is counted by its probability.
"""

from typing import Any

import numpy as np

_NODES = 64


def expected_regret(posterior: Any, pulls: np.ndarray) -> np.ndarray:
    """Σᵢ pullsᵢ · E(max μ − μᵢ) for a frozen SciPy distribution `[S, A]`, as `[S]`."""
    mean, std = posterior.mean(), posterior.std()
    best, width = mean.max(-1, keepdims=True), std.min(-1, keepdims=True)
    is_leader = np.arange(mean.shape[-1]) == mean.argmax(-1, keepdims=True)

    # E(max μ − μ_leader) = ∫ P(μ_leader ≤ x < max of the rest) dx, on a grid that widens outwards.
    low = np.arcsinh(-7 * std[is_leader][:, None] / width)
    high = np.arcsinh(((mean + 9 * std).max(-1, keepdims=True) - best) / width)
    nodes, step = np.linspace(low, high, _NODES, retstep=True)
    below = posterior.cdf(best + width * np.sinh(nodes))
    beaten = (below * is_leader).sum(-1) * (1 - np.where(is_leader, 1, below).prod(-1))
    excess = (beaten[..., None] * width * np.cosh(nodes) * step).sum(0)
    return (pulls * (best + excess - mean)).sum(-1)
