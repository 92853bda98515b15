"""Reports for people, a module for each family of commands, and the JSON for scripts."""

import json
import sys
from collections.abc import Callable
from typing import TextIO, TypeVar

from repair_cli.cli.reports.page import Page
from repair_cli.formats.source import STREAM, descriptor_named

AnyReport = TypeVar("AnyReport")


def stream_beside(output: str | None) -> TextIO:
    """Standard output carries the result alone, so the report steps aside when a file goes there."""
    return sys.stderr if output and (output == STREAM or descriptor_named(output) == 1) else sys.stdout


def show(
    report: AnyReport,
    write: Callable[[Page, AnyReport], None],
    *,
    as_json: bool,
    verbose: bool = False,
    output: str | None = None,
) -> None:
    if as_json:
        print(json.dumps(report, default=vars, allow_nan=False), file=stream_beside(output))
    else:
        write(Page(stream_beside(output), verbose), report)
