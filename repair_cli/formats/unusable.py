"""Say what to do with a file that we cannot use."""

import re
import zlib
from pathlib import Path

from repair_cli.errors import FileError
from repair_cli.formats import hints
from repair_cli.formats.signatures import Sample, is_lfs_pointer, is_parity

_PICKLE = re.compile(rb"\x80[\x02-\x05]|\(dp\d")
_ZLIB_OR_GZIP = zlib.MAX_WBITS + 32
_LZMA_MEMORY = 1 << 27  # twice what its strongest preset needs


def why_unusable(sample: Sample) -> str:
    """The cause and the way out, to follow the file's name."""
    return _placeholder(sample) or _diagnosis(sample)


def require_not_placeholder(path: Path, label: str) -> None:
    """For a file that may be damaged past recognition: at least it must not be something else altogether."""
    if cause := _placeholder(Sample(path)):
        raise FileError(f"{label} {cause}")


def _text(head: bytes) -> str:
    return head.decode("utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def _placeholder(sample: Sample) -> str | None:
    if not sample.head:
        return "is empty; check the command or download that should have filled it"
    if is_lfs_pointer(sample):
        return hints.LFS_POINTER
    if re.match(r"\s*<(!doctype|html|head|body|\?xml|error)", _text(sample.head), re.IGNORECASE):
        return "is an HTML page, probably the error of a failed download; download it again"
    return None


def _diagnosis(sample: Sample) -> str:
    head, text = sample.head, _text(sample.head)
    if is_parity(sample):
        return "is a parity file; give it to --parity"
    if _PICKLE.match(head) or _PICKLE.match(_unpacked_start(sample.path, head)):
        return hints.JOBLIB
    if head.startswith(b"PK"):
        return "is a zip archive that is damaged or holds no arrays; unpack it, or fetch it again"
    if not any(head[:8]):
        return "has a zeroed header; only --parity or another copy can restore it"
    if not re.search(r"[\x00-\x08]", text) and re.search(r"\d\"?\s*[,;\t ]\s*\"?[-+.\d]|,.*,", text):
        return hints.TABLE
    return "is in no known format, or its header is damaged; convert it, or restore it with --parity or a copy"


def _unpacked_start(path: Path, head: bytes) -> bytes:
    """The first bytes inside a file that is compressed in one of joblib's ways, or none."""
    import bz2
    import lzma

    length = 8  # tells a pickle
    try:
        if head.startswith(b"BZh"):
            with bz2.open(path) as file:
                return file.read(length)
        if head.startswith((b"\xfd7zXZ", b"]\0\0")):
            return lzma.LZMADecompressor(memlimit=_LZMA_MEMORY).decompress(head, length)
        return zlib.decompressobj(_ZLIB_OR_GZIP).decompress(head, length)
    except (OSError, EOFError, lzma.LZMAError, zlib.error):
        return b""
