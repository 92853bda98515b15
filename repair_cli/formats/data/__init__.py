"""Training data: tables of text, and arrays in NumPy, SciPy and model files. See docs/data.md."""

from repair_cli.formats.data.dataset import DataKeywords, DataOptions, Dataset
from repair_cli.formats.data.limits import VALUE_LIMIT, read_whole, require_room
from repair_cli.formats.data.reader import read_data

__all__ = ["VALUE_LIMIT", "DataKeywords", "DataOptions", "Dataset", "read_data", "read_whole", "require_room"]
