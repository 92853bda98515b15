"""The interface of every kind of evidence."""

from abc import ABC, abstractmethod
from typing import ClassVar

from repair_cli.evidence.findings import Findings
from repair_cli.evidence.subject import Subject
from repair_cli.report import Evidence


class EvidenceKind(ABC):
    """Each method is given what the kinds before this one found."""

    name: ClassVar[Evidence]

    @abstractmethod
    def applies(self, subject: Subject, so_far: Findings) -> bool:
        """Whether this evidence is at hand, and has anything to add."""

    @abstractmethod
    def examine(self, subject: Subject, so_far: Findings) -> Findings:
        """What is wrong, and what a repair would make of it."""

    def restore(self, subject: Subject, so_far: Findings) -> Findings:
        """The same, with the repairs staged in `subject`. A kind that can only judge need not override it."""
        return self.examine(subject, so_far)
