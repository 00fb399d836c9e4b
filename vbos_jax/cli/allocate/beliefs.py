"""From each arm's results to the fields of a posterior, in which higher is better."""

import argparse
from typing import NamedTuple

import numpy as np

from vbos_jax.cli.allocate.baseline import anchors
from vbos_jax.cli.allocate.messages import listed, quoted
from vbos_jax.cli.allocate.reading.moments import Moments, per
from vbos_jax.cli.allocate.reading.numerals import MAX_COUNT
from vbos_jax.cli.allocate.reading.periods import History
from vbos_jax.cli.allocate.reading.results import Results

_NOMINAL_TRIALS = 1000  # behind the least sure mean, in a table that does not say
_RARE = 0.2  # a rate below which Beta(1, 1) is far too hopeful
_FEW_SUCCESSES = 3  # expected of an arm at the others' rate, below which that prior decides


class Beliefs(NamedTuple):
    """A Beta's or a Gaussian's `fields`, `[N]`, or with --auto the data to learn from."""

    fields: dict[str, np.ndarray]
    history: History | None  # whose periods count from 0 in each group
    minimize: bool  # the rewards have been negated, or a Beta's fields swapped
    anchors: Moments | None = None  # each group's, if there are periods


def beliefs_of(results: Results, options: argparse.Namespace, notes: list[str]) -> Beliefs:
    is_rate = "successes" in results.numbers
    if is_rate and options.noise_std is not None:
        raise ValueError("--noise-std applies to a mean and a std, not to trials and successes")
    if options.prior is not None and not is_rate:
        raise ValueError("--prior applies to trials and successes, not to a mean and a std")
    if options.prior is not None and options.auto:
        raise ValueError("--prior does not go with --auto, which learns the prior from the table")
    needs_trials = options.horizon is not None or (options.auto and options.batch is not None)
    if needs_trials and options.noise_std is None and results.moments is None:
        raise ValueError(
            f"{'--horizon' if options.horizon else '--batch'} needs to know what a mean and a std "
            "rest on. Add a column of trials (--trials), or give the std of one reward with "
            "--noise-std."
        )

    if options.minimize and "failures" in results.cells.columns:
        name = quoted(results.cells.names["failures"])
        notes.append(f"--minimize seeks the most {name}. For the fewest, leave it out.")

    if options.auto:
        history = _history(results, options.noise_std, notes)
        if is_rate:
            history = _tempered(history, results)
        if options.minimize:
            negated = history.moments._replace(totals=-history.moments.totals)
            history = history._replace(moments=negated)
        held = anchors(history, results.groups) if history.periods.any() else None
        return Beliefs({}, history, options.minimize, held)
    if is_rate:
        fields = _beta_fields(results, options.prior, options.minimize, notes)
    else:
        fields = _gaussian_fields(results, options.minimize, notes)
        if needs_trials and options.noise_std is None:
            fields["counts"] = results.numbers["trials"]
    return Beliefs(fields, None, options.minimize)


def _beta_fields(
    results: Results, prior: tuple[float, float] | None, minimize: bool, notes: list[str]
) -> dict[str, np.ndarray]:
    trials, successes = results.numbers["trials"], results.numbers["successes"]
    if prior is None:
        rate = _others_rate(results, trials - successes if minimize else successes)
        if (new := (rate > 0) & (rate < _RARE) & (trials * rate < _FEW_SUCCESSES)).any():
            notes.append(
                f"With so few trials, the prior Beta(1, 1) makes {_names(results, new)} look much "
                "better than the other arms' rates suggest. --auto learns the prior instead."
            )
    alpha, beta = np.add(np.reshape(prior or (1, 1), (2, 1)), [successes, trials - successes])
    if (over := np.maximum(alpha, beta) > MAX_COUNT).any():
        cause = f"is over the limit of {MAX_COUNT:g} with the prior"
        role = "trials" if "trials" in results.cells.columns else "arm"
        raise results.cells.error(role, int(over.argmax()), cause)
    return {"alpha": beta, "beta": alpha} if minimize else {"alpha": alpha, "beta": beta}


