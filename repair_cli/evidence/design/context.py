"""What every layer of one repair shares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from repair_cli.evidence.design.features import Features
from repair_cli.evidence.design.file import Design, Fingerprint, Layer
from repair_cli.evidence.design.prefixes import aligned
from repair_cli.evidence.design.survey import Plan
from repair_cli.formats.tensors import Store, WritableStore
from repair_cli.parallel import Executor
from repair_cli.report import Progress, silent


@dataclass(frozen=True, kw_only=True)
class RepairContext:
    model: Store
    design: Design
    open_initial: Callable[[], Store | None]  # called only if the digests leave something to do
    label: str = "the model"
    sink: WritableStore | None = None  # where repairs go; None to judge only
    solver: str = "auto"
    partial: bool = False  # try every unit, however many have failed
    guess: bool = False  # make the changes even where the design is in doubt
    trusted: bool = False  # the model is known to be clean, so a layer that is not proven still feeds the next
    executor: Executor = field(default_factory=Executor)
    progress: Progress = silent
    known_features: Mapping[str, Features] = field(default_factory=dict)  # by layer, so as not to factor them again
    known_plans: Mapping[str, Plan] = field(default_factory=dict)  # and not to survey them again

    @cached_property
    def initial(self) -> Store | None:
        initial = self.open_initial()
        return initial and aligned(initial, self.model.tensors)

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

    def sink_for(self, name: str) -> WritableStore | None:
        """A tensor that has its recorded digest is never written, whatever decoding makes of it."""
        return None if name in self.unchanged else self.sink

    def identical(self, result: Store) -> bool | None:
        """Whether `result`, the model after any repairs, has the recorded digests."""
        recorded = self.design.fingerprints.keys()
        if not recorded:
            return None
        changed = recorded - self.unchanged
        if recorded != self.model.tensors.keys() or (changed and result is self.model):
            return False
        return all(self._as_recorded(result, name) for name in changed)

    def _as_recorded(self, store: Store, name: str) -> bool:
        same = not store.loss(name) and Fingerprint.of(store, name) == self.design.fingerprints[name]
        return same and not store.loss(name)  # an unreadable chunk shows only once it is read
