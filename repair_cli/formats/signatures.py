"""How each kind of file is told by its content."""

import io
import re
import zipfile
from functools import cached_property
from pathlib import Path

from repair_cli.formats.hdf5.superblock import find_superblock

HEAD_BYTES = 4096
PARITY_MAGIC = b"MRPARITY"
KERAS_WEIGHTS = "model.weights.h5"
_LOCAL_HEADER = re.compile(rb"PK\x03\x04.{22}(..)..", re.DOTALL)  # of a zip member; the group is its name's length
_TORCH_MEMBER = re.compile(r"[^/]+/(data\.pkl|data/\d+)")
_LEGACY_TORCH = 0x1950A86A20F9469CFC6C  # the number that torch.save pickles first


class Sample:
    """The little of a file that it takes to tell its kind."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open(path, "rb") as file:
            self.head = file.read(HEAD_BYTES)

    @cached_property
    def zip_members(self) -> list[str]:
        """The names in a zip archive's directory or, if that cannot be read, those near the start of the file."""
        if not self.head.startswith(b"PK"):
            return []
        try:
            with zipfile.ZipFile(self.path) as archive:
                return archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
            return self.first_members

    @cached_property
    def first_members(self) -> list[str]:
        """The names in the zip headers that the head holds whole. A damaged directory does not affect them."""
        headers = _LOCAL_HEADER.finditer(self.head) if _LOCAL_HEADER.match(self.head) else ()
        spans = [(header.end(), header.end() + int.from_bytes(header[1], "little")) for header in headers]
        return [self.head[start:stop].decode(errors="replace") for start, stop in spans if stop <= len(self.head)]


def is_safetensors(sample: Sample) -> bool:
    head = sample.head
    return head[4:8] == bytes(4) and any(head[:4]) and head[8:].lstrip().startswith(b"{")


def is_gguf(sample: Sample) -> bool:
    return sample.head.startswith(b"GGUF")


def is_hdf5(sample: Sample) -> bool:
    with io.FileIO(sample.path) as file:
        return find_superblock(file) is not None


def is_onnx(sample: Sample) -> bool:
    """ONNX has no magic number. Its protobuf begins with a small IR version, and then another field of a model."""
    return re.match(rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]", sample.head) is not None


def is_legacy_torch(sample: Sample) -> bool:
    start = sample.head[:32]
    binary = start.startswith(b"\x80") and _LEGACY_TORCH.to_bytes(10, "little") in start
    return binary or start.startswith(b"L%dL" % _LEGACY_TORCH)  # protocols 0 and 1 spell it out


def is_torch(sample: Sample) -> bool:
    return is_legacy_torch(sample) or any(map(_TORCH_MEMBER.fullmatch, sample.first_members + sample.zip_members))


def is_keras(sample: Sample) -> bool:
    members = sample.first_members
    return members[:2] == ["metadata.json", "config.json"] or KERAS_WEIGHTS in members + sample.zip_members


def is_npy(sample: Sample) -> bool:
    return sample.head.startswith(b"\x93NUMPY")


def is_npz(sample: Sample) -> bool:
    members = sample.zip_members
    arrays = sum(member.endswith(".npy") for member in members)
    if members and arrays == len(members):
        return True
    # The directory may be what is damaged: it then contradicts the first header.
    first = sample.first_members[:1]
    return bool(first) and first[0].endswith(".npy") and first[0] not in members


def is_lfs_pointer(sample: Sample) -> bool:
    return sample.head.startswith(b"version https://git-lfs")


def is_parity(sample: Sample) -> bool:
    return sample.head.startswith(PARITY_MAGIC)


def is_index(sample: Sample) -> bool:
    return sample.head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{") and b"\0" not in sample.head
