"""Any part of any view is read and written as NumPy would."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from repair_cli.formats import runs
from repair_cli.formats.runs import ByteFile, Placement


@pytest.mark.parametrize(("short_row", "band"), [(16, 64), (runs.SHORT_ROW, runs.BAND)])
def test_parts_of_random_views(short_row, band, rng, monkeypatch):
    monkeypatch.setattr(runs, "SHORT_ROW", short_row)
    monkeypatch.setattr(runs, "BAND", band)
    for _ in range(200):
        whole = rng.integers(1 << 15, size=rng.integers(1, 8, rng.integers(5))).astype(rng.choice(["<u2", ">f8"]))
        view = whole[*(slice(None, None, rng.integers(1, 3)) for _ in whole.shape), ...]
        view = view.transpose(rng.permutation(view.ndim))
        index = tuple(slice(*sorted(rng.integers(0, n + 2, 2).tolist())) for n in view.shape[: rng.integers(5)])
        placement = Placement(3, view.dtype, view.shape, view.strides)
        Path("file").write_bytes(b"abc" + whole.tobytes())
        with closing(ByteFile(Path("file"), writable=True)) as file:
            assert np.array_equal(runs.read(file, placement, index), view[index])
            view[*index, ...] += 1
            runs.write(file, placement, index, view[*index, ...])
        assert Path("file").read_bytes() == b"abc" + whole.tobytes()
