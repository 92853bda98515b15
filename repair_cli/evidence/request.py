"""What the user asked of `verify` or `repair`."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from repair_cli.formats.data import DataOptions
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import matches_glob, require
from repair_cli.report import Progress, silent


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of both operations, which mean what they do there."""

    model: PathLike
    repairs: bool = False
    output: PathLike | None = None  # None when repairing in place
    design: PathLike | None = None
    inputs: PathLike | None = None
    reading: DataOptions = field(default_factory=DataOptions)
    parity: PathLike | None = None
    parity_by_default: bool = False  # it was found beside the model, and not asked for
    reference: PathLike | None = None
    sha256: str | None = None
    init: PathLike | None = None
    solver: str = "auto"
    partial: bool = False
    guess: bool = False
    strict: bool = False
    fail_unchecked: bool = False
    locates_bytes: bool = False  # for a picture, also find where the damage lies outside the tensors
    ignore: tuple[str, ...] = ()
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = silent

    def __post_init__(self) -> None:
        require(self.design is None or self.inputs is None, "give either --design or --inputs")
        require(self.inputs or self.reading == DataOptions(), "the options for reading data need --inputs")
        require(str(self.inputs) != STREAM or str(self.model) != STREAM, "only one file can come from standard input")

    @property
    def has_design(self) -> bool:
        return self.design is not None or self.inputs is not None

    def ignores(self, name: str) -> bool:
        """Whether this tensor is exempt from what its values alone suggest."""
        return any(matches_glob(name, glob) for glob in self.ignore)


def as_globs(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
