import os
import sys
from collections.abc import Sequence
from typing import Any

import click

import repair_cli
from repair_cli.cli import reports, shared, terminal
from repair_cli.errors import ModelRepairError
from repair_cli.formats.source import STREAM
from repair_cli.options import require
from repair_cli.report import Report

CANNOT_RUN = 2
_BEST_TO_WORST = (0, 3, CANNOT_RUN, 1)  # damage comes last, so that no unreadable path hides it


@click.command("verify")
@click.argument("models", nargs=-1, required=True, type=shared.FILE, metavar="MODEL...")
@shared.design
@shared.inputs
@shared.parity
@shared.sha256
@click.option("--reference", type=shared.FILE, help="A clean copy to compare with.")
@shared.init
@click.option("--strict", is_flag=True, help="Demand the original bit for bit, and not just to within rounding.")
@click.option("--fail-unchecked", is_flag=True, help="Exit 1 unless evidence covers every tensor.")
@shared.ignore
@shared.jobs
@shared.data_options
@shared.positions
@shared.as_json
def command(models: Sequence[str], positions: bool, as_json: bool, **arguments: Any) -> int:
    """Check models for damage. A MODEL is a file, the index of its shards, or a folder.

    With no options this checks the structure and every checksum in or beside the file, and scans the values.

    \b
    Example:
      model-repair verify model.safetensors --design design.safetensors --json

    Exits 0 if intact, 3 if approximate, and 1 if damaged or if it cannot tell. Of several paths the worst decides:
    1, then 2 for one that cannot be read, then 3. --json then prints one object a line.
    """
    if len(models) == 1:
        return reports.show_verdict(_verified(models[0], arguments), as_json, positions)
    require(models.count(STREAM) < 2, "only one file can come from standard input")
    for option in ("design", "inputs", "parity", "reference", "init"):
        require(arguments[option] != STREAM, f"standard input can be read only once; give --{option} a file")
    codes = []
    for position, model in enumerate(models):
        if not as_json:
            reports.show_heading(model, is_first=not position)
        sys.stdout.flush()
        codes.append(_one_of_several(model, arguments, as_json, positions))
    return max(codes, key=_BEST_TO_WORST.index)


def _verified(model: str, arguments: dict[str, Any]) -> Report:
    with terminal.progress() as progress:
        return repair_cli.verify(model, **arguments, progress=progress)


def _one_of_several(model: str, arguments: dict[str, Any], as_json: bool, positions: bool) -> int:
    try:
        report = _verified(model, arguments)
    except ModelRepairError as error:
        message = str(error)
    except Exception as error:
        if isinstance(error, BrokenPipeError) or os.environ.get("MODEL_REPAIR_DEBUG"):
            raise
        message = f"a bug stopped the check of {model} ({error!r}); set MODEL_REPAIR_DEBUG=1 for a traceback to report"
    else:
        return reports.show_verdict(report, as_json, positions)
    click.echo(f"error: {terminal.plain(message)}", err=True)
    if as_json:
        reports.show_error_as_json(model, message)
    return CANNOT_RUN
