"""From a request back to the arguments of a command."""

import itertools
import os
from dataclasses import fields
from pathlib import Path

from repair_cli.evidence.request import Request
from repair_cli.formats.data import DataOptions
from repair_cli.formats.source import STREAM, PathLike, descriptor_named, is_folder, is_index_name


def repair_arguments(request: Request, output: str) -> tuple[str, ...]:
    flags = [flag for flag, is_set in (("--partial", request.partial), ("--guess", request.guess)) if is_set]
    solving = _options(solver=None if request.solver == "auto" else request.solver, scheduler=request.scheduler)
    return ("repair", as_argument(request.model), *_evidence(request), *solving, *flags, "-o", output)


def verify_arguments(request: Request) -> tuple[str, ...]:
    flags = ["--fail-unchecked"] if request.fail_unchecked else []
    return ("verify", as_argument(request.model), *_evidence(request), *flags)


def as_argument(path: PathLike) -> str:
    """A name that begins with a dash would be read as an option."""
    name = os.fspath(path)
    return os.path.join(os.curdir, name) if name.startswith("-") else name


def can_be_repeated(request: Request) -> bool:
    """A pipe can be read only once."""
    given = (request.model, request.design, request.inputs, request.parity, request.init)
    return not any(_is_pipe(path) for path in given if path is not None)


def output_for(request: Request, in_several_files: bool) -> str:
    """The one that was asked for, or else a new one. It is never the model, so that the command can lose nothing."""
    if request.output is not None and not _is_pipe(request.output):
        return os.fspath(request.output)
    model = Path(request.model)
    if model.name in ("", ".."):
        model = Path(os.path.relpath(model.resolve().parent), model.resolve().name)
    as_folder = in_several_files or is_folder(model) or is_index_name(model.name)
    name = model.name.partition(".")[0] if as_folder and not is_folder(model) else model.name
    folder = model.parent if os.access(model.parent, os.W_OK) else Path()
    # The mark goes in front, since loaders go by endings as long as `.weights.h5`.
    marks = itertools.chain(["repaired"], (f"repaired{number}" for number in itertools.count(2)))
    free = next(path for mark in marks if not os.path.lexists(path := folder / f"{mark}-{name}"))
    return as_argument(free) + "/" * as_folder


def _is_pipe(path: PathLike) -> bool:
    name = os.fspath(path)
    return name == STREAM or descriptor_named(name) is not None or Path(name).is_fifo()


def _evidence(request: Request) -> list[str]:
    """The options that both commands take."""
    parity = None if request.parity_by_default else request.parity
    files = _options(design=request.design, inputs=request.inputs, init=request.init, parity=parity)
    rest = _options(sha256=request.sha256, ignore=request.ignore, jobs=request.jobs)
    return [*files, *_reading(request.reading), *rest]


def _reading(options: DataOptions) -> list[str]:
    given = {field.name: getattr(options, field.name) for field in fields(options)}
    return _options(**{name: value for name, value in given.items() if value != getattr(DataOptions(), name)})


def _options(**values: object) -> list[str]:
    """Each keyword is named like its option. A tuple repeats it, and None leaves it out."""
    words = []
    for keyword, value in values.items():
        name = keyword.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{name}" if value else f"--no-{name}")
        elif value is not None:
            for each in value if isinstance(value, tuple) else [value]:
                words += [f"--{name}", os.fspath(each) if isinstance(each, os.PathLike) else str(each)]
    return words
