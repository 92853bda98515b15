"""The one way in: tell the kind of a data file, and read it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from repair_cli.errors import FileError
from repair_cli.formats.containers import recognise
from repair_cli.formats.data.arrays import read_arrays
from repair_cli.formats.data.dataset import DataOptions, Dataset
from repair_cli.formats.data.table import read_table
from repair_cli.formats.data.text import is_table
from repair_cli.formats.signatures import Sample
from repair_cli.formats.source import PathLike, Source, located


def read_data(
    path: PathLike,
    options: DataOptions,
    *,
    with_responses: bool = False,
    is_weight: Callable[[str], bool] | None = None,
) -> Dataset:
    """An array whose name `is_weight` holds that layer's own inputs. If there are such, `inputs` may be empty."""
    with located(path) as source:
        kind = _kind(source)
        if kind == "table":
            dataset = read_table(source, options, with_responses)
        else:
            dataset = read_arrays(source, kind, options, with_responses, is_weight)
    return _with_classes(dataset, source.label)


def _kind(source: Source) -> str:
    sample = Sample(source.path)
    if "xl/workbook.xml" in sample.zip_members:
        raise FileError(f"{source.label} is an Excel workbook; save the sheet as CSV")
    if sample.head.startswith((b"PAR1\x15", b"ARROW1\0")):
        raise FileError(f"{source.label} is a Parquet or Arrow table; save it as CSV, with pandas' to_csv")
    try:
        return recognise(source.path, source.label)
    except FileError:
        if is_table(source.path):
            return "table"
        raise


def _with_classes(dataset: Dataset, label: str) -> Dataset:
    responses = dataset.responses
    if responses is None or responses.dtype.kind == "f" or responses.shape[1] > 1:
        return dataset
    classes = len(np.unique(responses))
    if classes == 1 and responses.dtype.kind == "U":
        raise FileError(
            f"the labels in {label} are all the same text, not real numbers or classes; name others with --y-key"
        )
    notes = dataset.report.notes
    if responses.dtype.kind != "U" and classes > max(2, len(responses) // 2):
        notes += (f"the integer labels make {classes:,} classes; if they are amounts, save them as floats, like 3.0",)
    return replace(dataset, report=replace(dataset.report, classes=classes, notes=notes))
