"""A transfer in text mode, or Git's autocrlf, converts line ends even in a file that has no lines."""

from enum import Enum
from pathlib import Path

_SAMPLE = 1 << 22  # bytes at the start of the file
_CHUNK = 1 << 22  # bytes that are converted at once
PAIRED_SHARE = 0.95  # of the LFs that follow a CR after a conversion; the rest allows for other damage
FEWEST_SHIFTS = 8  # fewer single bytes may well be lost in another way
BYTES_PER_SHIFT = 4  # at most, on average: several losses in one block are seen as one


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
    was_text = not pairs and b"\0" not in sample and change / 2 <= feeds <= change * 2
    return Conversion.TO_LF if was_text else None


def lost_carriage_returns(path: Path, recorded_size: int, shifts: int) -> bool:
    """Whether a binary file went from CR LF to LF. Nothing tells which LF had a CR, so each is a lost byte."""
    lost = recorded_size - path.stat().st_size
    with open(path, "rb") as file:
        return FEWEST_SHIFTS <= shifts <= lost <= BYTES_PER_SHIFT * shifts and b"\r\n" not in file.read(_SAMPLE)


def undo(conversion: Conversion, path: Path, copy: Path) -> None:
    old, new = (b"\r\n", b"\n") if conversion == Conversion.TO_CRLF else (b"\n", b"\r\n")
    with open(path, "rb") as converted, open(copy, "wb") as output:
        held = b""
        while chunk := converted.read(_CHUNK):
            chunk, held = held + chunk, b"\r" if chunk.endswith(b"\r") else b""
            output.write(chunk.removesuffix(held).replace(old, new))
        output.write(held)
