"""Judge a model by whatever is at hand: a design, parity, a clean copy, or nothing."""

from collections.abc import Iterable
from typing import Unpack

from repair_cli.errors import operation
from repair_cli.evidence.inquiry import inquire
from repair_cli.evidence.parity.naming import with_default_parity
from repair_cli.evidence.request import Request, as_globs
from repair_cli.formats.data import DataKeywords, DataOptions
from repair_cli.formats.source import STREAM, PathLike
from repair_cli.options import require
from repair_cli.report import Progress, Report, silent


@operation
def verify(
    model: PathLike,
    *,
    design: PathLike | None = None,
    inputs: PathLike | None = None,
    parity: PathLike | None = None,
    sha256: str | None = None,
    reference: PathLike | None = None,
    init: PathLike | None = None,
    strict: bool = False,
    fail_unchecked: bool = False,
    ignore: Iterable[str] = (),
    plot: PathLike | None = None,
    junit: PathLike | None = None,
    jobs: int | None = None,
    progress: Progress = silent,
    **reading: Unpack[DataKeywords],
) -> Report:
    """Report whether `model` is damaged. With `strict`, any bit that differs from the record is damage.

    Given no `design`, `parity` or `reference`, it uses the file that `protect` writes by default, if that exists.
    With `fail_unchecked`, a model that would pass is `unchecked` unless evidence covers every tensor.
    Tensors that match a glob in `ignore` are exempt from what their values alone suggest.
    `plot` names a .png or .svg file for a picture of the damage, and `junit` a file for the report as JUnit XML. That
    is also written if the model cannot be read.
    """
    require(init is None or design or inputs, "--init needs --design or --inputs")
    require([str(model), str(reference), str(parity)].count(STREAM) < 2, "only one file can come from standard input")
    request = Request(
        model=model,
        design=design,
        inputs=inputs,
        reading=DataOptions(**reading),
        parity=parity,
        sha256=sha256,
        reference=reference,
        init=init,
        strict=strict,
        fail_unchecked=fail_unchecked,
        ignore=as_globs(ignore),
        jobs=jobs,
        progress=progress,
    )
    request = with_default_parity(request)
    has_record = design or request.parity or reference or sha256
    require(not strict or has_record, "--strict needs --design, --parity or --reference")
    if plot is None and junit is None:
        return inquire(request)
    from repair_cli.presentation.outputs import verify_into_files  # most runs need not load the writers

    return verify_into_files(request, plot, junit)
