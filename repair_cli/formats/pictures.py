"""PNG and SVG files. matplotlib is an optional extra, and is imported only to draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from repair_cli.formats.source import PathLike
from repair_cli.options import require

_METADATA: dict[str, Any] = {"png": {"Software": "model-repair"}, "svg": {"Creator": "model-repair", "Date": None}}
# These keep an SVG searchable, and the same from run to run.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "model-repair"}


def picture_format(target: PathLike) -> str:
    """Also makes sure that a picture can be drawn, before the work that it will show."""
    kind = Path(target).suffix.lower().lstrip(".")
    require(kind in _METADATA, f"--plot {target} should end in .png or .svg")
    require(
        find_spec("matplotlib"), "--plot needs matplotlib; run `pip install matplotlib`, or install the extra [plot]"
    )
    return kind


@contextmanager
def drawing(path: Path, kind: str, inches: tuple[float, float], dpi: int = 100, math: bool = False) -> Iterator[Any]:
    """A figure that is saved on leaving. The user's own matplotlibrc has no say, since it may ask for TeX.

    Without `math`, a $ in a name is drawn as it is.
    """
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _SETTINGS | {"text.parse_math": math}]):
        figure = Figure(figsize=inches, layout="constrained")
        yield figure
        figure.savefig(path, format=kind, dpi=dpi, metadata=_METADATA[kind])
