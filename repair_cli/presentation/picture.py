"""The picture of `verify --plot`: a strip for each damaged file, and under them one for each damaged tensor.

Each kind of damage has a shape of its own as well as a colour, and the colours are Okabe and Ito's, which colour-blind
readers can tell apart.
"""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.errors import counted
from repair_cli.formats.pictures import drawing
from repair_cli.presentation import words
from repair_cli.presentation.damage_map import DamageMap, Mark, Strip, end_to_end
from repair_cli.report import Report

MOST_FILES, MOST_TENSORS = 4, 8  # the picture then fits a laptop's screen
CELLS = 800  # across a strip: about one for each pixel
NARROWEST = 5  # cells that any damage takes up, so that a hole of 4 KiB shows in a file of gigabytes
LONGEST_NAME, LONGEST_LINE = 70, 125  # characters that fit beside a caption, and across the picture
MOST_FAULTS = 2  # lines under the verdict

# In inches.
_WIDTH, _ROW, _HEADING, _LINE, _LEGEND = 9.0, 0.56, 0.36, 0.19, 0.6
_BAR = 0.24

_LOOKS: dict[Mark, tuple[str, dict[str, Any]]] = {
    Mark.SCATTERED: ("scattered values, as from flipped bits", {"color": "#d55e00"}),
    Mark.RUN: ("an unbroken run: a hole or garbage", {"facecolor": "#0072b2"}),
    Mark.MISSING: ("missing: cut off or lost", {"facecolor": "#222222", "edgecolor": "white", "hatch": "xx"}),
    Mark.SURPLUS: ("bytes too many", {"facecolor": "#cc79a7", "edgecolor": "white", "hatch": "++"}),
    Mark.SOMEWHERE: ("damaged somewhere in here", {"facecolor": "#fbe3b0", "edgecolor": "#e69f00", "hatch": "///"}),
    Mark.IN_DOUBT: ("cannot tell", {"facecolor": "#f7f3b9", "edgecolor": "#999999", "hatch": ".."}),
    Mark.APPROXIMATE: ("checked only approximately", {"facecolor": "#d3eaf8"}),
    Mark.SOUND: ("intact", {"facecolor": "#bfe6da"}),
    Mark.UNCHECKED: ("no damage found", {"facecolor": "#e8e8e8"}),
}

Section = tuple[str, Sequence[Strip]]


def draw_damage(damage: DamageMap, report: Report, path: Path, kind: str) -> None:
    sections = [section for section in (_files(damage.files), _tensors(damage.tensors)) if section[1]]
    lines = _summary(report, damage.faults)
    rows = sum(len(strips) for _, strips in sections)
    height = _HEADING * (1 + len(sections)) + _LINE * len(lines) + _ROW * rows
    with drawing(path, kind, (_WIDTH, height + _LEGEND)) as figure:
        canvas = _Canvas(figure.subplots(), height)
        canvas.text(_shortened(report.path, LONGEST_NAME), _HEADING, size=12, weight="bold")
        for line in lines:
            canvas.text(line, _LINE, size=9)
        for heading, strips in sections:
            canvas.text(heading, _HEADING, size=10, weight="bold")
            for strip in strips:
                canvas.strip(strip)
        _add_legend(figure, canvas.marks)


def _summary(report: Report, faults: Sequence[str]) -> list[str]:
    more = [f"and {counted(len(faults) - MOST_FAULTS, 'more fault')} of the files"] if faults[MOST_FAULTS:] else []
    sentences = (words.last_line(report), *faults[:MOST_FAULTS], *more)
    return [line for text in sentences for line in textwrap.wrap(_drawable(text), LONGEST_LINE, max_lines=2)]


def _files(files: Sequence[Strip]) -> Section:
    if len(files) == 1:
        return "The file, from its first byte to its last", files
    damaged = [file for file in files if file.damaged_bytes]
    shown = _worst(damaged, MOST_FILES)
    heading = f"The files: {_how_many(len(shown), len(damaged))}" if damaged else "The files"
    return heading, [end_to_end(f"all {len(files):,}, end to end", files), *shown]


def _tensors(tensors: Sequence[Strip]) -> Section:
    shown = _worst(tensors, MOST_TENSORS)
    return f"The tensors, each at full width: {_how_many(len(shown), len(tensors))}", shown


def _how_many(shown: int, marked: int) -> str:
    return f"{shown:,} of the {marked:,} that are marked" if shown < marked else "those that are marked"


