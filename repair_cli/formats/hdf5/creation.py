"""Laying out a new HDF5 file."""

from collections.abc import Mapping

import h5py
import numpy as np

from repair_cli.formats.hdf5 import watchdog
from repair_cli.formats.hdf5.catalogue import texts
from repair_cli.formats.hdf5.datasets import writing
from repair_cli.formats.hdf5.messages import Catalogue, Entry, Refusal
from repair_cli.formats.hdf5.window import FileReference

_REJECTIONS = (ValueError, TypeError, OSError, RuntimeError, KeyError)  # h5py raises them all


def create(reference: FileReference, contents: Catalogue, metadata: Mapping[str, str]) -> None:
    with writing(reference, "w") as file:
        for key, text in metadata.items():
            watchdog.allow(len(text))
            if not _add_text(file, key, text):
                raise Refusal(f"HDF5 cannot hold the metadata {key[:80]!r} as it is; write a .safetensors file")

        for name in (*contents.entries, *contents.aliases):
            watchdog.allow()
            try:
                if name in contents.aliases:
                    file[name] = file[contents.aliases[name]]
                else:
                    _add_dataset(file, name, contents.entries[name])
            except _REJECTIONS as error:
                raise Refusal(f"HDF5 cannot hold a tensor named {name}; write a .safetensors file") from error


def _add_text(file: h5py.File, key: str, text: str) -> bool:
    """Whether it reads back the same. Only a string of fixed length can hold a NUL."""
    try:
        file.attrs[key] = np.bytes_(text.encode()) if "\0" in text else text
        return "\0" not in key and texts(file, [key]) == {key: text}
    except _REJECTIONS:
        return False


def _add_dataset(file: h5py.File, name: str, entry: Entry) -> None:
    """Types that HDF5 lacks are stored as Keras stores them: opaque, with their name in an attribute."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)  # so that it can be filled without the library
    dtype = f"V{entry.stored.itemsize}" if entry.extension else entry.stored
    dataset = file.create_dataset(name, entry.shape, dtype, dcpl=settings)
    if entry.extension:
        dataset.attrs["dtype"] = entry.extension
