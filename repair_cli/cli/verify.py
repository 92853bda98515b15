import os
import time
from collections.abc import Sequence
from typing import Any

import click

import repair_cli
from repair_cli.cli import shared
from repair_cli.cli.progress import progress
from repair_cli.cli.reports import show
from repair_cli.cli.reports.several import SeveralPaths
from repair_cli.cli.reports.verdict import verdict, without_positions
from repair_cli.errors import ModelRepairError
from repair_cli.formats.source import STREAM
from repair_cli.options import require
from repair_cli.report import Report

CANNOT_RUN = 2
_BEST_TO_WORST = (0, 3, CANNOT_RUN, 1)  # damage comes last, so that no unreadable path hides it
_EVIDENCE = ("design", "inputs", "parity", "reference", "init")


@click.command("verify", short_help="Check models for damage, and say what to do next.")
@click.argument("models", nargs=-1, required=True, type=shared.FILE, metavar="MODEL...")
@shared.inputs
@shared.design
@shared.parity
@shared.sha256
@click.option("--reference", type=shared.FILE, help="Compare with this clean copy.")
@shared.init
@click.option("--strict", is_flag=True, help="Demand the original bit for bit, and not just to within rounding.")
@click.option("--fail-unchecked", is_flag=True, help="Exit 1 unless something vouches for every tensor.")
@shared.ignore
@click.option("--plot", type=shared.FILE, metavar="FILE", help="Draw where the damage lies, in a .png or .svg file.")
@click.option("--junit", type=shared.FILE, metavar="FILE", help="Also write the report as JUnit XML, for CI.")
@shared.jobs
@shared.data_options
@shared.positions
@shared.verbose
@shared.as_json
def command(models: Sequence[str], positions: bool, verbose: bool, as_json: bool, **arguments: Any) -> int:
    """Check models for damage, and say what to do next. A MODEL is a file, the index of its shards, or a folder.

    With no options this checks the structure and every checksum in or beside the file, scans the values, and uses
    MODEL.parity if `protect` wrote that. It never changes a model.

    \b
    Example:
      model-repair verify model.safetensors --plot damage.png
      model-repair verify checkpoints/*.pt --junit report.xml

    Exits 0 if intact, 3 if approximate, and 1 if damaged or if it cannot tell. Of several paths the worst decides:
    1, then 2 for one that cannot be read, then 3. --json then prints one object a line.
    """
    if len(models) > 1:
        page = SeveralPaths(len(models), as_json=as_json, verbose=verbose, output=arguments["junit"])
        return _verify_several(models, arguments, positions, page)
    report = _verified(models[0], arguments, positions)
    show(report, verdict, as_json=as_json, verbose=verbose, output=arguments["junit"])
    return report.exit_code


def _verified(model: str, arguments: dict[str, Any], positions: bool, among: str = "") -> Report:
    with progress(f"{among}checking {model}") as on_progress:
        report = repair_cli.verify(model, **arguments, progress=lambda task, *done: on_progress(among + task, *done))
    return report if positions else without_positions(report)


def _verify_several(models: Sequence[str], arguments: dict[str, Any], positions: bool, page: SeveralPaths) -> int:
    from repair_cli.presentation.junit import Outcome
    from repair_cli.presentation.outputs import check_output, save_junit

    require(models.count(STREAM) < 2, "only one file can come from standard input")
    for option in _EVIDENCE:
        require(arguments[option] != STREAM, f"standard input can be read only once; give --{option} a file")
    require(arguments["plot"] is None, "--plot draws one path; give one model, or the folder that holds them")
    if (junit := arguments.pop("junit")) is not None:
        check_output("--junit", junit, [*models, *(arguments[option] for option in _EVIDENCE)])
    codes, outcomes = [], []
    for number, model in enumerate(models, 1):
        start = time.monotonic()
        result = _report_or_error(model, arguments, positions, among=f"{number:,} of {len(models):,}: ")
        if junit is not None:
            outcomes.append(Outcome(model, result, time.monotonic() - start))
        if isinstance(result, str):
            page.add_error(model, result)
        else:
            page.add(result)
        codes.append(CANNOT_RUN if isinstance(result, str) else result.exit_code)
    page.finish()
    if junit is not None:
        with progress(f"writing {junit}"):
            save_junit(outcomes, junit)
    return max(codes, key=_BEST_TO_WORST.index)


def _report_or_error(model: str, arguments: dict[str, Any], positions: bool, among: str) -> Report | str:
    try:
        return _verified(model, arguments, positions, among)
    except ModelRepairError as error:
        return str(error)
    except Exception as error:
        if isinstance(error, BrokenPipeError) or os.environ.get("MODEL_REPAIR_DEBUG"):
            raise
        return f"a bug stopped the check of {model} ({error!r}); set MODEL_REPAIR_DEBUG=1 for a traceback to report"
