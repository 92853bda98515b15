"""Verdicts as JUnit XML, the form in which CI systems read test results.

Each path is a suite. Its first case is the verdict, which fails exactly when the exit code is not 0. Each tensor is a
case too. Names and notes go through `plain`, which leaves no character that XML forbids.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

from repair_cli.errors import counted
from repair_cli.presentation import words
from repair_cli.presentation.shell import PROGRAM, command_line
from repair_cli.presentation.words import plain
from repair_cli.report import Report, Status, TensorReport, is_unchecked_anywhere

VERDICT = "(verdict)"
_COUNTS = {"failures": "failure", "errors": "error", "skipped": "skipped"}


@dataclass(frozen=True)
class Outcome:
    path: str
    result: Report | str  # or why it could not be checked
    seconds: float


def write_junit(outcomes: Sequence[Outcome], path: Path) -> None:
    root = Element("testsuites", name=PROGRAM)
    root.extend([_suite(outcome) for outcome in outcomes])
    _count(root, sum(outcome.seconds for outcome in outcomes))
    del root.attrib["skipped"]  # the schema has it only for a suite
    indent(root)
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def _suite(outcome: Outcome) -> Element:
    suite, report = Element("testsuite", name=plain(outcome.path)), outcome.result
    case = _case(suite, VERDICT, outcome.seconds)
    if isinstance(report, str):
        _mark(case, "error", "error", [report])
    else:
        _add_verdict(case, report)
        for tensor in report.tensors:
            _add_tensor(_case(suite, tensor.name), tensor, report)
    _count(suite, outcome.seconds)
    return suite


def _case(suite: Element, name: str, seconds: float = 0.0) -> Element:
    return SubElement(suite, "testcase", classname=suite.attrib["name"], name=plain(name), time=f"{seconds:.3f}")


def _add_verdict(case: Element, report: Report) -> None:
    step = report.next_step
    lines = [words.last_line(report), *(note for note in report.notes if not step or note != step.advice)]
    if step:
        lines += [f"next: {step.advice}", *([command_line(step.arguments)] if step.arguments else [])]
    if report.exit_code:
        _mark(case, "failure", report.status if report.conclusive else words.CANNOT_TELL, lines)
    else:
        SubElement(case, "system-out").text = _text(lines)


def _add_tensor(case: Element, tensor: TensorReport, report: Report) -> None:
    remarks = [remark for remark in (tensor.note, words.accuracy(tensor)) if remark]
    status = words.status_of(tensor)
    if tensor.status.exit_code:
        summary = f"{status}; damaged values: {words.damaged_values(tensor)}"
        _mark(case, "failure", status, [summary, *remarks, f"in {tensor.file or report.path}"])
    elif is_unchecked_anywhere(tensor):
        kind = "failure" if report.status == Status.UNCHECKED else "skipped"
        which = counted(tensor.unchecked_values, "value") if tensor.unchecked_values else "its values"
        _mark(case, kind, Status.UNCHECKED, [f"unchecked: nothing vouches for {which}", *remarks])
    elif remarks:
        SubElement(case, "system-out").text = _text(remarks)


def _mark(case: Element, kind: str, status: str, lines: Sequence[str]) -> None:
    """GitLab shows the text and GitHub's readers the message, so the first line is in both."""
    mark = SubElement(case, kind, message=plain(lines[0]))
    mark.text = _text(lines)
    if kind != "skipped":
        mark.set("type", str(status))


def _text(lines: Sequence[str]) -> str:
    return "\n".join(map(plain, lines))


def _count(element: Element, seconds: float) -> None:
    for attribute, tag in {"tests": "testcase", **_COUNTS}.items():
        element.set(attribute, str(sum(1 for _ in element.iter(tag))))
    element.set("time", f"{seconds:.3f}")
