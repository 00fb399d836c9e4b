"""From lines to records: separated values, or a box drawn by Markdown or a database's shell."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

BOX = "│"  # stands for the separator of a drawn table
PADDING = " \t\n\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

_BATCH = 8192  # lines
_RULE = re.compile(r"(?=.*(?:--|==|-\||[─━═╌]))[-=+|:\s\u2500-\u257f]+")
_BAR = re.compile(r"(?<!\\)\||[│┃┆║]")
_BOLD = re.compile(r"(\*\*|`)(.+)\1")


class Batch(NamedTuple):
    rows: Sequence[int]  # each record's row in the file, from 1, as a spreadsheet counts
    records: list[list[str]]  # whose cells may be padded


def likely_separators(head: list[str]) -> str:
    """Those worth trying on a file that starts with these lines."""
    is_drawn = any(map(_RULE.fullmatch, head)) and any(map(_BAR.search, head))
    return ",;\t" + (BOX + "|" if is_drawn else "|")


def split_records(lines: Iterator[str], separator: str, size: int = _BATCH) -> Iterator[Batch]:
    """Every record, in batches of about `size` lines."""
    row = 1
    while some := list(itertools.islice(lines, size)):
        if separator == BOX:
            records = [_boxed(line, row + i) for i, line in enumerate(some)]
        else:
            if separator == " ":
                some = [line.strip(" \n") + "\n" for line in some]
            records = _one_a_line(some, separator) or _quoted(some, lines, separator, row)
        yield Batch(range(row, row + len(records)), records)
        row += len(records)


def stripped(record: Sequence[str]) -> list[str]:
    return [cell.strip(PADDING) for cell in record]


def _one_a_line(lines: list[str], separator: str) -> list[list[str]] | None:
    """The usual case. A quote left open at the end would swallow the empty line that is added."""
    try:
        *records, _ = csv.reader([*lines, "\n"], delimiter=separator, skipinitialspace=True)
    except csv.Error:
        return None
    return records if len(records) == len(lines) else None


def _quoted(some: list[str], more: Iterator[str], separator: str, row: int) -> list[list[str]]:
    """The records that start in `some`, where a quoted cell may run on into further lines."""
    taken: list[str] = []

    def source() -> Iterator[str]:
        for line in itertools.chain(some, more, ["\n"]):
            taken.append(line)
            yield line

    reader = csv.reader(source(), delimiter=separator, skipinitialspace=True)
    records: list[list[str]] = []
    try:
        while (start := len(taken)) < len(some):
            record = next(reader)
            if len(taken) > start + 1:  # a stray quote would swallow the rows that follow it
                next(csv.reader(taken[start:], reader.dialect, strict=True))
            records.append(record)
    except csv.Error:
        raise ValueError(
            f"row {row + len(records)}: a quote is not closed, as in a file that was cut short, "
            f"or a cell has over {csv.field_size_limit():,} characters"
        ) from None
    return records


def _boxed(line: str, row: int) -> list[str]:
    if _RULE.fullmatch(line):
        return []
    cells = stripped(_BAR.split(line))
    if _BAR.match(line) and len(cells) > 1:
        if cells[-1]:
            raise ValueError(f"row {row}: the closing bar is missing. Was the file cut short?")
        cells = cells[1:-1]
    return [(m[2] if (m := _BOLD.fullmatch(x)) else x).replace("\\|", "|") for x in cells]
