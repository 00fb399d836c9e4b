"""From a file's bytes to its lines, a piece at a time: compression, encodings and line ends."""

import codecs
import contextlib
import io
import itertools
import re
import sys
from collections.abc import Iterator

from vbos_jax.cli.allocate.messages import quoted

_PIECE = 2**20  # bytes
_LONGEST_LINE = 10_000_000  # characters
_SEPARATOR = re.compile(r"[,;\t|]")
_COMPARED = 20  # lines before the last, by which to tell if it was cut short
_BYTE_ORDER_MARKS = {  # UTF-32's comes first, as it starts with UTF-16's
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_NOT_TEXT = {b"\x1f\x8b": "compressed with gzip", b"PAR1\x15": "a Parquet file"}


def read_pieces(file: str) -> Iterator[bytes]:
    """The bytes of a file, or of standard input for `-`. There is at least one piece."""
    try:
        with contextlib.ExitStack() as stack:
            if file == "-":
                stream = io.BytesIO() if sys.stdin is None else sys.stdin.buffer
            else:
                stream = stack.enter_context(open(file, "rb"))
            yield stream.read(_PIECE)
            yield from iter(lambda: stream.read(_PIECE), b"")
    except OSError as error:
        raise ValueError(f"cannot read {file!r}: {error.strerror}") from None


def split_lines(first: bytes, rest: Iterator[bytes], notes: list[str]) -> Iterator[str]:
    """Each line, which ends in a line feed."""
    for start, kind in _NOT_TEXT.items():
        if first.startswith(start):
            raise ValueError(f"the file is {kind}. Save the table as CSV, or pipe it in as that.")
    return itertools.chain.from_iterable(_whole_lines(_decode(first, rest, notes), notes))


def _whole_lines(texts: Iterator[str], notes: list[str]) -> Iterator[list[str]]:
    unfinished = ""
    recent: list[str] = []
    for text in texts:
        lines = io.StringIO(unfinished + text).readlines()
        unfinished = lines.pop() if lines and not lines[-1].endswith("\n") else ""
        if len(unfinished) > _LONGEST_LINE:
            raise ValueError(f"a line is over the limit of {_LONGEST_LINE:,} characters")
        recent = (recent + lines[-_COMPARED:])[-_COMPARED:]
        yield lines
    if last := unfinished.removesuffix("\x1a"):  # DOS's end of file
        # Typed files often lack the last line end too, so that alone says nothing.
        *others, own = (len(_SEPARATOR.split(x.strip())[-1]) for x in [*recent[1:], last])
        if len(others) > 1 and own < min(filter(None, others), default=0):
            notes.append(
                f"The last line, {quoted(last)}, has no line end and a short last cell. "
                "Check that the file was not cut short."
            )
        yield [last + "\n"]


def _decode(first: bytes, rest: Iterator[bytes], notes: list[str]) -> Iterator[str]:
    """Unless the start shows the encoding, the first piece that is not ASCII decides it."""
    encoding = _evident_encoding(first)
    decoder = codecs.getincrementaldecoder(encoding or "ASCII")()
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    row = 1
    for piece in itertools.chain([first], rest, [b""]):
        if encoding is None and not piece.isascii():
            encoding = _likely_encoding(piece, notes)
            decoder = codecs.getincrementaldecoder(encoding)()
        state = decoder.getstate()
        try:
            text = newlines.decode(decoder.decode(piece, final=not piece), final=not piece)
        except UnicodeDecodeError:
            decoder.setstate(state)
            decoder.errors = "replace"
            row += decoder.decode(piece).partition("\ufffd")[0].count("\n")
            raise ValueError(f"row {row}: this is not {encoding} text. Save it as UTF-8.") from None
        yield text.removeprefix("\ufeff") if piece is first else text
        row += text.count("\n")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, digits and separators have a zero byte, always on the same side.
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 10:
        return "UTF-16BE" if even > odd else "UTF-16LE"
    return None


def _likely_encoding(piece: bytes, notes: list[str]) -> str:
    try:
        codecs.getincrementaldecoder("UTF-8")().decode(piece, final=len(piece) < _PIECE)
    except UnicodeDecodeError:
        notes.append("Read the file as Windows-1252. If names look wrong, save it as UTF-8.")
        return "Windows-1252"
    return "UTF-8"
