"""Find and repair corrupted weights in saved models.

The names below are the whole public API. They load on first use, so that `model-repair --help` stays quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from repair_cli.errors import ModelRepairError
from repair_cli.report import (
    CorruptReport,
    DesignReport,
    HardenReport,
    ProtectReport,
    Report,
    Status,
    TensorReport,
    TrainReport,
)

if TYPE_CHECKING:
    from repair_cli.operations.corrupt import corrupt
    from repair_cli.operations.design import design
    from repair_cli.operations.harden import harden
    from repair_cli.operations.protect import protect
    from repair_cli.operations.repair import repair
    from repair_cli.operations.train import train
    from repair_cli.operations.verify import verify

__all__ = [
    "CorruptReport",
    "DesignReport",
    "HardenReport",
    "ModelRepairError",
    "ProtectReport",
    "Report",
    "Status",
    "TensorReport",
    "TrainReport",
    "corrupt",
    "design",
    "harden",
    "protect",
    "repair",
    "train",
    "verify",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"repair_cli.operations.{name}"), name)
