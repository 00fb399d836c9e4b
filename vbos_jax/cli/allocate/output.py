"""Printing the answer as an aligned table, CSV or JSON."""

import itertools
import json
import math
import re
import sys
import unicodedata
from collections.abc import Iterator

import numpy as np

from vbos_jax.cli.allocate.messages import visible
from vbos_jax.cli.allocate.reading.results import Results
from vbos_jax.cli.allocate.shares import Answer
from vbos_jax.cli.allocate.verdict import chance_text, reward_texts, verdicts

_WIDEST = 120  # a longer name sticks out, rather than widen every row
_DETAILS = ("estimate", "low", "high", "chance_best", "expected_loss")
_DIGITS = {"mean": 10, "std": 4}
_FORMULA_STARTS = "=+-@＝＋－＠"
_NEEDS_QUOTES = re.compile(r'[",;\t\n]')  # a spreadsheet may split at any of these separators


def print_answer(results: Results, answer: Answer, form: str) -> None:
    """Writes one of `FORMATS` to standard output: for programs in UTF-8, whatever the locale."""
    lines = FORMATS[form](results, answer)
    binary = None if form == "table" else getattr(sys.stdout, "buffer", None)
    while text := "".join(itertools.islice(lines, 10_000)):
        if binary is None:
            sys.stdout.write(text)
        else:
            binary.write(text.encode())
    sys.stdout.flush()


def _labels(results: Results) -> dict[str, list[str]]:
    return {role: x for role, x in results.cells.columns.items() if role in ("group", "arm")}


def _table(results: Results, answer: Answer) -> Iterator[str]:
    """Shows the numbers too, as they were read, and ends on how things stand."""
    assert answer.standing is not None
    estimate, interval, loss = reward_texts(results, answer.standing)
    left = [[role, *map(_printable, names)] for role, names in _labels(results).items()]
    right = [
        ["std error" if role == "std" else role, *(f"{x:.{_DIGITS.get(role, 13)}g}" for x in xs)]
        for role, xs in results.numbers.items()
    ]
    chances = zip(answer.standing.chance.tolist(), answer.limits.playable, strict=True)
    right += [
        ["estimate", *estimate],
        ["95% interval", *interval],
        ["chance best", *(chance_text(x) if playable else "-" for x, playable in chances)],
        ["expected loss", *loss],
        ["share", *map(_percent, answer.shares.tolist())],
    ]
    aligned = [*map(_flush_left, left), *map(_flush_right, right)]
    yield from ("  ".join(row) + "\n" for row in zip(*aligned, strict=True))
    yield from (_printable(line) + "\n" for line in verdicts(results, answer))


def _percent(share: float) -> str:
    return "<0.01%" if 0 < share < 0.00005 else f"{share:.2%}"


def _flush_left(column: list[str]) -> Iterator[str]:
    widths = list(map(_width, column))
    widest = max(width for width in widths if width <= _WIDEST)
    return (cell + " " * (widest - width) for cell, width in zip(column, widths, strict=True))


def _flush_right(column: list[str]) -> Iterator[str]:
    widest = max(map(len, column))
    return (cell.rjust(widest) for cell in column)


def _printable(name: str) -> str:
    """Escapes control characters, and those that the terminal's encoding lacks."""
    if (name := visible(name)).isascii():
        return name
    encoding = sys.stdout.encoding or "utf-8"
    return name.encode(encoding, "backslashreplace").decode(encoding)


def _width(text: str) -> int:
    """In a terminal's columns."""
    if text.isascii():
        return len(text)
    spacing = (x for x in text if unicodedata.category(x) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(x) in ("W", "F") else 1 for x in spacing)


def _figures(answer: Answer) -> dict[str, np.ndarray]:
    """The numbers for a program, by their keys."""
    details = () if answer.standing is None else zip(_DETAILS, answer.standing, strict=True)
    return {"share": answer.shares, **dict(details)}


def _texts(values: np.ndarray, missing: str) -> Iterator[str]:
    return (missing if math.isnan(x) else repr(float(f"{x:.12g}")) for x in values.tolist())


def _csv(results: Results, answer: Answer) -> Iterator[str]:
    labels, figures = _labels(results), _figures(answer)
    columns: list[Iterator[str]] = [map(_csv_text, names) for names in labels.values()]
    columns += [(x.removesuffix(".0") for x in _texts(values, "")) for values in figures.values()]
    yield ",".join([*labels, *figures]) + "\n"
    yield from (",".join(row) + "\n" for row in zip(*columns, strict=True))


def _csv_text(name: str) -> str:
    """An apostrophe in front keeps a spreadsheet from taking a name for a formula."""
    if name[0] in _FORMULA_STARTS or not name[0].isprintable():
        name = "'" + name
    return '"' + name.replace('"', '""') + '"' if _NEEDS_QUOTES.search(name) else name


def _json(results: Results, answer: Answer) -> Iterator[str]:
    labels, figures = _labels(results), _figures(answer)
    columns: list[Iterator[str]] = [map(json.dumps, names) for names in labels.values()]
    columns += [_texts(values, "null") for values in figures.values()]
    keys, before = [*labels, *figures], "[\n"
    for row in zip(*columns, strict=True):
        pairs = (f'"{key}": {text}' for key, text in zip(keys, row, strict=True))
        yield f"{before}  {{{', '.join(pairs)}}}"
        before = ",\n"
    yield "\n]\n"


FORMATS = {"table": _table, "csv": _csv, "json": _json}
