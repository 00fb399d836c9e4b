"""Each arm's results period by period: the periods' order, and running totals."""

import contextlib
import re
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from vbos_jax.cli.allocate.messages import quoted
from vbos_jax.cli.allocate.reading.cells import Cells
from vbos_jax.cli.allocate.reading.moments import Moments
from vbos_jax.cli.allocate.reading.names import words

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TIME_OF_DAY = re.compile(r"(?<=\d)(?:T|,? +(?:at )?)\d\d?:\d\d.*")
_UNIX_TIME = re.compile(r"(1\d{9})(?:\d{3}){0,3}(?:\.\d*)?")  # in seconds, or finer
_EXCEL_TIME = re.compile(r"[45]\d{4}[.,]\d+")  # in days
_DATE_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y", "%m %d", "%d %m"),
    *("%b %d %Y", "%d %b %Y", "%d %b %y", "%B %d %Y", "%d %B %Y", "%b %d", "%d %b"),
    *("%a %b %d %Y", "%A %B %d %Y", "%b %Y", "%B %Y"),
)
_RUNNING = re.compile(r"(?<![a-z])(?:cum[ul_ .]|running|to.date|so.far)", re.IGNORECASE)
_CHOICE = "Give --cumulative, or --no-cumulative to add the rows up."
_REVISION = 0.05  # the share of a running total of successes that refunds may take back
_SURE_RUN = 3  # periods in which everything rises, from which that is no chance
_SURE_GROWTH = 1.5  # two periods' running total is nearer to twice the first than to once


class History(NamedTuple):
    """Entries in order of arm and then of period, one for each pair that the table has."""

    arms: np.ndarray
    periods: np.ndarray
    moments: Moments


def days(times: list[str]) -> list[str]:
    """Cuts timestamps down to their days, and leaves any other label as it is."""
    if all(map(_ISO_DATE.fullmatch, {time[:10] for time in times})):
        return [time[:10] for time in times]
    cut = {time: _day(time) for time in set(times)}
    return [cut[time] for time in times]


