"""What the tests share. Models are read with the formats' own libraries, never with the code under test."""

import subprocess
import sys
from pathlib import Path

import h5py
import ml_dtypes
import numpy as np
from safetensors.numpy import load_file

ROOT = Path(__file__).parent.parent
SRBCT = ROOT / "sample_data" / "srbct.safetensors"
COMMAND = [sys.executable, "-m", "repair_cli"]


def srbct():
    return load_file(SRBCT)


def load(path):
    if not h5py.is_hdf5(path):
        return load_file(path)
    tensors = {}

    def visit(name, item):
        if isinstance(item, h5py.Dataset):
            values = np.asarray(item[()])
            tensors[name] = values.view(ml_dtypes.bfloat16) if item.dtype == "V2" else values

    with h5py.File(path) as file:
        file.visititems(visit)
    return tensors


def same_bits(left, right):
    bits = f"u{left.itemsize}"
    return np.asarray(left, order="C").view(bits) == np.asarray(right, order="C").view(bits)


def relative_error(values, original):
    """The largest error, relative to the largest weight."""
    original = original.astype(np.float64)
    return np.abs(values.astype(np.float64) - original).max() / np.abs(original).max()


def rounding(dtype):
    """Two rounding steps. Float64 has no wider type to be repaired in, and keeps a few digits less."""
    return max(2 * float(ml_dtypes.finfo(dtype).eps), 1e-12)


def assert_restored(repaired, original, damaged=None, within=None):
    """Equal to within rounding and, given the damaged model, untouched wherever that was sound."""
    repaired, original = load(repaired), load(original)
    assert repaired.keys() == original.keys()
    for name, values in original.items():
        assert (repaired[name].dtype, repaired[name].shape) == (values.dtype, values.shape)
        if not same_bits(repaired[name], values).all():
            assert relative_error(repaired[name], values) <= (within or rounding(values.dtype)), name
        if damaged is not None:
            assert same_bits(repaired[name], values)[same_bits(load(damaged)[name], values)].all(), name


def process(*arguments, **settings):
    """The real command, for what only a process shows: pipes, signals and imports."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, timeout=120, **settings)