def _worst(strips: Sequence[Strip], most: int) -> list[Strip]:
    """In their own order. The worst of each kind of damage comes before the second worst of any."""
    kinds: dict[frozenset[float], list[int]] = {}
    for number in sorted(range(len(strips)), key=lambda number: strips[number].damaged_bytes, reverse=True):
        kinds.setdefault(frozenset(strips[number].stretches[:, 2].tolist()), []).append(number)
    in_turn = [number for places in zip_longest(*kinds.values()) for number in places if number is not None]
    return [strips[number] for number in sorted(in_turn[:most])]


class _Canvas:
    """Filled from the top down. It is measured in cells across, and in inches down."""

    def __init__(self, axes: Any, height: float) -> None:
        axes.set(xlim=(-NARROWEST, CELLS + NARROWEST), ylim=(height, 0))
        axes.set_axis_off()
        self._axes, self._reached = axes, 0.0
        self._heights = np.random.default_rng(0)  # of the dots, which mean nothing
        self.marks: set[Mark] = set()

    def text(self, text: str, height: float, **font: Any) -> None:
        self._reached += height
        self._axes.text(0, self._reached - 0.05, text, in_layout=False, **font)

    def strip(self, strip: Strip) -> None:
        self.text(_shortened(strip.name, LONGEST_NAME), _ROW - _BAR, size=9)
        self._axes.text(CELLS, self._reached - 0.05, _caption(strip), size=9, color="0.35", ha="right")
        bar = (self._reached, _BAR)
        self._axes.broken_barh([(0, CELLS)], bar, linewidth=0, **_LOOKS[Mark.UNCHECKED][1])
        for mark, cells in _cells(strip).items():
            self.marks.add(mark)
            if mark == Mark.SCATTERED:
                across = np.flatnonzero(cells) + 0.5
                down = self._reached + _BAR * self._heights.uniform(0.15, 0.85, len(across))
                size = 22 if len(across) < CELLS // 10 else 5  # a few must stand out, and many stay dots
                self._axes.scatter(across, down, size, linewidth=0, zorder=1 + mark, **_LOOKS[mark][1])
            else:
                spans = _spans(cells, NARROWEST if mark > Mark.SOUND else 1)
                self._axes.broken_barh(spans, bar, linewidth=0, zorder=1 + mark, **_LOOKS[mark][1])
        self._reached += _BAR


def _cells(strip: Strip) -> dict[Mark, Array]:
    """For each mark in the strip, which of the cells it touches. A scattered stretch takes just one, for its dot."""
    scaled = ((strip.stretches[:, :2] - strip.start) * (CELLS / (strip.stop - strip.start))).clip(0, CELLS)
    found = {}
    for mark in map(Mark, np.unique(strip.stretches[:, 2]).astype(int).tolist()):
        starts, stops = scaled[strip.stretches[:, 2] == mark].T
        first = np.minimum((starts + stops) / 2 if mark == Mark.SCATTERED else starts, CELLS - 1).astype(int)
        last = first + 1 if mark == Mark.SCATTERED else np.maximum(np.ceil(stops).astype(int), first + 1)
        found[mark] = np.cumsum(np.bincount(first, minlength=CELLS + 1) - np.bincount(last, minlength=CELLS + 1)) > 0
    return found


def _spans(cells: Array, narrowest: int) -> list[tuple[float, float]]:
    """The start and width of each group of neighbours."""
    starts, stops = np.flatnonzero(np.diff(cells, prepend=False, append=False)).reshape(-1, 2).T
    widths = np.maximum(stops - starts, narrowest)
    return list(zip(((starts + stops - widths) / 2).clip(0, CELLS - widths).tolist(), widths.tolist(), strict=True))


def _caption(strip: Strip) -> str:
    size = _in_bytes(strip.stop - strip.start) + " unpacked" * strip.is_unpacked
    if not strip.report or not strip.report.damaged_values or not strip.report.conclusive:
        return size
    return f"{words.damaged_values(strip.report)} damaged, in {size}"


def _in_bytes(size: float) -> str:
    for name, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {name}"
    return counted(int(size), "byte")


def _add_legend(figure: Any, marks: set[Mark]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = [
        Line2D([], [], marker="o", linestyle="", markersize=5, label=label, **look)
        if mark == Mark.SCATTERED
        else Patch(label=label, linewidth=0, **look)
        for mark, (label, look) in _LOOKS.items()
        if mark in marks
    ]
    figure.legend(handles=handles, loc="outside lower left", ncols=3, frameon=False, fontsize=9)


def _shortened(name: str, longest: int) -> str:
    text = _drawable(name)
    return text if len(text) <= longest else f"{text[: longest // 3]}...{text[-(2 * longest // 3 - 3) :]}"


def _drawable(text: str) -> str:
    """A character that the font lacks is spelled out, where matplotlib would warn and draw a box."""
    from matplotlib.font_manager import findfont, get_font

    font = get_font(findfont("DejaVu Sans"))
    return "".join(c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in words.plain(text))
