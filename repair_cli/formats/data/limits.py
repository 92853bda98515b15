"""Data is held in memory whole, so its size is checked first."""

from repair_cli.core.floats import Array
from repair_cli.errors import FileError
from repair_cli.formats.tensors import TensorFile

VALUE_LIMIT = 1 << 28  # in one array that is held whole: 2 GiB as float64


def require_room(label: str, values: int) -> None:
    if values > VALUE_LIMIT:
        raise FileError(
            f"{label} has an array of {values:,} values, and the limit is {VALUE_LIMIT:,}; "
            "for a model trained on so much, use `model-repair protect`"
        )


def read_whole(file: TensorFile, name: str, label: str) -> Array:
    require_room(label, file.tensors[name].size)
    values = None if file.loss(name) else file.read(name)
    if values is None or file.loss(name):
        raise FileError(f"{name} in {label} is damaged ({file.loss(name)}); restore the file from a copy")
    return values
