"""Whole tests replayed through `vbos allocate`, a period at a time, beside other ways to split.

Every method meets the same tests, and starts from an even split. After each period the command gets
a table with a row for each test, period and arm. The Thompson rules get the same counts. Top-two
sampling gives each arm half its chance of being first or second, raises that to 1% and rescales, as
GrowthBook's `gbstats` does by default. A loss is the expected conversions that the best arm would
have added.
"""

import argparse
import contextlib
import io
import json
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.regret.asos import baselines
from benchmarks.tables import print_table
from vbos_jax.cli import main as command
from vbos_jax.environments.upworthy import PRIOR, click_rates

PERIODS = 20
READERS = 2500  # in each period of a headline test
SHOPPERS = 5000  # in each period at ASOS
DRAWS = 500  # behind a Thompson rule's shares


class Tests(NamedTuple):
    """T tests of up to A arms."""

    rates: np.ndarray  # `[T, P, A]`, and 0 for the arms that a test lacks
    present: np.ndarray  # `[T, A]`
    visitors: int  # in each period


# From the trials and successes so far, `[T, p, A]`, to the next period's shares. After the last
# period, the arm with the highest number is the method's leader.
Method = Callable[[Tests, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def upworthy(repeats: int, for_fitting: bool = False) -> Tests:
    """Each headline's measured click rate is its truth. The few tests of over 8 are left out."""
    tables = [x for arms, x in click_rates(for_fitting).items() if arms <= 8]
    rates = np.concatenate(
        [np.pad(x, ((0, 0), (0, 8 - x.shape[1])), constant_values=-1) for x in tables]
    )
    rates = np.tile(rates, (repeats, 1))
    return Tests(np.repeat(rates.clip(0)[:, None], PERIODS, 1), rates >= 0, READERS)


def asos(size: int) -> Tests:
    """Five made-up arms, each a fixed multiple of a real baseline. Those have a std of 3%."""
    rates = np.resize(baselines(PERIODS), (size, PERIODS))
    lifts = 1 + 0.03 * np.random.default_rng(1).normal(size=(size, 1, 5))
    return Tests((rates[..., None] * lifts).clip(0, 1), np.ones((size, 5), bool), SHOPPERS)


def run_command(trials: np.ndarray, wins: np.ndarray, flags: str) -> str:
    """What it prints. In one process, it compiles only once."""
    rows = np.column_stack([np.argwhere(trials > 0), trials[trials > 0], wins[trials > 0]])
    lines = ("{},{},{},{},{}\n".format(*row) for row in rows.tolist())
    printed, said = io.StringIO(), io.StringIO()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "results.csv")).write_text("test,day,arm,n,wins\n" + "".join(lines))
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(said):
            code = command(
                ["allocate", str(path), "--group=test", "--no-cumulative", *flags.split()]
            )
    if code:
        raise RuntimeError(said.getvalue())
    return printed.getvalue()


def through_command(flags: str) -> Method:
    """`{left}` and `{batch}` in the flags stand for the true numbers of visitors."""

    def method(tests: Tests, trials: np.ndarray, wins: np.ndarray, _: object) -> np.ndarray:
        left = (PERIODS - trials.shape[1]) * tests.visitors
        told = flags.format(left=max(left, 1), batch=tests.visitors) + " --details" * (left == 0)
        found = np.zeros(tests.present.shape)
        for row in json.loads(run_command(trials, wins, f"{told} --format json")):
            found[int(row["group"]), int(row["arm"])] = row["share" if left else "chance_best"]
        return found

    return method


