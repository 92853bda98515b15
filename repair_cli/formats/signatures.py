"""How each kind of file is told by its content."""

import re
import zipfile
from functools import cached_property
from pathlib import Path

HEAD_BYTES = 4096
PARITY_MAGIC = b"MRPARITY"
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Sample:
    """The little of a file that it takes to tell its kind."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open(path, "rb") as file:
            self.head = file.read(HEAD_BYTES)

    @cached_property
    def zip_members(self) -> list[str]:
        """Empty unless it is a zip archive that can be listed."""
        if not self.head.startswith(b"PK"):
            return []
        try:
            with zipfile.ZipFile(self.path) as archive:
                return archive.namelist()
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            return []


def is_safetensors(sample: Sample) -> bool:
    head = sample.head
    return head[4:8] == bytes(4) and any(head[:4]) and head[8:].lstrip().startswith(b"{")


def is_gguf(sample: Sample) -> bool:
    return sample.head.startswith(b"GGUF")


def is_hdf5(sample: Sample) -> bool:
    """A user block, such as MATLAB writes, moves the signature to a power of two."""
    with open(sample.path, "rb") as file:
        for position in (0, *(512 << doubling for doubling in range(32))):
            file.seek(position)
            if (signature := file.read(len(_HDF5))) in (_HDF5, b""):
                return bool(signature)
    return False


def is_onnx(sample: Sample) -> bool:
    """ONNX has no magic number. Its protobuf begins with a small IR version, and then another field of a model."""
    return re.match(rb"\x08[\x01-\x1f][\x12\x1a\x22\x28\x32\x3a\x42]", sample.head) is not None


def is_npy(sample: Sample) -> bool:
    return sample.head.startswith(b"\x93NUMPY")


def is_npz(sample: Sample) -> bool:
    return bool(sample.zip_members) and all(member.endswith(".npy") for member in sample.zip_members)


def is_index(sample: Sample) -> bool:
    return sample.head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{") and b"\0" not in sample.head
