"""How a report on hundreds of tensors or files stays on one screen. Repetition goes; each kind of remark stays."""

import re
from collections.abc import Iterable, Iterator, Sequence

from repair_cli.cli.reports.page import Page
from repair_cli.errors import counted

ROWS = 10  # of a table, which with its remarks and the verdict then fills a terminal of 24 lines
FEW = 2  # remarks that differ only in their numbers and names are all shown; of more, one stands for the rest
KINDS = 12  # more than a model earns, unless names that pass for words make each of its remarks a kind
NAMES = 3  # of the tensors that share a remark
MORE = " (--verbose lists them)"

_NAME_OR_NUMBER = re.compile(r"[\d/\\_]|\.\w")

Remark = tuple[str, str]  # the tensor that it is about, if any, and the text


def kind_of(text: str) -> str:
    """What is left of a sentence without its numbers, positions, paths and the names of tensors."""
    return " ".join(word for word in text.split() if not _NAME_OR_NUMBER.search(word))


def show_remarks(page: Page, remarks: Iterable[Remark], style: str = "") -> None:
    lines = (_line([name], text) for name, text in remarks) if page.verbose else _abridged(remarks)
    for line in lines:
        page.line(line, style)


def _abridged(remarks: Iterable[Remark]) -> Iterator[str]:
    kinds: dict[str, dict[str, list[str]]] = {}
    for name, text in remarks:
        kinds.setdefault(kind_of(text), {}).setdefault(text, []).append(name)
    groups = list(kinds.values())
    # Remarks on the whole model come first and last, and those on each of its files between them.
    hidden = groups[KINDS // 2 : -(KINDS // 2)]
    for group in groups[: KINDS // 2]:
        yield from _of_one_kind(group)
    if hidden:
        yield f"and {counted(sum(len(names) for group in hidden for names in group.values()), 'more remark')}{MORE}"
    for group in groups[KINDS // 2 + len(hidden) :]:
        yield from _of_one_kind(group)


def _of_one_kind(names_by_text: dict[str, list[str]]) -> list[str]:
    lines = [_line(names, text) for text, names in names_by_text.items()]
    if len(lines) <= FEW:
        return lines
    return [f"{lines[0]} (and {sum(map(len, list(names_by_text.values())[1:])):,} more like it)"]


def _line(names: Sequence[str], text: str) -> str:
    if not any(names):
        return text
    rest = f" and {len(names) - NAMES:,} more" if names[NAMES:] else ""
    return f"{'each of ' * (len(names) > 1)}{', '.join(names[:NAMES])}{rest}: {text}"
