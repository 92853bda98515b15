"""What a stream can show. Colour and animation appear only on a terminal, and never under NO_COLOR."""

import os
from typing import TextIO

ERASE_LINE = "\x1b[K"  # from the cursor on
USUAL_COLUMNS = 80  # for a terminal that does not say


def is_lively(stream: TextIO) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def columns(stream: TextIO) -> int | None:
    """None for a log or a pipe, where nothing should be folded."""
    if not stream.isatty():
        return None
    try:
        return os.get_terminal_size(stream.fileno()).columns or USUAL_COLUMNS
    except (OSError, ValueError):
        return USUAL_COLUMNS


def styled(text: str, style: str) -> str:
    from rich.style import Style

    return Style.parse(style).render(text)