def _day(time: str) -> str:
    if match := _UNIX_TIME.fullmatch(time):
        return str(int(match[1]) // 86400)
    return time[:5] if _EXCEL_TIME.fullmatch(time) else _TIME_OF_DAY.sub("", time)


def history_of(
    cells: Cells, moments: Moments, cumulative: bool | None, notes: list[str]
) -> tuple[History, Moments]:
    """What each period added, and each arm's sum.

    Args:
        cells: the rows' labels. With no period among them, an arm's rows are taken in turn.
        moments: the rows' numbers.
        cumulative: whether those are running totals. If None, they must not look like that.
        notes: gets a note if they may be.
    """
    arms = cells.codes("group", "arm")
    periods = _periods(cells, moments.counts) if "period" in cells.columns else _turns(arms)
    _, firsts, into = np.unique(arms * (periods.max() + 1) + periods, True, True)
    history = History(arms[firsts], periods[firsts], moments.pooled(into))
    follows = np.append(False, np.diff(history.arms) == 0)
    counts, totals, _ = history.moments
    falls = np.diff(counts, prepend=0) < 0
    if not cells.names.keys() & {"mean", "rate"}:  # whose totals may fall, if only by rounding
        falls |= totals < (1 - _REVISION) * np.roll(totals, 1)
    falls &= follows

    if cumulative:
        if falls.any():
            cause = "has less than in the period before, so these are no running totals"
            fix = "Correct the row, or leave out --cumulative to add the rows up."
            raise cells.error("arm", firsts[falls.argmax()], f"{cause}. {fix}")
        if "mean" not in cells.names:
            revised = Moments.of_successes(counts, _least_from_here(totals, history.arms))
            history = history._replace(moments=revised)
        is_last = np.append(~follows[1:], True)
        return _increments(history, follows), history.moments.take(is_last)
    if cumulative is None and follows.any():
        if named := [x for x in cells.names.values() if _RUNNING.search(f"{x} {words(x)}")]:
            raise ValueError(f"{quoted(named[0])} is named like a running total. {_CHOICE}")
        if not falls.any():
            _doubt_rises(cells, history, follows, notes)
    return history, moments.pooled(arms)


def _least_from_here(values: np.ndarray, arms: np.ndarray) -> np.ndarray:
    """The least of each entry and its arm's later ones, so that a revision applies backwards."""
    distinct, ranks = np.unique(values, return_inverse=True)
    least = np.minimum.accumulate((arms * len(distinct) + ranks)[::-1])[::-1]
    return distinct[least % len(distinct)]


def _periods(cells: Cells, counts: np.ndarray) -> np.ndarray:
    labels = cells.columns["period"]
    if len(set(labels)) == len(labels):  # the time of each row's export, say
        labels = days(labels)
    distinct = list(dict.fromkeys(labels))
    times = _dates(distinct) or _numbered(distinct)
    if times is None:  # the file's order, from the end with fewer trials in case they run on
        first, last = (counts[np.equal(labels, distinct[end])].sum() for end in (0, -1))
        times = list(range(len(distinct)))[:: -1 if first > last else 1]
    ranks = {time: rank for rank, time in enumerate(sorted(set(times)))}
    known = {label: ranks[time] for label, time in zip(distinct, times, strict=True)}
    return np.array([known[label] for label in labels])


def _dates(labels: list[str]) -> list[Any] | None:
    """If both the day and the month could come first, the reading with the shorter span."""
    spaced = [" ".join(re.findall(r"[^\W_]+", day)) for day in days(labels)]
    clocks = [_clock(label) for label in labels]
    readings = []
    for form in _DATE_FORMATS if " " in spaced[0] else ():
        leap = ("", "") if "y" in form.lower() else (" 2000", " %Y")
        with contextlib.suppress(ValueError):
            readings.append([datetime.strptime(x + leap[0], form + leap[1]) for x in spaced])
    dates = min(readings, key=lambda dates: max(dates) - min(dates), default=None)
    return dates and list(zip(dates, clocks, strict=True))


def _clock(label: str) -> tuple[int, ...]:
    time = match[0].upper() if (match := _TIME_OF_DAY.search(label)) else "0"
    hour, *rest = map(int, re.findall(r"\d+", time))
    return (hour % 12 + 12 * ("PM" in time) if "AM" in time or "PM" in time else hour), *rest


def _numbered(labels: list[str]) -> list[Any] | None:
    """For labels that differ only in their numbers, as in Day 9 and Day 10."""
    number = re.compile(r"\d+(?:\.\d+)?")
    if len({number.sub("0", label) for label in labels}) > 1:
        return None
    return [tuple(map(float, number.findall(label))) for label in labels]


def _turns(arms: np.ndarray) -> np.ndarray:
    """How many rows of the same arm come before each."""
    order, sizes = np.argsort(arms, kind="stable"), np.bincount(arms)
    return order.argsort() - (np.cumsum(sizes) - sizes)[arms]


def _increments(history: History, follows: np.ndarray) -> History:
    """Successes that come in after an arm's last trials are counted with those trials."""
    starts = ~follows | (np.diff(history.moments.counts, prepend=0) > 0)
    running = history.moments.take(np.append(starts[1:], True))
    before = Moments(*(np.roll(field, 1) * follows[starts] for field in running))
    return History(history.arms[starts], history.periods[starts], running.minus(before))


def _doubt_rises(cells: Cells, history: History, follows: np.ndarray, notes: list[str]) -> None:
    """Raises or notes, for a table in which no arm's numbers fall by more than a revision."""
    counts, lengths = history.moments.counts, np.bincount(history.arms)
    first, last = (counts[x][lengths > 1].sum() for x in (~follows, np.append(~follows[1:], True)))
    if last <= first:
        return
    if "period" in cells.columns:
        is_sure = lengths.max() >= _SURE_RUN or last > _SURE_GROWTH * first
        where = f"from one {quoted(cells.names['period'])} to the next"
    else:
        is_sure, where = lengths.min() >= _SURE_RUN, "from row to row"
    cause = f"arm's trials only rise {where}, as running totals do"
    if is_sure:
        raise ValueError(f"each {cause}. {_CHOICE}")
    notes.append(f"Each {cause}. If they are, give --cumulative.")