def effects(trials: np.ndarray, wins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arms' effects by least squares within periods, and a root of their covariance."""
    totals = trials.sum(2, keepdims=True)
    baselines = wins.sum(2, keepdims=True) / totals
    information = np.eye(trials.shape[2]) * trials.sum(1)[:, None] - trials.mT @ (trials / totals)
    values, vectors = np.linalg.eigh(information)
    root = vectors * np.where(values > 1e-6, np.maximum(values, 1e-6) ** -0.5, 0)[:, None]
    mean = root @ root.mT @ (wins - trials * baselines).sum(1)[..., None]
    noise = (totals * baselines * (1 - baselines)).sum(1) / totals.sum(1)
    return mean[..., 0], root * np.sqrt(noise)[..., None]


def thompson(prior: tuple[float, float] | None, top_two: bool = False) -> Method:
    """On pooled counts with this Beta prior, or with none on the effects within periods."""

    def method(
        tests: Tests, trials: np.ndarray, wins: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        size, arms = tests.present.shape
        if prior is None:
            mean, root = effects(trials, wins)
            draws = mean[:, None] + rng.normal(size=(size, DRAWS, arms)) @ root.mT
        else:
            alpha, beta = prior[0] + wins.sum(1), prior[1] + (trials - wins).sum(1)
            draws = rng.beta(alpha[:, None], beta[:, None], (size, DRAWS, arms))
        draws = np.where(tests.present[:, None], draws, -np.inf)
        places = 2 if top_two and trials.shape[1] < PERIODS else 1
        shares = (draws >= np.sort(draws)[..., -places, None]).mean(1) / places
        return np.maximum(shares, 0.01 * top_two) * tests.present

    return method


def even(tests: Tests, trials: np.ndarray, wins: np.ndarray, _: object) -> np.ndarray:
    if trials.shape[1] < PERIODS:
        return tests.present * 1.0
    return wins.sum(1) / np.maximum(trials.sum(1), 1)


def replay(tests: Tests, method: Method) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each test's loss, and its trials and successes, `[T, P, A]`."""
    rng = np.random.default_rng(0)
    trials, wins = np.zeros((2, *tests.rates.shape), np.int64)
    for period in range(PERIODS):
        shares = (method if period else even)(tests, trials[:, :period], wins[:, :period], rng)
        drawn = rng.multinomial(tests.visitors, shares / shares.sum(1, keepdims=True))
        trials[:, period] = drawn * tests.present
        wins[:, period] = rng.binomial(trials[:, period], tests.rates[:, period])
    gaps = tests.rates.max(2, keepdims=True) - tests.rates
    return (trials * gaps).sum((1, 2)), trials, wins


def with_error(values: np.ndarray, form: str) -> str:
    return f"{values.mean():{form}} ± {values.std(ddof=1) / len(values) ** 0.5:{form}}"


def relative(losses: np.ndarray, others: np.ndarray) -> str:
    """The ratio of the means, with the error of paired tests."""
    ratio = losses.mean() / others.mean()
    return with_error(ratio + (losses - ratio * others) / others.mean(), ".2f")


def compare(title: str, tests: Tests, rivals: dict[str, Method]) -> None:
    """The first rival is the Thompson sampling that the others are measured by."""
    told = "--auto --horizon {left} --batch {batch}"
    methods = rivals | {
        "an even split": even,
        "no flags": through_command(""),
        "`--auto`": through_command("--auto"),
        "`--auto`, told the horizon and batch": through_command(told),
        "`--auto --floor 1%`": through_command("--auto --floor 1%"),
        "`--auto --floor 2%`": through_command("--auto --floor 2%"),
    }
    rows, losses, rates = [], [], tests.rates.mean(1)
    for name, method in methods.items():
        loss, trials, wins = replay(tests, method)
        losses.append(loss)
        leaders = method(tests, trials, wins, np.random.default_rng(1)).argmax(1)
        is_best = rates[np.arange(len(rates)), leaders] == rates.max(1)
        rows.append(
            [name, with_error(loss, ".1f"), relative(loss, losses[0]), with_error(is_best, ".1%")]
        )
    header = ["method", "conversions lost", "of Thompson's", "last leader is best"]
    print_table(
        f"{title}: {len(rates):,} tests, {PERIODS} periods of {tests.visitors:,}", header, rows
    )


def stopping(tests: Tests) -> list[str]:
    """What comes of keeping the leader as soon as the last line says that one could stop."""
    _, trials, wins = replay(tests, through_command("--auto"))
    stops: dict[int, tuple[int, int]] = {}
    for period in range(1, PERIODS + 1):
        printed = run_command(trials[:, :period], wins[:, :period], "--auto")
        for test, arm in re.findall(r"^In '(\d+)': '(\d+)' leads.* could stop now", printed, re.M):
            stops.setdefault(int(test), (period, int(arm)))
    periods, arms = np.transpose(list(stops.values()))
    rates = tests.rates.mean(1)[list(stops)]
    shortfall = 1 - rates[np.arange(len(rates)), arms] / rates.max(1)
    stopped = f"{len(stops)} of {len(tests.rates)}"
    return [
        stopped,
        f"{np.median(periods):g}",
        with_error(shortfall == 0, ".1%"),
        with_error(shortfall, ".2%"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--repeats", type=int, default=2, help="of about 400 tests on each data set"
    )
    parser.add_argument("--stopping", action="store_true", help="judge the advice to stop instead")
    options = parser.parse_args()
    headlines, shops = upworthy(options.repeats), asos(400 * options.repeats)
    if options.stopping:
        header = ["data", "stopped", "median period", "kept the best", "short of the best by"]
        rows = [["Upworthy", *stopping(headlines)], ["ASOS", *stopping(shops)]]
        print_table("Stopping when `--auto` first says that one could", header, rows)
        return
    for title, tests, prior in (("Upworthy", headlines, PRIOR), ("ASOS", shops, None)):
        care = "with a baseline for each period" if prior is None else "with Upworthy's prior"
        rivals = {
            f"Thompson sampling, {care}": thompson(prior),
            "Thompson sampling, pooled from Beta(1, 1)": thompson((1, 1)),
            f"top-two with a 1% floor, {care}": thompson(prior, top_two=True),
        }
        compare(title, tests, rivals)
