"""A file's results, checked and added up to one entry for each arm."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from vbos_jax.cli.allocate.messages import listed, quoted
from vbos_jax.cli.allocate.reading import markers
from vbos_jax.cli.allocate.reading.cells import Cells, composed, gather, joined
from vbos_jax.cli.allocate.reading.header import Flags, choose_columns
from vbos_jax.cli.allocate.reading.layout import open_sheet
from vbos_jax.cli.allocate.reading.log import add_up
from vbos_jax.cli.allocate.reading.measures import (
    Numbers,
    by_outcome,
    check,
    measure,
    moments_of,
    summary,
)
from vbos_jax.cli.allocate.reading.moments import Moments
from vbos_jax.cli.allocate.reading.names import may_be_spread
from vbos_jax.cli.allocate.reading.periods import History, history_of
from vbos_jax.cli.allocate.reading.totals import find_totals, note_odd_names, skip_by_name

_NO_CHANCE = 100  # trials, from which two equal rows are suspect


class Reading(NamedTuple):
    """How a file is to be read."""

    flags: Flags
    auto: bool = False
    wants_trials: bool = False  # beside a mean and a std
    cumulative: bool | None = None
    excluded: Collection[str] = ()  # a doubtful row with such a name is skipped, and not refused
    sheet: str | None = None


class Results(NamedTuple):
    """N arms, in the order of their first rows."""

    cells: Cells  # of those rows
    numbers: Numbers  # `[N]`: trials and successes, or mean, std and perhaps trials
    groups: np.ndarray  # `[N]` integers from 0, in the order of first appearance
    moments: Moments | None  # if the trials are known
    history: History | None  # if there are periods, and they matter
    skipped: Collection[str]  # the names of the rows that were no arm's

    def group_error(self, group: int, cause: str) -> ValueError:
        """Names a group by its first row, and then the cause."""
        if "group" not in self.cells.columns:
            return ValueError(f"the table {cause}")
        return self.cells.error("group", int(np.argmax(self.groups == group)), cause)


def read_results(file: str, reading: Reading, notes: list[str]) -> Results:
    """Reads and checks a table. What was skipped or assumed is appended to `notes`."""
    sheet = open_sheet(file, reading.sheet, reading.flags, notes)
    try:
        places = choose_columns(sheet.header, reading.flags, reading.wants_trials, notes)
    except ValueError as error:
        raise ValueError(f"{sheet.unit} {sheet.row}: {error}") from None
    skipped: dict[str, int] = {}
    batches = gather(sheet, places, notes)

    moments: Moments | None
    if "reward" in places:
        cells, moments, is_binary = add_up(
            _arms_only(batches, skipped), "reward" in reading.flags, notes
        )
        if reading.cumulative:
            raise ValueError("--cumulative does not apply to a log with a row for each visitor")
        reading, numbers = reading._replace(cumulative=False), summary(moments, is_binary)
    else:
        cells, numbers = _table(joined(batches), reading, skipped, notes)
        moments = moments_of(numbers)
    if skipped:
        size = sum(skipped.values())
        rows = f"{size:,} {cells.unit}{'s' * (size > 1)}"
        notes.append(
            f"Skipped {rows} of totals or of no arm: {listed([x or 'no name' for x in skipped])}."
        )

    arms, history = cells.codes("group", "arm"), None
    used = cells.columns.keys() - {"period", "topic"} | {"reward"}
    if arms.max() + 1 < len(arms):
        _check_repeats(cells, arms, moments, reading)
        assert moments is not None
        if "reward" not in places:
            _check_copies(cells, moments, len(places) == sum(map(bool, sheet.header)), notes)
        history, moments = history_of(cells, moments, reading.cumulative, notes)
        if "reward" not in places and not reading.cumulative:
            notes.append(f"Added up {len(arms):,} rows to one for each arm.")
        if "period" not in places:
            history = None
        elif not reading.auto and not reading.cumulative:
            notes.append("--auto would allow for a baseline that moves between the periods.")
        cells, used = cells.take(np.unique(arms, return_index=True)[1].tolist()), used | {"period"}
        numbers = summary(moments, "successes" in numbers)
    elif len(set(cells.columns.get("period", ()))) == 1:  # a test's first day
        used |= {"period"}

    read = {place for role, place in places.items() if role in used}
    if unread := [name for place, name in enumerate(sheet.header) if name and place not in read]:
        notes.append(f"Columns not used: {listed(unread)}.")
        if "rate" in used:
            notes.append(
                f"The successes come from {listed([cells.names['rate']])}, which may be rounded. "
                "If a column counts them, name it with --successes."
            )
    groups = cells.codes("group")
    note_odd_names(cells, reading.excluded, notes)
    _note_lone_arms(cells, groups, notes)
    return Results(cells, numbers, groups, moments, history, set(map(composed, skipped)))


def _arms_only(batches: Iterator[Cells], skipped: dict[str, int]) -> Iterator[Cells]:
    is_empty = True
    for cells in batches:
        if (cells := skip_by_name(cells, skipped)).rows:
            is_empty = False
            yield cells
    if is_empty:
        raise ValueError(f"no row is an arm's: there are only {listed(list(skipped))}")


def _table(
    cells: Cells, reading: Reading, skipped: dict[str, int], notes: list[str]
) -> tuple[Cells, Numbers]:
    """The rows of arms, and their numbers."""
    (cells,) = _arms_only(iter([cells]), skipped)
    if "std" in cells.columns:
        _explain_std(cells, reading, notes)
    if "successes" in cells.columns and "successes" not in reading.flags:
        cells = by_outcome(cells, notes)
    try:
        numbers = measure(cells, notes)
    except ValueError:
        is_repeated = cells.codes("group", "arm").max() + 1 < len(cells.rows)
        if (
            "std" not in cells.columns
            or reading.wants_trials
            or is_repeated
            or "trials" in reading.flags
        ):
            raise
        numbers = measure(cells := cells.without("trials"), notes)  # which nothing needs
    totals = find_totals(cells, numbers, reading.excluded, notes)
    if totals.all():
        raise ValueError(f"no row is an arm's: there are only {listed(cells.columns['arm'])}")
    if totals.any():
        for index in np.flatnonzero(totals).tolist():
            name = cells.columns["arm"][index]
            name = name if composed(name) in reading.excluded else cells.remarks[index] or name
            skipped[name] = skipped.get(name, 0) + 1
        cells = cells.take(np.flatnonzero(~totals).tolist())
        numbers = {role: values[~totals] for role, values in numbers.items()}
    return cells, check(cells, numbers)


def _explain_std(cells: Cells, reading: Reading, notes: list[str]) -> None:
    """Says how the std is taken. Beside a count, a name such as `sd` is likelier to be a spread."""
    name = quoted(cells.names["std"])
    said = f"Took {name} as the standard error of each mean, not the spread of rewards."
    if "std" in reading.flags:
        return
    if "trials" in cells.columns and may_be_spread(cells.names["std"]):
        fix = f"If it is the spread of single rewards, give --sd {name}, and if not, --std {name}."
        if reading.auto:
            raise ValueError(f"{name} beside a count need not be a standard error. {fix}")
        said += f" Beside a count that is often wrong, and then so is this split. {fix}"
    notes.append(said)


def _check_repeats(cells: Cells, arms: np.ndarray, moments: Moments | None, how: Reading) -> None:
    """Raises if an arm's rows cannot be added up."""
    firsts = np.unique(arms, return_index=True)[1][arms]
    topics = cells.codes("topic")
    if (differs := topics != topics[firsts]).any():
        index, name = int(differs.argmax()), quoted(cells.names["topic"])
        cause = f"is repeated from {cells.place(firsts[index])}, for another {name}"
        raise cells.error("arm", index, f"{cause}. Keep one, or split each with --group {name}.")
    if moments is None:
        index = int(np.argmax(firsts != np.arange(len(arms))))
        cause = f"is repeated from {cells.place(firsts[index])}, and means cannot be added up"
        raise cells.error("arm", index, f"{cause} without --trials. For many tests, use --group.")
    if how.auto or how.cumulative:
        for index, period in enumerate(cells.columns.get("period", ())):
            if markers.is_blank(period) or markers.may_be_missing(period):
                raise cells.error("period", index, "is no period. Fill it, or delete the row.")


def _check_copies(cells: Cells, moments: Moments, is_all_read: bool, notes: list[str]) -> None:
    """For rows that were pasted twice. Those of two segments can also be equal, by chance."""
    codes = cells.codes(*cells.columns)
    firsts = np.unique(codes, return_index=True)[1][codes]
    if (copies := (firsts < np.arange(len(codes))) & (moments.counts >= _NO_CHANCE)).any():
        index = int(copies.argmax())
        said = f"{cells.place(index)} repeats {cells.place(firsts[index])}"
        if is_all_read and "period" in cells.columns:
            raise ValueError(f"{said} in every cell. Delete one, or join them if both are real.")
        notes.append(f"{said.capitalize()}, and both are counted.")


def _note_lone_arms(cells: Cells, groups: np.ndarray, notes: list[str]) -> None:
    """A slip in a group's name would otherwise just give its arm all the traffic."""
    alone = np.flatnonzero(np.bincount(groups)[groups] == 1)
    if alone.size and "group" in cells.columns:
        place, name = cells.place(alone[0]), quoted(cells.columns["group"][alone[0]])
        others = f" So have {alone.size - 1:,} more." * (alone.size > 1)
        notes.append(f"The group {name} in {place} has only one arm.{others}")
