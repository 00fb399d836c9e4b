"""A log with a row for each visitor, added up as it is read."""

import re
from collections.abc import Iterator

import numpy as np

from vbos_jax.cli.allocate.messages import quoted
from vbos_jax.cli.allocate.reading import markers
from vbos_jax.cli.allocate.reading.cells import Cells
from vbos_jax.cli.allocate.reading.moments import Moments
from vbos_jax.cli.allocate.reading.names import ranks
from vbos_jax.cli.allocate.reading.numerals import MAX_SIZE, TRUTHS, read_numbers
from vbos_jax.cli.allocate.reading.periods import days

MAX_SUMS = 1_000_000  # one for each arm in each period

_PLAIN = re.compile(r"(?:-?[0-9]+(?:\.[0-9]+)?,)*")  # which Python reads as they stand
_SPELLINGS = {
    x: truth for word, truth in TRUTHS.items() for x in (word, word.upper(), word.title())
}


def add_up(
    batches: Iterator[Cells], is_asked: bool, notes: list[str]
) -> tuple[Cells, Moments, bool]:
    """The first row of each arm in each period, their rewards, and whether all are 0 or 1.

    Args:
        batches: the log's rows, of which there is at least one.
        is_asked: whether the user said that it is a log, so that it need not look like one.
        notes: gets what was assumed.
    """
    numbers: dict[tuple[str, ...], int] = {}
    rows: list[int] = []
    sums, mark, is_binary = np.zeros((3, 0)), None, True
    for cells in batches:
        rewards, mark = _rewards(cells, mark, notes)
        if (graded := (rewards != 0) & (rewards != 1)).any():
            is_binary = False
            if not is_asked and "successes" in ranks(cells.names["reward"]):
                fix = "Name them with --trials, or give --reward if each row is one visitor."
                cause = f"is a count, but there is no column for the trials. {fix}"
                raise cells.error("reward", int(graded.argmax()), cause)
        labels = cells.without("reward").columns
        if "period" in labels:
            labels["period"] = days(labels["period"])
        keys = list(zip(*labels.values(), strict=True))
        local = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        into = np.fromiter(map(local.__getitem__, keys), np.int64, len(keys))
        places = np.array([numbers.setdefault(key, len(numbers)) for key in local])
        if len(numbers) > MAX_SUMS:
            raise ValueError(
                f"the log is over the limit of {MAX_SUMS:,} arms times periods. Are --arm and "
                "--period the right columns?"
            )
        if len(numbers) > len(rows):
            firsts = np.unique(into, return_index=True)[1][places >= len(rows)]
            rows += [cells.rows[i] for i in firsts.tolist()]
            sums = np.pad(sums, ((0, 0), (0, len(rows) - sums.shape[1])))
        news = Moments(np.ones_like(rewards), rewards, np.zeros_like(rewards)).pooled(into)
        sums[:, places] = Moments(*sums[:, places]).plus(news)

    columns = dict(zip(labels, map(list, zip(*numbers, strict=True)), strict=True))
    cells = cells._replace(columns=columns, rows=rows, remarks=[""] * len(rows))
    size, name = int(sums[0].sum()), quoted(cells.names["reward"])
    if not is_asked:
        if size < 2 * (cells.codes("group", "arm").max() + 1 if is_binary else len(rows)):
            raise ValueError(
                f"there is no column for the trials, and too few rows for each "
                f"{quoted(cells.names['arm'])} to be a log. Name the columns with --arm and "
                "--trials, or give --reward if each row is one visitor."
            )
        notes.append(f"Took each of {size:,} rows as one visitor, whose reward is {name}.")
    return cells, Moments(*sums), is_binary


def _rewards(cells: Cells, mark: str | None, notes: list[str]) -> tuple[np.ndarray, str | None]:
    """A batch's rewards, and the decimal mark so far. Each distinct text is read once."""
    texts = cells.columns["reward"]
    firsts = dict(zip(reversed(texts), range(len(texts) - 1, -1, -1), strict=True))
    values = {text: _SPELLINGS[text] for text in firsts.keys() & _SPELLINGS.keys()}
    rest = [text for text in firsts if text not in values]
    if (
        mark == "."
        and (line := ",".join([*rest, ""])).count(",") == len(rest)
        and _PLAIN.fullmatch(line)
    ):
        values |= zip(rest, map(float, rest), strict=True)
    elif rest:
        some = cells.take(sorted(firsts[text] for text in rest))
        for index, text in enumerate(some.columns["reward"]):
            if markers.is_blank(text) or markers.may_be_missing(text):
                raise ValueError(
                    f"{some.place(index)}: {quoted(cells.names['reward'])} has no value. Write 0 "
                    "if the visitor gave nothing, or delete the row if that is not known."
                )
        numbers, mark = read_numbers(some, notes, mark)
        values |= zip(some.columns["reward"], numbers["reward"].tolist(), strict=True)
    rewards = np.fromiter(map(values.__getitem__, texts), float, len(texts))
    if (over := np.abs(rewards) > MAX_SIZE).any():
        raise cells.error(
            "reward", int(over.argmax()), f"is over the limit of {MAX_SIZE:g} in size"
        )
    return rewards, mark
