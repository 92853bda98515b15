"""A transfer in text mode, or Git's autocrlf, converts line ends even in a file that has no lines."""

from enum import Enum
from pathlib import Path

_SAMPLE = 1 << 22  # bytes at the start of the file
_CHUNK = 1 << 22
PAIRED_SHARE = 0.95  # of the LFs that follow a CR after a conversion; the rest allows for other damage
EXPECTED_PAIRS = 16  # so many CR LF would be in the sample by chance, so that finding none is a sign


class Conversion(Enum):
    TO_CRLF = "from LF to CR LF"
    TO_LF = "from CR LF to LF"


def conversion_of(path: Path, recorded_size: int) -> Conversion | None:
    size = path.stat().st_size
    if size == recorded_size:
        return None
    with open(path, "rb") as file:
        sample = file.read(_SAMPLE)
    feeds, pairs = sample.count(b"\n"), sample.count(b"\r\n")
    # Each pair made the file a byte longer or shorter, so their number must be near the change in size.
    change = abs(size - recorded_size) * len(sample) / max(size, 1)
    if size > recorded_size:
        return Conversion.TO_CRLF if pairs >= max(PAIRED_SHARE * feeds, change / 2) else None
    was_text, by_chance = change / 2 <= feeds <= change * 2 and b"\0" not in sample, len(sample) / (1 << 16)
    was_binary = by_chance >= EXPECTED_PAIRS and feeds and change <= feeds
    return Conversion.TO_LF if not pairs and (was_text or was_binary) else None


def undo(conversion: Conversion, path: Path, copy: Path) -> None:
    old, new = (b"\r\n", b"\n") if conversion == Conversion.TO_CRLF else (b"\n", b"\r\n")
    with open(path, "rb") as converted, open(copy, "wb") as output:
        held = b""
        while chunk := converted.read(_CHUNK):
            chunk, held = held + chunk, b"\r" if chunk.endswith(b"\r") else b""
            output.write(chunk.removesuffix(held).replace(old, new))
        output.write(held)
