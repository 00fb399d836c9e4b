"""From records to the columns of text that are to be read."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np

from vbos_jax.cli.allocate.messages import listed, quoted
from vbos_jax.cli.allocate.reading.dialects import PADDING, Batch, stripped
from vbos_jax.cli.allocate.reading.header import LABELS
from vbos_jax.cli.allocate.reading.layout import NUMBER_LIKE, Sheet
from vbos_jax.cli.allocate.reading.markers import total_among

MAX_ROWS = 5_000_000
MAX_CHARACTERS = 500_000_000

_FOOTER = re.compile(  # alone in its row
    r"\(\d+ rows?\)|\d+ rows? .*|\[\d+ rows x \d+ columns\]|Time: .*|#([ -].*)?|```|[-=+]{3,}|"
    r"\S+=[#>].*"
)


class Cells(NamedTuple):
    """The columns that are to be read, by role."""

    columns: dict[str, list[str]]
    names: dict[str, str]  # in the header
    rows: Sequence[int]  # each entry's place in the file
    remarks: Sequence[str]  # for each entry, any other cell that speaks of a total
    separator: str
    unit: str

    def place(self, index: int) -> str:
        return f"{self.unit} {self.rows[index]}"

    def error(self, role: str, index: int, cause: str) -> ValueError:
        """Names an entry's row, column and text, and then the cause."""
        cell, name = self.columns[role][index], quoted(self.names[role] or role)
        if not cell:
            return ValueError(f"{self.place(index)}: {name} is empty. Fill it, or delete the row.")
        return ValueError(f"{self.place(index)}: {quoted(cell)} in {name} {cause}")

    def take(self, indices: Sequence[int]) -> Self:
        return self._replace(
            columns={role: [column[i] for i in indices] for role, column in self.columns.items()},
            rows=[self.rows[i] for i in indices],
            remarks=[self.remarks[i] for i in indices],
        )

    def without(self, *roles: str) -> Self:
        return self._replace(columns={k: x for k, x in self.columns.items() if k not in roles})

    def codes(self, *roles: str) -> np.ndarray:
        """Numbers the entries from 0, in order, and alike where they agree in these roles."""
        codes = np.zeros(len(self.rows), np.int64)
        for role in self.columns.keys() & roles:
            seen: dict[str, int] = {}
            known = {x: seen.setdefault(composed(x), len(seen)) for x in set(self.columns[role])}
            own = np.fromiter(map(known.__getitem__, self.columns[role]), np.int64, len(codes))
            _, firsts, codes = np.unique(codes * len(seen) + own, True, True)
            codes = firsts.argsort().argsort()[codes]
        return codes


def composed(name: str) -> str:
    """An accent is the same whether or not it is its own character."""
    return unicodedata.normalize("NFC", name)


def gather(sheet: Sheet, places: dict[str, int], notes: list[str]) -> Iterator[Cells]:
    """The rows that hold anything, a batch at a time. There is at least one."""
    _skip_titles(sheet.above, places, notes)
    header, is_empty = sheet.header, True
    names = {role: header[place] for role, place in places.items()}
    number = next(place for role, place in places.items() if role not in LABELS)
    others = [
        i for i in range(len(header)) if i not in places.values() or i == places.get("period")
    ]
    oddities: dict[str, str] = {}
    for rows, records in sheet.below:
        if (
            not header[-1]
            or set(map(len, records)) != {len(header)}
            or {"", header[number]} & set(stripped(list(set(map(itemgetter(number), records)))))
        ):
            rows, records = _mended(Batch(rows, records), sheet, places, oddities)
        columns = {role: [x[i].strip(PADDING) for x in records] for role, i in places.items()}
        remarks = [""] * len(rows) if "reward" in places else _remarks(records, others, len(header))
        if rows:
            is_empty = False
            yield Cells(columns, names, rows, remarks, sheet.separator, sheet.unit)
    if is_empty:
        raise ValueError(f"row {sheet.row}: the header has no rows under it")
    notes += oddities.values()


def joined(batches: Iterator[Cells]) -> Cells:
    """A whole table. Stops as soon as it is over a limit, since a pipe may never end."""
    parts, num_rows, size = [], 0, 0
    for part in batches:
        parts.append(part)
        num_rows += len(part.rows)
        size += sum(sum(map(len, column)) for column in part.columns.values())
        if num_rows > MAX_ROWS or size > MAX_CHARACTERS:
            raise ValueError(
                f"the table is over the limit of {MAX_ROWS:,} rows or {MAX_CHARACTERS / 1e6:g} MB. "
                "Split it between groups, or give --reward if each row is one visitor."
            )
    chain = itertools.chain.from_iterable
    return parts[0]._replace(
        columns={role: list(chain(x.columns[role] for x in parts)) for role in parts[0].columns},
        rows=list(chain(x.rows for x in parts)),
        remarks=list(chain(x.remarks for x in parts)),
    )


def _skip_titles(above: list[list[str]], places: dict[str, int], notes: list[str]) -> None:
    numeric = [place for role, place in places.items() if role not in LABELS]
    for row, record in enumerate(above, 1):
        if all(place < len(record) and NUMBER_LIKE.fullmatch(record[place]) for place in numeric):
            raise ValueError(f"row {row}: these results are above the header. Move or delete them.")
    titles = [" ".join(filter(None, record)) for record in above if any(record)]
    if titles := [title for title in titles if not title.startswith("```")]:
        notes.append(f"Skipped above the header: {listed(titles)}.")


def _mended(batch: Batch, sheet: Sheet, places: dict[str, int], oddities: dict[str, str]) -> Batch:
    """Drops empty rows, footers and repeated headers, fills short rows, and refuses long ones."""
    header, separator = sheet.header, sheet.separator
    named = max(place for place, name in enumerate(header) if name) + 1
    # A comma inside a number shifts the cells after it, which an unread last column can hide.
    is_last_read = any(i == named - 1 and role not in LABELS[2:] for role, i in places.items())
    hides_shift = separator == "," and not is_last_read
    rows, records = [], []
    for row, record in zip(batch.rows, map(stripped, batch.records), strict=True):
        filled = list(filter(None, record))
        is_aside = len(filled) == 1 or separator == " "
        if not filled or record == header or (is_aside and _FOOTER.fullmatch(" ".join(filled))):
            continue
        if len(record) < named:
            note = f"Took the cells missing from short rows, such as row {row}, as the last."
            oddities.setdefault("short", note)
        elif any(record[named:]) and total_among(record[named:]):
            pass
        elif any(map(NUMBER_LIKE.fullmatch, record[named:])) or (
            len(record) > len(header) and (hides_shift or any(record[len(header) :]))
        ):
            raise ValueError(
                f"row {row}: there are {len(record)} cells for {named} named columns. Name every "
                f"column, and put quotes around any cell that holds a {separator!r}."
            )
        elif any(record[named:]):
            note = f"Cells in a column with no name, as in row {row}, are not used."
            oddities.setdefault("stray", note)
        rows.append(row)
        records.append(record + [""] * (len(header) - len(record)))
    return Batch(rows, records)


def _remarks(records: list[list[str]], others: list[int], width: int) -> list[str]:
    telling = [i for i in others if total_among(stripped(list(set(map(itemgetter(i), records)))))]
    if not telling and all(len(record) == width for record in records):
        return [""] * len(records)
    return [total_among(stripped([x[i] for i in telling] + x[width:])) for x in records]
