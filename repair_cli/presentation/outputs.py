"""The files that `verify` writes on request: JUnit XML and a picture."""

import os
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from repair_cli.errors import ModelRepairError, UsageError, operation
from repair_cli.evidence.checksums.sidecars import LISTS
from repair_cli.evidence.inquiry import open_inquiry
from repair_cli.evidence.parity.naming import default_name
from repair_cli.evidence.request import Request
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import checkpoint_paths
from repair_cli.formats.pictures import picture_format
from repair_cli.formats.source import STREAM, PathLike, descriptor_named, is_index_name
from repair_cli.options import require
from repair_cli.presentation.damage_map import DamageMap, damage_map
from repair_cli.presentation.junit import Outcome, write_junit
from repair_cli.presentation.picture import draw_damage
from repair_cli.presentation.shell import PROGRAM
from repair_cli.report import Report

HEAD = 4096  # bytes; they hold the program's name in each file that it writes, and a NUL in any model
_PNG = b"\x89PNG"
_SIGNATURES = [mark.encode() for mark in (f'<testsuites name="{PROGRAM}"', f"Software\0{PROGRAM}", f"title>{PROGRAM}<")]


def verify_into_files(request: Request, plot: PathLike | None, junit: PathLike | None) -> Report:
    """Both are written or neither, except that a model which cannot be read is an error in `junit`."""
    kind = "" if plot is None else picture_format(plot)
    inputs = (request.model, request.design, request.inputs, request.parity, request.reference, request.init)
    targets = {option: target for option, target in (("--plot", plot), ("--junit", junit)) if target is not None}
    for option, target in targets.items():
        check_output(option, target, inputs)
    require(len(set(map(os.path.realpath, targets.values()))) == len(targets), "--plot and --junit need two files")
    path, start = os.fspath(request.model), time.monotonic()
    try:
        report, damage = _examined(replace(request, locates_bytes=plot is not None))
    except ModelRepairError as error:
        if junit is not None:
            save_junit([Outcome(path, str(error), time.monotonic() - start)], junit)
        raise
    with Staging() as staging:
        if junit is not None:
            write_junit([Outcome(path, report, time.monotonic() - start)], staging.reserve(junit))
        if plot is not None and damage:
            draw_damage(damage, report, staging.reserve(plot), kind)
        staging.commit()
    return report


@operation
def save_junit(outcomes: Sequence[Outcome], target: PathLike) -> None:
    with Staging() as staging:
        write_junit(outcomes, staging.reserve(target))
        staging.commit()


@operation
def _examined(request: Request) -> tuple[Report, DamageMap | None]:
    with open_inquiry(request) as inquiry:
        return inquiry.report, damage_map(inquiry) if request.locates_bytes else None


def check_output(option: str, target: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, a target that cannot be written or that would cost the user a file."""
    name = os.fspath(target)
    if not name:
        raise UsageError(f"{option} needs the name of a file")
    if name.startswith("--"):  # as after `--junit --json`
        raise UsageError(f"{option} needs the name of a file, and {name} looks like an option")
    try:
        Staging().check(target)
        if name != STREAM and descriptor_named(name) is None and os.path.isfile(name):
            _require_replaceable(option, Path(name), [path for path in inputs if path is not None])
    except OSError as error:
        raise UsageError(f"{option} {name}: {error.strerror}; choose another path") from error
    except ModelRepairError as error:  # -o is what the writer knows to suggest
        raise type(error)(str(error).replace(" with -o", f" with {option}")) from None


def _require_replaceable(option: str, target: Path, inputs: list[PathLike]) -> None:
    with open(target, "rb") as file:
        head = file.read(HEAD)
    # What an earlier run left in a folder that is being checked is no input, unless it is named as one.
    is_earlier_output = any(signature in head for signature in _SIGNATURES)
    files = inputs if is_earlier_output else (path for given in inputs for path in _files_read_for(given))
    if any(os.path.exists(path) and target.samefile(path) for path in files):
        raise UsageError(f"{option} {target} is one of the inputs; choose another file")
    is_binary = b"\0" in head and not head.startswith(_PNG)
    if is_binary or is_index_name(target.name):  # as after `verify --junit *.safetensors`
        raise UsageError(f"{option} would replace {target}, which may be a model; name the file to write, or remove it")


def _files_read_for(given: PathLike) -> Iterator[PathLike]:
    path = Path(given)
    yield path
    yield from (path.parent / name for name in (f"{path.name}.sha256", *LISTS))
    if parity := default_name(given):
        yield parity
    try:
        yield from checkpoint_paths(given)
    except (ModelRepairError, OSError):  # the check itself will say what is wrong with it
        return
