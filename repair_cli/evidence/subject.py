"""The model under examination, and the place where its repairs are staged."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.request import Request
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, checkpoint_at, folder_at, main_at
from repair_cli.formats.output import Destination, Draft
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
        self._staging, self._stack = staging, stack
        self._destination: Destination | None = None
        self._stand_ins: dict[Path, Path] = {}
        self._whole: Subject | None = None  # of which this is one model

    @property
    def is_whole_folder(self) -> bool:
        """Parity is of one model, and an output of one file has room for no more."""
        return self.request.parity is None and not _goes_to_one_file(self.request)

    @cached_property
    def model(self) -> Checkpoint:
        """As it came, or from the copies given to `look_at`. Under `verify`, some of its files may not have opened."""
        whole = self.request.repairs or self.request.parity is not None
        return self._stack.enter_context(checkpoint_at(self.source, self._stand_ins, whole))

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

    def only(self, prefix: str, request: Request) -> "Subject":
        """One model of a folder, under its own names. Only the main one can be written to."""
        part = copy(self)
        part.request, part.model, part._whole = request, self.model.only(prefix), self
        return part

    def look_at(self, copies: dict[Path, Path]) -> None:
        """From now on `model` is read from these restored copies of its files."""
        self._stand_ins = copies
        for stale in ("model", "opens"):
            vars(self).pop(stale, None)

    def keep_safe(self, inputs: Iterable[Path]) -> None:
        """No output may replace these."""
        self._staging.add_inputs(inputs)

    def file_name(self, path: Path) -> str:
        """One of the model's files, as reports give it."""
        return STREAM if self.source.piped else str(path)

    def commit(self) -> tuple[bool, list[str]]:
        """Returns whether a file was written, and what the user should know of those that were replaced."""
        output = self._destination or self.draft
        if self._destination and self.opens:
            self._staging.close_if_in_the_way(file.close for file in self.model.files.values())
        output.commit()
        return output.changed, self._staging.notes


@contextmanager
def open_subject(request: Request) -> Iterator[Subject]:
    with ExitStack() as inputs:
        # Parity is of one model, which may not open until it is restored.
        is_surveyed = is_folder(request.model) and request.parity is None
        folder = inputs.enter_context(_open_folder(request)) if is_surveyed else None
        source = folder.source if folder else inputs.enter_context(located(request.model))
        with Staging() as staging, ExitStack() as stack:
            subject = Subject(request, source, staging, stack)
            if folder:
                subject.model = folder
            yield subject


def _goes_to_one_file(request: Request) -> bool:
    root = Path(request.model)
    return request.output is not None and names_one_file(request.output, Source(root, str(root), folder=root))


@contextmanager
def _open_folder(request: Request) -> Iterator[Checkpoint]:
    """Every model in it, unless the output is one file and so has room for just the main one."""
    root = Path(request.model)
    as_loaded = request.design is not None
    with main_at(root) if _goes_to_one_file(request) else folder_at(root, as_loaded) as folder:
        if request.repairs:
            folder.require_readable()
        yield folder
