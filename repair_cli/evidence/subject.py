"""The model under examination, and the place where its repairs are staged."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.request import Request
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import MAIN, Checkpoint, checkpoint_at, folder_at, main_at
from repair_cli.formats.destination import Destination
from repair_cli.formats.output import Draft
from repair_cli.formats.saved import open_saved
from repair_cli.formats.scratch import scratch_folder
from repair_cli.formats.source import STREAM, Source, is_folder, located
from repair_cli.formats.targets import Targets, in_folder, names_one_file
from repair_cli.parallel import Executor, executor_for


class Subject:
    """Nothing is opened until some evidence asks for it: parity can mend a file that will not open.

    Evidence repairs either values, through `draft`, or bytes, through `destination`. Nothing reaches the user's
    files before `commit`.
    """

    def __init__(self, request: Request, source: Source, staging: Staging, stack: ExitStack) -> None:
        self.request, self.source = request, source
        self.values_are_recorded = False  # parity holds what a scan of them found
        self._staging, self._stack = staging, stack
        self._destination: Destination | None = None
        self._stand_ins: dict[Path, Path] = {}
        self._models: Mapping[str, Path] | None = None  # as parity recorded them
        self._whole: Subject | None = None  # of which this is one model

    @property
    def is_whole_folder(self) -> bool:
        """Parity may be of just one model, and an output of one file has room for no more."""
        if self.request.parity is not None:
            return self._covers_folder
        return not self.goes_to_one_file

    @property
    def goes_to_one_file(self) -> bool:
        return _goes_to_one_file(self.request)

    @property
    def _covers_folder(self) -> bool:
        return self.source.path == self.source.folder

    @cached_property
    def model(self) -> Checkpoint:
        """As it came, or from the copies given to `look_at`. Under `verify`, some of its files may not have opened."""
        if self._models is not None:
            return self._recorded_models(self._models)
        whole = self.request.repairs or self.request.parity is not None
        return self._stack.enter_context(checkpoint_at(self.source, self._stand_ins, whole))

    def _recorded_models(self, paths: Mapping[str, Path]) -> Checkpoint:
        """As much of them as opens. Parity has judged every byte, so the files that do not are no failures."""
        source = self.source
        sources = {p: source if path == source.path else Source(path, str(path)) for p, path in paths.items()}
        models = {prefix: open_saved(one, self._stack, self._stand_ins) for prefix, one in sources.items()}
        if not (opened := {prefix: replace(saved, failures=[]) for prefix, saved in models.items() if saved.files}):
            failures = (failure for saved in models.values() for failure in saved.failures)
            raise next(failures, FileError(f"{source.label} is no model that can be read; give it only --parity"))
        return Checkpoint(replace(sources[MAIN], folder=source.folder) if list(opened) == [MAIN] else source, opened)

    @cached_property
    def opens(self) -> bool:
        try:
            return bool(self.model)
        except (FileError, MismatchError):
            return False

    @property
    def has_parts(self) -> bool:
        """Whether its one file keeps tensors in others, be they there or not."""
        if self.opens:
            return any(saved.parts for saved in self.model.models.values())
        with ExitStack() as stack:
            return open_saved(self.source, stack, self._stand_ins).lacks_parts

    @cached_property
    def executor(self) -> Executor:
        return self._stack.enter_context(executor_for(self.request.jobs, self.request.scheduler))

    @cached_property
    def threads(self) -> Executor:
        """For work on files, which the machines of a cluster may not see."""
        return self._stack.enter_context(executor_for(self.request.jobs)) if self.request.scheduler else self.executor

    @cached_property
    def draft(self) -> Draft:
        """The output, as tensors."""
        if self._whole:
            return self._whole.draft
        self.keep_safe(() if self.request.output is None else self.model.paths)
        draft = Draft(self.model, self._staging, self.request.output)
        self._stack.callback(draft.close)
        return draft

    def destination(self, shards: Sequence[Path]) -> Destination:
        """The output, as files. Under `verify` it is a scratch folder: only a repair shows that one is possible."""
        target = self.request.output
        source, paths = self.source, [*shards, self.source.path]
        if not self.request.repairs:
            target, source = self._stack.enter_context(scratch_folder()) / "copy", replace(source, folder=None)
        targets: Targets | None = None
        if target is not None:
            as_folder = shards or (source.folder and not names_one_file(target, source))
            targets = in_folder(source, shards, target) if as_folder else {source.path: target}
        self._destination = Destination(self._staging, source, paths, targets)
        return self._destination

    def write_to(self, paths: Sequence[Path], targets: Targets | None) -> Destination:
        """The output, as these files. Without `targets` they are repaired in place."""
        self._destination = Destination(self._staging, self.source, paths, targets)
        return self._destination

    @cached_property
    def scratch(self) -> Path:
        """A folder for files that are thrown away."""
        return self._stack.enter_context(scratch_folder())

    def scratch_file(self) -> Path:
        descriptor, name = tempfile.mkstemp(dir=self.scratch)
        os.close(descriptor)
        return Path(name)

    def narrow_to_main_model(self) -> None:
        """Of a folder, take just the model that a loader takes."""
        if self._covers_folder:
            self.source = self._stack.enter_context(located(self.source.path))

    def widen_to_its_folder(self) -> None:
        self.source = _whole_folder(self.source.path.parent)

    def only(self, prefix: str, request: Request) -> "Subject":
        """One model of a folder, under its own names. Only the main one can be written to."""
        part = copy(self)
        part.request, part.model, part._whole = request, self.model.only(prefix), self
        return part

    def look_at(self, copies: dict[Path, Path], models: Mapping[str, Path] | None = None) -> None:
        """From now on `model` is read from these restored copies of its files, and consists of `models` if given."""
        self._stand_ins, self._models = copies, models
        for stale in ("model", "opens"):
            vars(self).pop(stale, None)

    def as_restored(self, path: Path) -> Path:
        """Where one of the model's files is read from now."""
        return self._stand_ins.get(path, path)

    def keep_safe(self, inputs: Iterable[Path]) -> None:
        """No output may replace these."""
        self._staging.add_inputs(inputs)

    def file_name(self, path: Path) -> str:
        """One of the model's files, as reports give it."""
        return STREAM if self.source.piped else str(path)

    @property
    def has_drafted_changes(self) -> bool:
        return "draft" in vars(self) and self.draft.changed

    def commit(self) -> tuple[bool, list[str]]:
        """Returns whether a file was written, and what the user should know of those that were replaced."""
        output = self.draft if self.has_drafted_changes else self._destination or self.draft
        if self._destination and self.opens:
            self._staging.close_if_in_the_way(file.close for file in self.model.files.values())
        output.commit()
        return output.changed, self._staging.notes


@contextmanager
def open_subject(request: Request) -> Iterator[Subject]:
    with ExitStack() as inputs:
        folder = None
        if not is_folder(request.model):
            source = inputs.enter_context(located(request.model))
        elif request.parity is not None:  # it knows what the folder held, and nothing may open until that is restored
            source = _whole_folder(Path(request.model))
        else:
            folder = inputs.enter_context(_open_folder(request))
            source = folder.source
        with Staging() as staging, ExitStack() as stack:
            subject = Subject(request, source, staging, stack)
            if folder:
                subject.model = folder
            yield subject


def _whole_folder(root: Path) -> Source:
    return Source(root, str(root), folder=root)


def _goes_to_one_file(request: Request) -> bool:
    return request.output is not None and names_one_file(request.output, _whole_folder(Path(request.model)))


@contextmanager
def _open_folder(request: Request) -> Iterator[Checkpoint]:
    """Every model in it, unless the output is one file and so has room for just the main one."""
    root = Path(request.model)
    as_loaded = request.has_design
    with main_at(root) if _goes_to_one_file(request) else folder_at(root, as_loaded) as folder:
        if request.repairs:
            folder.require_readable()
        yield folder
