"""What damage to a file's bytes hands back."""

from dataclasses import dataclass

from repair_cli.report import CorruptReport


@dataclass(frozen=True, kw_only=True)
class BytesReport(CorruptReport):
    """`tensors` has only those that were hit."""

    changed_bytes: int
    removed_bytes: int
