"""Repair a model from its design, its parity and its checksums, or with none of them just its structure."""

from collections.abc import Iterable
from typing import Unpack

from repair_cli import options
from repair_cli.errors import operation
from repair_cli.evidence.inquiry import inquire
from repair_cli.evidence.parity.naming import with_default_parity
from repair_cli.evidence.request import Request, as_globs
from repair_cli.formats.data import DataKeywords, DataOptions
from repair_cli.formats.source import PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import Progress, Report, silent


@operation
def repair(
    model: PathLike,
    output: PathLike | None = None,
    *,
    design: PathLike | None = None,
    inputs: PathLike | None = None,
    parity: PathLike | None = None,
    sha256: str | None = None,
    in_place: bool = False,
    solver: str = "auto",
    init: PathLike | None = None,
    partial: bool = False,
    guess: bool = False,
    ignore: Iterable[str] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **reading: Unpack[DataKeywords],
) -> Report:
    """Write `model` to `output` with its damaged values restored.

    Nothing is written unless every unit is proven, or `partial` asks for those that are.
    Given neither `design` nor `parity`, it uses the file that `protect` writes by default, if that exists.
    `guess` adds changes that are only likely; they are listed, and the result is `approximate`.
    Tensors that match a glob in `ignore` are exempt from what their values alone suggest.
    """
    require((output is None) == in_place, "give either -o OUT or --in-place")
    require_choice("--solver", solver, options.SOLVERS)
    for_a_design = init or scheduler or solver != "auto"
    require(design or inputs or not for_a_design, "--init, --solver and --scheduler need --design or --inputs")
    request = Request(
        model=model,
        repairs=True,
        output=output,
        design=design,
        inputs=inputs,
        reading=DataOptions(**reading),
        parity=parity,
        sha256=sha256,
        init=init,
        solver=solver,
        partial=partial,
        guess=guess,
        ignore=as_globs(ignore),
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    return inquire(with_default_parity(request))
