"""The progress of a pass over every tensor."""

from collections.abc import Iterator

from repair_cli.formats.tensors import Store
from repair_cli.report import Progress


def in_progress(task: str, model: Store, progress: Progress) -> Iterator[str]:
    """The name of each tensor. Progress is counted in bytes, since one tensor can be most of a model."""
    done, total = 0, sum(tensor.nbytes for tensor in model.tensors.values())
    for name, tensor in model.tensors.items():
        yield name
        if tensor.nbytes:
            done += tensor.nbytes
            progress(task, done, total)
