"""The sentences that the terminal, the JUnit file and the picture share."""

from repair_cli.report import Evidence, Report, Status, TensorReport, is_unchecked_anywhere

CANNOT_TELL = "cannot tell"
_SCANNED = "only scanned for NaN, Inf, huge values, garbage and holes"


def plain(text: str) -> str:
    """Names come from files, so control characters in them are shown and not obeyed."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def status_of(tensor: TensorReport) -> str:
    return tensor.status if tensor.conclusive else CANNOT_TELL


def damaged_values(tensor: TensorReport) -> str:
    if tensor.status == Status.UNCHECKED:
        return "-"
    is_wrong = tensor.status in (Status.DAMAGED, Status.UNREPAIRABLE)
    if not tensor.conclusive or (is_wrong and not tensor.damaged_values):
        return "unknown"
    return f"{'at least ' * bool(tensor.unrepaired_units)}{tensor.damaged_values:,}"


def accuracy(tensor: TensorReport) -> str:
    """Of an approximate layer; empty for any other."""
    if tensor.error_estimate is None:
        return ""
    return f"fits the inputs only approximately; a restored value is off by about {tensor.error_estimate:.1g}"


def has_unchecked(report: Report) -> bool:
    return any(map(is_unchecked_anywhere, report.tensors))


def source_of_doubt(report: Report) -> TensorReport | None:
    """The tensor whose note gives the cause. That of a bias or a later layer is empty, or only points to it."""
    if report.conclusive:
        return None
    doubted = [tensor for tensor in report.tensors if not tensor.conclusive]
    names = {tensor.name for tensor in doubted}

    def points_elsewhere(tensor: TensorReport) -> bool:
        words = {word.rstrip(",;:") for word in tensor.note.split()} - {tensor.name}
        return not tensor.note or not words.isdisjoint(names)

    return min(doubted, key=points_elsewhere)


def last_line(report: Report) -> str:
    """The verdict. It reads as a plain pass only if every tensor was covered."""
    if doubted := source_of_doubt(report):
        return f"{CANNOT_TELL} whether {doubted.name} is damaged: {doubted.note}"
    status, total = report.status, len(report.tensors)
    if not has_unchecked(report):
        return f"{status}{_qualifier(report)}"
    unchecked = sum(tensor.status == Status.UNCHECKED for tensor in report.tensors)
    weights = sum(tensor.unchecked_values for tensor in report.tensors)
    share = f"{unchecked:,} of {total:,} tensors unchecked" if unchecked else f"{weights:,} weights unchecked"
    if status == Status.UNCHECKED:
        return f"failed by --fail-unchecked: {share}; --parity, --reference or a design with digests covers them all"
    if status.exit_code:
        return f"{status} ({share}){_qualifier(report)}"
    if not unchecked:
        return f"{status} as far as checked: {share}"
    if unchecked == total:
        found = "no damage found" if status == Status.INTACT else "the structure was repaired"
        return f"{found}, but nothing vouches for the values: {share}, {_SCANNED}"
    covered = f"{total - unchecked:,} of {total:,} tensors"
    return f"{status} as far as checked, which is {covered}: the rest are unchecked, {_SCANNED}"


def _qualifier(report: Report) -> str:
    if report.repairable is not None:
        return ": repair can restore it" if report.repairable else ": repair cannot restore all of it"
    if report.status.exit_code:
        return ""
    if report.bit_identical is None:  # a checksum gives back the very bits, and leaves no tolerance
        is_rounded = any(tensor.status == Status.REPAIRED and tensor.tolerance for tensor in report.tensors)
        return ": to within rounding" if is_rounded else ""
    metadata = ", but the metadata differs" if report.metadata_differs else ""
    if not report.bit_identical:
        return f": the original to within rounding, not bit for bit{metadata}"
    whole_files = Evidence.PARITY in report.evidence and not metadata  # digests and a reference cover only tensors
    return ": bit for bit the original" if whole_files else f": the tensors are bit for bit the original{metadata}"
