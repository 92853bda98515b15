"""Code that the user can paste to convert a file that we do not read. PATH stands for the file."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

LINE_LIMIT = 1 << 24  # characters; a row of a million numbers fits

# Checkpoints nest their tensors in dictionaries and lists, and scikit-learn keeps its arrays in attributes.
_CHILDREN = "v.items() if isinstance(v, dict) else enumerate(v) if isinstance(v, (list, tuple)) else {otherwise}"
_FLATTEN = (
    "flat = lambda v, n='': [(n[1:] or 'weight', {copy})] if {is_leaf} else "
    "[p for k, x in ({children}) for p in flat(x, f'{{n}}.{{k}}')]"
)
_PICKLE = "is a pickle, which can run code and is never loaded; if you trust it, convert it: "
TORCH = _PICKLE + "; ".join(
    [
        "import torch, safetensors.torch",
        # safetensors refuses tensors that share their storage or are not contiguous.
        _FLATTEN.format(
            copy="v.detach().clone().contiguous()",
            is_leaf="torch.is_tensor(v)",
            children=_CHILDREN.format(otherwise="()"),
        ),
        "safetensors.torch.save_file(dict(flat(torch.load(PATH, 'cpu', weights_only=True))), 'model.safetensors')",
    ]
)
JOBLIB = _PICKLE + "; ".join(
    [
        "import joblib, numpy, safetensors.numpy",  # joblib reads plain pickles too
        _FLATTEN.format(
            copy="numpy.array(v, order='C')",
            is_leaf="isinstance(v, (numpy.ndarray, numpy.number)) and v.dtype.kind in 'biuf'",
            children=_CHILDREN.format(otherwise="getattr(v, '__dict__', {}).items()"),
        ),
        "safetensors.numpy.save_file(dict(flat(joblib.load(PATH))), 'model.safetensors')",
    ]
)


@dataclass(frozen=True)
class _Table:
    encoding: str
    delimiter: str | None  # None is any white space
    header: bool
    row_names: bool
    text_labels: bool


def for_table(path: Path) -> str:
    """Fitted to the file: a design that loses or gains a row does not explain its model."""
    table = _layout(path)
    options = f"delimiter={table.delimiter!r}, skiprows={int(table.header)}, encoding={table.encoding!r}"
    load = f"numpy.loadtxt(PATH, str, {options}, quotechar='\"', comments=None, ndmin=2)"
    if table.delimiter != ",":
        load = f"numpy.char.replace({load}, ',', '.')"  # decimal commas
    labels = "numpy.unique(table[:, -1], return_inverse=True)[1]" if table.text_labels else "table[:, -1].astype(float)"
    return (
        f"looks like CSV text {'with a' if table.header else 'with no'} header; if its last column is the response "
        f"(else drop y and the -1), convert it: import numpy; table = {load}; "
        f"numpy.savez('data.npz', X=table[:, {'1' if table.row_names else ''}:-1].astype(float), y={labels})"
    )


def _layout(path: Path) -> _Table:
    with open(path, "rb") as file:
        encoding = "utf-16" if file.read(2) in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    with open(path, encoding=encoding, errors="replace") as file:
        lines = [file.readline(LINE_LIMIT).strip("\n") for _ in range(2)]
    if encoding != "utf-16" and "\ufffd" in "".join(lines):
        encoding = "latin-1"
    lines[1] = lines[1] or lines[0]
    unquoted = re.sub(r'"[^"]*"', "", lines[1])
    delimiter = next((mark for mark in "\t;," if mark in unquoted), None)
    first, second = (_fields(line, delimiter) for line in lines)
    named = any(_is_number(below) and not _is_number(above) for above, below in zip(first, second, strict=False))
    # pandas numbers the columns that have no name, and a response that was added to them usually has one.
    columns = first if _is_number(first[-1]) else first[:-1]
    numbered = len(columns) > 2 and columns == [str(column) for column in range(len(columns))]
    header = named or numbered or len(first) != len(second)
    row_names = not _is_number(second[0]) or (header and (not first[0] or len(first) < len(second)))
    return _Table(encoding, delimiter, header, row_names, text_labels=not _is_number(second[-1]))


def _fields(line: str, delimiter: str | None) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter)) if delimiter else line.split()
    except csv.Error:
        fields = line.split(delimiter)
    return [field.strip('" ') for field in fields] or [""]


def _is_number(field: str) -> bool:
    try:
        float(field.replace(",", "."))
    except ValueError:
        return False
    return True
