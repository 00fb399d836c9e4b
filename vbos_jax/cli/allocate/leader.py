"""What --auto asks of a split beyond the horizon rule, which may send a whole batch to one arm.

- A newcomer, whose trials so far are few beside the batch, gets at most an even share, which is
  plenty to find out about it. It gets more only if it leads on more than a handful of trials.
- Where the baseline moves, arms are compared within periods, and the leader is the yardstick. Its
  trials teach only about the others, so it gets no bonus for its own doubt. And it keeps half of
  the traffic, for them to be compared with.

The constants are round values. `python -m benchmarks fitting allocate` compares others.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

LEADERS_SHARE = 0.5
_GROWTH = 10  # times its trials so far, which any arm may get
_HANDFUL = 100  # trials
_TIE = 1e-9  # of a std, within which two arms both lead


def is_thin(trials: np.ndarray) -> np.ndarray:
    """Which arms, `[..., A]`, have so few trials beside another's that a lead may be a fluke."""
    return trials < np.minimum(_HANDFUL, trials.max(-1, keepdims=True) / _GROWTH)


def newcomers_caps(
    trials: np.ndarray, batch: np.ndarray, mask: np.ndarray
) -> dict[str, np.ndarray]:
    """The inputs for `restrain`, if there is any newcomer."""
    caps = np.maximum(_GROWTH * trials / batch[:, None], 1 / mask.sum(-1, keepdims=True))
    return {"caps": np.minimum(caps, 1), "thin": is_thin(trials)} if (caps[mask] < 1).any() else {}


def yardstick(
    anchors: np.ndarray, has_periods: np.ndarray, batch: np.ndarray
) -> dict[str, np.ndarray]:
    """The inputs for `restrain`: how much of its doubt a leader keeps, and its least share."""
    kept = np.where(has_periods, anchors / (anchors + batch), 1)
    return {"leaders_doubt": kept[:, None], "leaders_share": LEADERS_SHARE * has_periods[:, None]}


def restrain(mean: Array, std: Array, inputs: dict[str, Array]) -> tuple[Array, Array, Array]:
    """The stds and the least and greatest shares, `[G, A]`. The user's own limits come first."""
    mask = inputs["mask"]
    lower, upper = (
        inputs.get("lower", jnp.zeros_like(mean)),
        inputs.get("upper", jnp.ones_like(mean)),
    )
    leads = mask & (mean >= mean.max(-1, keepdims=True, where=mask, initial=-jnp.inf) - _TIE * std)
    if "caps" in inputs:
        capped = jnp.where(leads & ~inputs["thin"], upper, jnp.clip(inputs["caps"], lower, upper))
        upper = jnp.where(capped.sum(-1, keepdims=True, where=mask) >= 1, capped, upper)
    if "leaders_share" in inputs:
        spare, ties = 1 - lower.sum(-1, keepdims=True, where=mask), leads.sum(-1, keepdims=True)
        least = jnp.minimum(inputs["leaders_share"] / ties, lower + spare / ties)
        lower = jnp.where(leads, jnp.clip(least, lower, upper), lower)
        std = jnp.where(leads, std * inputs["leaders_doubt"], std)
    return std, lower, upper