def _gaussian_fields(results: Results, minimize: bool, notes: list[str]) -> dict[str, np.ndarray]:
    mean, std = results.numbers["mean"], results.numbers["std"]
    if "std" not in results.cells.columns and not results.numbers["trials"].all():
        index = int(results.numbers["trials"].argmin())
        raise results.cells.error("arm", index, "has no trials, and so no mean. Use --auto.")
    if (std == 0).any():
        notes.append(
            f"A standard error of 0 says that the mean of {_names(results, std == 0)} is known "
            "exactly, for good. If the data are just too few, use --auto, with a column of trials."
        )
    return {"mean": -mean if minimize else mean, "std": std}


def _names(results: Results, which: np.ndarray) -> str:
    return listed([results.cells.columns["arm"][i] for i in np.flatnonzero(which)])


def _history(results: Results, noise_std: float | None, notes: list[str]) -> History:
    if results.moments is not None and noise_std is not None:
        raise ValueError("--noise-std does not go with --auto and trials, as it learns the noise")
    if results.history is not None and len(results.history.arms) > len(results.groups):
        arms, periods, moments = results.history
        starts = results.groups[arms] * (periods.max() + 1)
        keys, into = np.unique(starts + periods, return_inverse=True)
        periods = into - np.searchsorted(keys, starts)
        said = f"{periods.max() + 1:,} periods of {quoted(results.cells.names['period'])}"
        notes.append(f"Allowed for a baseline that moves between the {said}.")
        return History(arms, periods, moments)
    arms = np.arange(len(results.groups))
    return History(arms, arms * 0, results.moments or _implied(results, noise_std, notes))


def _tempered(history: History, results: Results) -> History:
    """Weighs down an arm whose few trials a Gaussian would take for strong evidence.

    At a rate of 3%, a first visitor who converts is 5.7 stds out, yet happens once in 33 times. So
    the arm counts only as much as makes its squared distance in stds equal its binomial deviance.
    An arm that has had both outcomes needs none of this, as its own variance widens it.
    """
    trials, successes = results.numbers["trials"], results.numbers["successes"]
    rate = _others_rate(results, successes)
    seen, expected = np.array([successes, trials - successes]), trials * np.array([rate, 1 - rate])
    deviance = 2 * (seen * np.log(np.where(seen * expected > 0, per(seen, expected), 1))).sum(0)
    distance = per((seen - expected) ** 2, expected).sum(0)
    is_streak = (seen.min(0) == 0) & (expected.min(0) > 0) & (distance > np.maximum(deviance, 1))
    weights = np.where(is_streak, per(deviance, distance), 1)[history.arms]
    return history._replace(moments=Moments(*(weights * field for field in history.moments)))


def _others_rate(results: Results, outcomes: np.ndarray) -> np.ndarray:
    """For each arm, the share of the rest of its group's trials that had this outcome."""
    groups, trials = results.groups, results.numbers["trials"]
    return per(*(np.bincount(groups, x)[groups] - x for x in (outcomes, trials)))


def _implied(results: Results, noise_std: float | None, notes: list[str]) -> Moments:
    """The trials that would give these standard errors, if all arms had the same noise."""
    mean, std = results.numbers["mean"], results.numbers["std"]
    if noise_std is None:
        widest = np.zeros(results.groups.max() + 1)
        np.maximum.at(widest, results.groups, std)
        noise = widest[results.groups] * _NOMINAL_TRIALS**0.5
        notes.append(
            f"With no column of trials, took the least sure mean to rest on {_NOMINAL_TRIALS:,}."
        )
    else:
        noise = np.full_like(std, noise_std)
    if (sure := (std * MAX_COUNT**0.5 <= noise) | (noise == 0)).any():
        cause = "does not tell --auto how many trials the mean rests on. Name them with --trials."
        raise results.cells.error("std", int(sure.argmax()), cause)
    counts = (noise / np.maximum(std, noise / MAX_COUNT)) ** 2
    return Moments(counts, counts * mean, counts * noise**2)
