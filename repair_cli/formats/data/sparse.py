"""The matrices that scipy.sparse.save_npz writes."""

import math
from collections.abc import Callable, Collection, Mapping

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.formats.data.limits import require_room

PARTS = ("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array")


def is_matrix(names: Collection[str]) -> bool:
    return all(name in names for name in ("format", "shape", "data"))


def expand(parts: Mapping[str, Callable[[], Array]], label: str) -> Array:
    """The dense matrix."""
    try:
        return _dense({name: load() for name, load in parts.items() if name in PARTS}, label)
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, ZeroDivisionError) as error:
        raise FileError(
            f"{label} is a damaged sparse matrix ({str(error)[:80]}); save it again with scipy.sparse.save_npz"
        ) from error


def _dense(parts: Mapping[str, Array], label: str) -> Array:
    from scipy import sparse

    shape = tuple(int(length) for length in parts["shape"])
    require_room(label, max(math.prod(shape), *shape))
    match layout := parts["format"].astype(str).item():
        case "csr" | "csc" | "bsr":
            matrix = getattr(sparse, f"{layout}_array")((parts["data"], parts["indices"], parts["indptr"]), shape)
            # SciPy's C code trusts the positions, and its own check passes over a matrix that claims to be empty.
            if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
                raise ValueError("its rows are out of order")
            matrix.check_format(full_check=True)
        case "coo":
            positions = tuple(parts["coords"]) if "coords" in parts else (parts["row"], parts["col"])
            matrix = sparse.coo_array((parts["data"], positions), shape)
        case "dia":
            matrix = sparse.dia_array((parts["data"], parts["offsets"]), shape)
        case _:
            raise ValueError(f"unknown format {layout}")
    return matrix.toarray()
