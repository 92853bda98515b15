"""The `model-repair` command. Each subcommand parses, makes one library call, and prints."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn, TextIO

import click

from repair_cli.cli import completion, corrupt, design, harden, protect, repair, simulate, train, verify
from repair_cli.cli.supervisor import SIGNALLED, Stopped, disregard_stop_signals, supervise
from repair_cli.errors import ModelRepairError
from repair_cli.presentation.words import plain

CANNOT_RUN = 2  # click's own 1 would read as damage
INTERRUPTED, PIPE_CLOSED = 130, 141


class _InOrderOfUse(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


_COMMANDS = (verify, repair, protect, design, harden, train, corrupt, simulate, completion)


@click.group(
    cls=_InOrderOfUse,
    commands=[module.command for module in _COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(package_name="repair-cli", prog_name="model-repair")
def cli() -> None:
    """Find and repair corrupted weights in saved models.

    Start with `verify`. It says what is wrong, and which command to run next.

    \b
    Example:
      model-repair verify model.pt              # is it damaged?
      model-repair repair model.pt -o fixed.pt  # write a repaired copy
      model-repair protect fixed.pt             # be ready for the next time

    Exit codes: 0 intact or repaired, 1 damaged or unrepairable, 2 could not run, 3 approximate.
    """


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        try:
            if wanted := completion.instruction():
                return completion.answer(cli, wanted)
            # Not `cli.main`, which turns Ctrl-C and a closed pipe into exit 1.
            with cli.make_context("model-repair", list(arguments)) as context:
                return int(cli.invoke(context) or 0)
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return CANNOT_RUN
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "model-repair"
        message = " ".join(error.format_message().split()).rstrip(".")
        return _fail(f"{message}{' See' if message.endswith('?') else '; see'} `{command} --help`")
    except ModelRepairError as error:
        return _fail(str(error))
    except KeyboardInterrupt as interrupt:
        return _stopped(interrupt)
    except BrokenPipeError:
        return PIPE_CLOSED
    except OSError as error:
        return _fail(f"could not write the report: {error.strerror}; check where standard output goes")
    except Exception as error:
        if os.environ.get("MODEL_REPAIR_DEBUG"):
            raise
        return _fail(f"a bug stopped the command ({error!r}); set MODEL_REPAIR_DEBUG=1 for a traceback to report")


def main() -> NoReturn:
    # Each of our tasks uses one BLAS thread. Said before NumPy loads, that saves starting the others.
    if sys.argv[1:2] != ["train"]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # start-up makes many objects and no garbage
    _replace_closed_streams()
    try:
        if (code := supervise()) is not None:
            os._exit(code)
        code = run(sys.argv[1:])
        disregard_stop_signals()
    except ModelRepairError as error:
        code = _fail(str(error))
    except KeyboardInterrupt as interrupt:
        code = _stopped(interrupt)
    if code == CANNOT_RUN or code > SIGNALLED or not _flushes(sys.stderr):
        # All is cleaned up. Leaving normally would wait for running solves, and flush a broken stream again.
        os._exit(code)
    gc.freeze()
    sys.exit(code)


def _replace_closed_streams() -> None:
    """A caller that closed them wants only the exit code. Left closed, their numbers would go to our own files."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w", errors="replace"))  # noqa: SIM115


def _flushes(stream: TextIO) -> bool:
    try:
        stream.flush()
    except OSError:
        return False
    return True


def _stopped(interrupt: KeyboardInterrupt) -> int:
    return interrupt.exit_code if isinstance(interrupt, Stopped) else INTERRUPTED


def _fail(message: str) -> int:
    with suppress(OSError):
        click.echo(f"error: {plain(message)}", err=True)
    return CANNOT_RUN
