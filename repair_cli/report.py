"""What each operation hands back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

Progress = Callable[[str, int, int], None]  # what is being done, how much is done, and of how much
POSITIONS_LISTED = 1000
SPREAD_PARTS = 500  # about as many as a picture can show side by side


def silent(task: str, done: int, total: int) -> None:
    """The progress of a caller who wants none."""


class Status(StrEnum):
    """From the best to the worst."""

    UNCHECKED = "unchecked"
    INTACT = "intact"
    REPAIRED = "repaired"
    APPROXIMATE = "approximate"
    DAMAGED = "damaged"
    UNREPAIRABLE = "unrepairable"

    @property
    def exit_code(self) -> int:
        return {Status.APPROXIMATE: 3, Status.DAMAGED: 1, Status.UNREPAIRABLE: 1}.get(self, 0)


class Evidence(StrEnum):
    """What a verdict rests on."""

    STRUCTURE = "structure"
    VALUES = "values"
    CHECKSUMS = "checksums"
    DESIGN = "design"
    PARITY = "parity"
    REFERENCE = "reference"


OWN_EVIDENCE = (Evidence.STRUCTURE, Evidence.VALUES)  # what every model offers by itself


def worst(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=list(Status).index)


def place(position: tuple[int, ...]) -> str:
    return str(list(position)).replace(" ", "")


@dataclass(frozen=True, kw_only=True)
class Guess:
    """One change that is likely but unproven: of a value, or of a run of them."""

    position: tuple[int, ...]  # of the first value
    values: int = 1
    was: str  # as text, since JSON has no NaN
    now: str
    reason: str


@dataclass(frozen=True, kw_only=True)
class Spread:
    """How many damaged values lie in each of SPREAD_PARTS equal parts of a tensor, taken in C order."""

    scattered: tuple[int, ...]
    in_runs: tuple[int, ...]  # among neighbours that are nearly all damaged too


def combined(*spreads: Spread | None) -> Spread | None:
    known = [spread for spread in spreads if spread]
    if len(known) < 2:
        return next(iter(known), None)
    return Spread(
        scattered=tuple(map(sum, zip(*(spread.scattered for spread in known), strict=True))),
        in_runs=tuple(map(sum, zip(*(spread.in_runs for spread in known), strict=True))),
    )


@dataclass(frozen=True, kw_only=True)
class TensorReport:
    name: str
    status: Status
    file: str = ""  # the path of the file that holds it
    damaged_values: int = 0  # at least this many, where units are unrepaired
    unchecked_values: int = 0  # in a layer that is otherwise covered
    units: int = 0
    unrepaired_units: int = 0
    stages: Mapping[str, int] = field(default_factory=dict)  # units repaired by each
    tolerance: float | None = None  # the most that a value in a proven unit can differ from the original
    error_estimate: float | None = None  # rms error of the restored values of an approximate layer
    positions: tuple[tuple[int, ...], ...] = ()  # of the first damaged values
    note: str = ""
    conclusive: bool = True  # false if the design does not explain it, and nothing else shows damage
    guesses: tuple[Guess, ...] = ()  # the first that --guess made
    spread: Spread | None = field(default=None, repr=False)  # of all the damaged values that could be located


def is_unchecked_anywhere(tensor: TensorReport) -> bool:
    return tensor.status == Status.UNCHECKED or tensor.unchecked_values > 0


@dataclass(frozen=True, kw_only=True)
class NextStep:
    """What the user can do about a verdict."""

    advice: str
    arguments: tuple[str, ...] = ()  # of the `model-repair` command that does it; empty if none can


@dataclass(frozen=True, kw_only=True)
class Report:
    """The verdict of `repair` or `verify`."""

    status: Status
    bit_identical: bool | None
    tensors: tuple[TensorReport, ...]
    repairable: bool | None = None  # from `verify`, when it finds damage and can tell
    written: bool = False
    parity_damaged: bool | None = None
    notes: tuple[str, ...] = ()
    path: str = ""  # of the model, as it was given
    evidence: tuple[Evidence, ...] = ()
    conclusive: bool = True  # false if all that is wrong is layers that the design does not explain
    metadata_differs: bool | None = None  # from that of the reference
    next_step: NextStep | None = None

    @property
    def exit_code(self) -> int:
        """A whole model is `unchecked` only if the caller asked for that to fail."""
        return 1 if self.status == Status.UNCHECKED else self.status.exit_code


@dataclass(frozen=True, kw_only=True)
class Repairability:
    """How well a design protects one tensor."""

    name: str
    repair: str  # exact, approximate, none, or unknown before any model is seen
    rank: int | None = None
    width: int | None = None
    capacity: float | None = None  # about the fraction of values that may be damaged
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class DataReport:
    """How a data file was read."""

    path: str
    format: str  # table, or the kind of file that held the arrays
    samples: int
    features: int
    dtype: str
    transposed: bool = False
    labels: str | None = None  # the array or column that holds them
    classes: int | None = None  # how many, if the labels were used as classes
    dropped: tuple[str, ...] = ()
    header_line: int | None = None  # this and the rest describe a table as it lies in the file
    row_names: bool = False  # the first column is names or row numbers
    skipped_lines: tuple[int, ...] = ()  # titles and comments
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class DesignReport:
    samples: int
    tensors: tuple[Repairability, ...]
    data: DataReport | None = None  # None for synthetic data
    notes: tuple[str, ...] = ()  # on the layers that were found


@dataclass(frozen=True, kw_only=True)
class HardenedLayer:
    """A change is the rms of that in the layer's outputs, over their rms. Along a chain, changes add up."""

    name: str
    hardened: bool  # or else copied
    training_change: float
    held_out_change: float | None = None
    held_out_agreement: float | None = None  # the share of samples whose largest output is the same one


@dataclass(frozen=True, kw_only=True)
class HardenReport(DesignReport):
    layers: tuple[HardenedLayer, ...]


@dataclass(frozen=True, kw_only=True)
class TrainReport(DesignReport):
    loss: float  # mean, on the training data
    accuracy: float | None


@dataclass(frozen=True, kw_only=True)
class Change:
    name: str
    values: int
    changed_values: int


@dataclass(frozen=True, kw_only=True)
class CorruptReport:
    seed: int
    tensors: tuple[Change, ...]


@dataclass(frozen=True, kw_only=True)
class ProtectReport:
    model_bytes: int
    parity_bytes: int
    longest_run: int  # of damaged bytes that can be repaired
    notes: tuple[str, ...] = ()  # on what looks damaged already, or was left out
    files: tuple[str, ...] = ()  # that it covers
    output: str = ""  # the parity file
