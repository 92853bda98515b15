"""The model under examination, and the place where its repairs are staged."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

from repair_cli.errors import FileError, MismatchError
from repair_cli.evidence.request import Request
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint, checkpoint_at
from repair_cli.formats.output import Destination, Draft
from repair_cli.formats.scratch import scratch_folder
from repair_cli.formats.source import STREAM, Source, located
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

    @cached_property
    def model(self) -> Checkpoint:
        """As it came, or from the copies given to `look_at`."""
        return self._stack.enter_context(checkpoint_at(self.source, self._stand_ins))

    @cached_property
    def opens(self) -> bool:
        try:
            return bool(self.model)
        except (FileError, MismatchError):
            return False

    @cached_property
    def executor(self) -> Executor:
        return self._stack.enter_context(executor_for(self.request.jobs, self.request.scheduler))

    @cached_property
    def draft(self) -> Draft:
        """The output, as tensors."""
        self.keep_safe(() if self.request.output is None else self.model.paths)
        draft = Draft(self.model, self._staging, self.request.output)
        self._stack.callback(draft.close)
        return draft

    def destination(self, shards: Sequence[Path]) -> Destination:
        """The output, as files. Under `verify` it is a scratch folder: only a repair shows that one is possible."""
        target = self.request.output
        if not self.request.repairs:
            target = self._stack.enter_context(scratch_folder()) / "copy"
        self.keep_safe(() if target is None else [self.source.path, *shards])
        self._destination = Destination(self._staging, self.source, shards, target)
        return self._destination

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
    with located(request.model) as source, Staging() as staging, ExitStack() as stack:
        yield Subject(request, source, staging, stack)
