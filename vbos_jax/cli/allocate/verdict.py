"""Saying in plain words how a test stands, and when one could stop."""

import math
from collections.abc import Iterator

import numpy as np

from vbos_jax.cli.allocate.leader import is_thin
from vbos_jax.cli.allocate.messages import quoted
from vbos_jax.cli.allocate.reading.results import Results
from vbos_jax.cli.allocate.shares import Answer
from vbos_jax.cli.allocate.standing import Standing

SURE = 0.95  # the leader's chance of being best at which one could stop
NEGLIGIBLE = 0.005  # or its expected loss, as a share of `_stake`
_ENOUGH_TRIALS = 100  # in a test, before either counts
_ENOUGH_OUTCOMES = 20  # and as many successes, and failures
_MOST_DECIMALS = 10
_SURPRISE = 0.1  # by which a share must exceed a chance to need explaining


def chance_text(chance: float) -> str:
    return "<1%" if chance < 0.01 else ">99%" if chance > 0.99 else f"{math.floor(100 * chance)}%"


def reward_texts(results: Results, standing: Standing) -> list[list[str]]:
    """The estimates, intervals and losses, to two digits of each group's narrowest interval."""
    scale, sign = (100, "%") if "successes" in results.numbers else (1, "")
    widths = np.full(results.groups.max() + 1, np.inf)
    spans = scale * (standing.high - standing.low)
    np.minimum.at(widths, results.groups, np.where(spans > 0, spans, np.inf))
    decimals = np.where(widths < np.inf, np.maximum(1 - np.floor(np.log10(widths)), 0), np.inf)

    def texts(values: np.ndarray, more: int = 0) -> list[str]:
        forms = [f"z.{x + more:.0f}f" if x < _MOST_DECIMALS else "z.6g" for x in decimals]
        return [
            "-" if math.isnan(x) else format(x, forms[group] if abs(x) < 1e15 else ".6g") + sign
            for x, group in zip((scale * values).tolist(), results.groups.tolist(), strict=True)
        ]

    ends = zip(texts(standing.low), texts(standing.high), strict=True)
    intervals = [low if low == "-" else f"{low} to {high}" for low, high in ends]
    return [texts(standing.estimate), intervals, texts(standing.loss, more=1)]


def verdicts(results: Results, answer: Answer) -> Iterator[str]:
    """One line for each group."""
    order = np.argsort(results.groups, kind="stable")
    names = results.cells.columns.get("group")
    for members in np.split(order, np.cumsum(np.bincount(results.groups))[:-1]):
        line = _verdict(results, answer, members[answer.limits.playable[members]])
        yield line if names is None else f"In {quoted(names[members[0]])}: {line}"


def _verdict(results: Results, answer: Answer, arms: np.ndarray) -> str:
    standing, names = answer.standing, results.cells.columns["arm"]
    assert standing is not None
    merits = standing.estimate[arms] * (-1 if answer.minimize else 1)
    leader = arms[merits.argmax()]
    name, chance, loss = quoted(names[leader]), standing.chance[leader], standing.loss[leader]
    if len(arms) == 1:
        return f"{name} is the only arm, so there is nothing to compare."
    if math.isnan(loss) or _is_early(results.numbers, arms):
        return "It is too early to name a leader or to stop: there are too few results."

    trials = results.numbers.get("trials")
    if trials is not None and is_thin(trials[arms])[merits.argmax()]:
        few = f"{trials[leader]:.0f} trial{'s' * int(trials[leader] != 1)}"
        return f"{name} looks best, but on {few}, which is too early to tell. Keep going."

    place = "shares the lead" if (merits == merits.max()).sum() > 1 else "leads"
    said = f"{name} {place}, and its chance of being best is {chance_text(chance)}."
    if chance >= SURE:
        return f"{said} You could stop now and keep it."
    rule = f"at a {SURE:.0%} chance"
    if little := NEGLIGIBLE * _stake(results.numbers, standing.estimate[leader], leader):
        limit = f"{100 * little:.2g}%" if "successes" in results.numbers else f"{little:.3g}"
        if loss < little:
            return f"{said} You could stop now and keep it, as its expected loss is under {limit}."
        rule += f", or an expected loss under {limit}"
    return f"{said} {_surprise(names, answer, arms, leader)}Keep going: you could stop {rule}."


def _stake(numbers: dict[str, np.ndarray], estimate: float, arm: int) -> float:
    """The estimate's size, up to the failures' rate or the spread of rewards. 0 if unknown."""
    if "successes" in numbers:
        return min(estimate, 1 - estimate)
    if "trials" not in numbers:
        return 0
    return min(abs(estimate), numbers["std"][arm] * numbers["trials"][arm] ** 0.5)


def _surprise(names: list[str], answer: Answer, arms: np.ndarray, leader: int) -> str:
    """Explains a share that is far above its arm's chance, unless a limit put it there."""
    assert answer.standing is not None
    favourite = arms[answer.shares[arms].argmax()]
    least = 0 if answer.limits.box is None else answer.limits.box[0][favourite]
    if answer.shares[favourite] <= max(answer.standing.chance[favourite], least) + _SURPRISE:
        return ""
    if favourite == leader:
        return "Its share is higher, as it is the best bet until the next run. "
    return f"{quoted(names[favourite])} gets a large share, to find out if it is better. "


def _is_early(numbers: dict[str, np.ndarray], arms: np.ndarray) -> bool:
    if "trials" not in numbers:
        return False
    trials = numbers["trials"][arms].sum()
    if "successes" not in numbers:
        return trials < _ENOUGH_TRIALS
    successes = numbers["successes"][arms].sum()
    return trials < _ENOUGH_TRIALS or min(successes, trials - successes) < _ENOUGH_OUTCOMES
