"""The sheets of a workbook as lines of CSV, through the optional python-calamine."""

import csv
import datetime
import io
import itertools
from collections.abc import Iterator
from typing import Any

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of .xlsx and .ods, and of .xls
_MAX_BYTES = 100_000_000


def read_sheets(first: bytes, rest: Iterator[bytes]) -> dict[str, Iterator[str]]:
    """The lines of each visible sheet that has any, by its name."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise ValueError(
            "the file is a workbook. Install the `xlsx` extra (pip install python-calamine), "
            "or save the table as CSV."
        ) from None
    data = io.BytesIO()
    for piece in itertools.chain([first], rest):
        data.write(piece)
        if data.tell() > _MAX_BYTES:
            raise ValueError(f"the workbook is over {_MAX_BYTES / 1e6:g} MB. Save it as CSV.")
    data.seek(0)
    try:
        book = calamine.CalamineWorkbook.from_filelike(data)
        sheets = [
            book.get_sheet_by_name(about.name)
            for about in book.sheets_metadata
            if about.visible == calamine.SheetVisibleEnum.Visible
        ]
    except calamine.CalamineError as error:
        cause = f"the file is a zip archive, or a workbook that cannot be opened ({error})"
        raise ValueError(f"{cause}. Save the table as CSV.") from None
    return {sheet.name: _lines(sheet) for sheet in sheets if sheet.height}


def _lines(sheet: Any) -> Iterator[str]:
    """A label that is merged down several rows, as pandas writes an index, stands in each."""
    merged: dict[int, list[int]] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges or ():
        for number in range(top + 1, min(bottom, sheet.end[0]) + 1):
            merged.setdefault(number, []).append(column - sheet.start[1])
    above: list[Any] = []
    for number, row in enumerate(sheet.iter_rows()):
        for place in merged.get(number, ()):
            if 0 <= place < len(above) and isinstance(above[place], str | datetime.date):
                row[place] = above[place]
        above, line = row, io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(_text, row))
        yield line.getvalue()


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.15g}"
    return text + "0" if text[-4:-3] == "." else text  # 1.234 could be taken for 1234
