"""How far --auto pools the periods, by how steady the baseline is seen to be.

`Hierarchical.from_periods` compares arms only within a period, which wastes data if the baseline
holds still. So each period gets an anchor: a made-up arm whose mean never changes. For a noise s,
an anchor of s² / τ² trials is the prior that baselines scatter by τ. Here τ² starts at what the
data could not tell from 0, and grows exponentially with the evidence that the baseline moves. An
estimate of τ² would keep too much of the anchor, as a trend pulls on it one way for many periods.

The constants are round values. `python -m benchmarks fitting allocate` compares others.
"""

import numpy as np

from vbos_jax.cli.allocate.reading.moments import Moments, per
from vbos_jax.cli.allocate.reading.periods import History

FADING = 2.0  # standard errors of movement, over which an anchor falls by a factor of e


def anchors(history: History, groups: np.ndarray) -> Moments:
    """Each group's anchor in one period, `[G]`. It is empty if no arm has two periods."""
    arms, periods, cells = history
    owners, by_arm = groups[arms], cells.pooled(arms)
    keys, into = np.unique(owners * (periods.max() + 1) + periods, return_inverse=True)
    period_owners = keys // (periods.max() + 1)

    # How far each period is from its arms' usual means, and that distance's variance over s².
    misses = np.bincount(into, cells.totals - cells.counts * by_arm.means[arms])
    weights = np.bincount(into, cells.counts * (1 - per(cells.counts, by_arm.counts[arms])))
    size, scatter, weight, weight_squared = (
        np.bincount(period_owners, x)
        for x in (weights > 0, per(misses**2, weights), weights, weights**2)
    )
    within, overall = (
        per(np.bincount(owner, x.squares), np.bincount(owner, np.maximum(x.counts - 1, 0)))
        for owner, x in ((owners, cells), (groups, by_arm))
    )
    noise, freedom = np.where(within > 0, within, overall), np.maximum(size - 1, 1)
    # τ² and its standard error are in units of the variance that noise gives a typical period.
    moving, error = np.maximum(per(scatter, size * noise) - 1, 0), np.sqrt(2 / freedom)
    counts = per(weight_squared, weight) * size / freedom / error * np.exp(-moving / error / FADING)
    return Moments(counts, counts * by_arm.pooled(groups).means, counts * noise)
