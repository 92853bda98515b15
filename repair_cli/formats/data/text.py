"""From the bytes of a table to its lines: compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import IO, cast

from repair_cli.errors import FileError
from repair_cli.formats.signatures import HEAD_BYTES
from repair_cli.formats.source import Source

LINE_LIMIT = 1 << 26  # characters; a row of two million numbers fits
LINE_COUNT_LIMIT = 1 << 22  # four full Excel sheets
TEXT_LIMIT = 1 << 33  # characters: 32 for each value that can be held. It bounds what a compressed file expands to.
STRAY_CONTROLS = 2  # in the first bytes; a safetensors file, however damaged its header, has more

_BROKEN_STREAM = (OSError, EOFError, zlib.error, lzma.LZMAError)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = ("cp1252", "latin-1")  # Excel's on a Western Windows, and one that decodes any byte
_NOT_A_TABLE = re.compile(r"\s*[<{]|version https://git-lfs|\(dp\d")  # markup, JSON, a pointer, a text pickle
_PADDING = "\ufeff\x1a\r\n"  # the byte-order marks of joined files, and DOS's end of file


def is_table(path: Path) -> bool:
    try:
        head = _head(path)
    except _BROKEN_STREAM:
        return False
    text = head.decode(_encodings(head)[0], "replace").lstrip(_PADDING)
    is_binary = len(re.findall(r"[\x00-\x08]", text)) > STRAY_CONTROLS
    return not is_binary and not _NOT_A_TABLE.match(text) and bool(re.search(r"[\d,;\t]", text))


def encodings_to_try(path: Path) -> tuple[str, ...]:
    return _encodings(_head(path))


def lines(source: Source, encoding: str) -> Generator[tuple[int, str], None, None]:
    """Each line, without its ending, and its number from 1."""
    label, number, characters = source.label, 0, 0
    try:
        with io.TextIOWrapper(_unpacked(source.path), encoding) as file:
            while line := file.readline(LINE_LIMIT):
                number, characters = number + 1, characters + len(line)
                if len(line) == LINE_LIMIT or number > LINE_COUNT_LIMIT or characters > TEXT_LIMIT:
                    raise FileError(
                        f"{label} is past the limit of {LINE_COUNT_LIMIT:,} lines, {LINE_LIMIT:,} characters a line "
                        f"or {TEXT_LIMIT:,} in all; save the data as .npz"
                    )
                yield number, line.strip(_PADDING)
    except _BROKEN_STREAM as error:
        raise FileError(f"{label} is cut short or damaged ({str(error)[:80]}); restore it from a copy") from error


def _head(path: Path) -> bytes:
    with _unpacked(path) as file:
        return file.read(HEAD_BYTES)


def _unpacked(path: Path) -> IO[bytes]:
    with open(path, "rb") as file:
        magic = file.read(10)
    if magic.startswith(b"\x1f\x8b"):
        return cast(IO[bytes], gzip.open(path))
    if re.match(rb"BZh\d1AY&SY", magic):
        return bz2.open(path)
    return lzma.open(path) if magic.startswith(b"\xfd7zXZ") else open(path, "rb")


def _encodings(head: bytes) -> tuple[str, ...]:
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return (marked,)
    # Unmarked UTF-16 shows by the zero in every character of the digits and separators.
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > len(high) // 2 and low.count(0) <= len(low) // 16:
            return (name,)
    return ("utf-8", *CODE_PAGES)
