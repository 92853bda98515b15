"""What every layer of one repair shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from repair_cli.evidence.design import causes
from repair_cli.evidence.design.file import Design, Fingerprint, Layer
from repair_cli.evidence.design.frozen import restore
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.parallel import Executor
from repair_cli.report import Progress, Status, TensorReport, silent


@dataclass
class Job:
    model: Store
    design: Design
    open_initial: Callable[[], Store | None]  # called only if the digests leave something to do
    label: str = "the model"
    sink: WritableStore | None = None  # where repairs go
    solver: str = "auto"
    partial: bool = False
    executor: Executor = field(default_factory=Executor)
    progress: Progress = silent
    guess: bool = False  # make the changes even where the design is in doubt
    trusted: bool = False  # the model is known to be clean, so a layer that is not proven still feeds the next

    @cached_property
    def initial(self) -> Store | None:
        return self.open_initial()

    def initial_of(self, layer: Layer) -> Store | None:
        return None if layer.start == "zero" else self.initial

    @cached_property
    def unchanged(self) -> set[str]:
        """The tensors that have their recorded digests."""
        names, same = self.design.fingerprints, set()
        for done, name in enumerate(names):
            self.progress("digests", done, len(names))
            if self._as_recorded(self.model, name):
                same.add(name)
        return same

    def length_error(self, name: str) -> int:
        """How many bytes too many or too few the file of this tensor has."""
        if not isinstance(self.model, Checkpoint):
            return 0
        file = self.model.file_of(name)
        return file.trailing + sum(tensor.missing for tensor in file.tensors.values())

    def identical(self, result: Store) -> bool | None:
        """Whether `result`, the model after any repairs, has the recorded digests."""
        recorded = self.design.fingerprints.keys()
        if not recorded:
            return None
        changed = recorded - self.unchanged
        if recorded != self.model.tensors.keys() or (changed and result is self.model):
            return False
        return all(self._as_recorded(result, name) for name in changed)

    def without_row_space(self, name: str) -> TensorReport:
        """Judge a tensor by its digest, and bring it back from the initial checkpoint if it was frozen."""
        if name in self.unchanged:
            return TensorReport(name=name, status=Status.INTACT)
        record = self.design.fingerprints.get(name)
        if record and self.initial and (report := restore(self.model, self.initial, name, record, self.sink)):
            return report
        if record is None:
            return TensorReport(name=name, status=Status.UNCHECKED)
        note = self.model.loss(name) or causes.UNCOVERED
        return TensorReport(name=name, status=Status.UNREPAIRABLE, damaged_values=1, note=note)

    def _as_recorded(self, store: Store, name: str) -> bool:
        same = not store.loss(name) and Fingerprint.of(store, name) == self.design.fingerprints[name]
        return same and not store.loss(name)  # an unreadable chunk shows only once it is read
