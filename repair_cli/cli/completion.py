import os

import click

SHELLS = ("bash", "zsh", "fish")
VARIABLE = "_MODEL_REPAIR_COMPLETE"  # by which any click program is asked for completions, as some shell plug-ins do


@click.command("completion", short_help="Set up Tab completion for bash, zsh or fish.")
@click.argument("shell", type=click.Choice(SHELLS), metavar="SHELL")
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Print the script that makes Tab complete commands, options and files. SHELL is bash, zsh or fish.

    Put the line for your shell in its start-up file: ~/.bashrc, ~/.zshrc (after compinit) or
    ~/.config/fish/config.fish.

    \b
    Example:
      eval "$(model-repair completion bash)"
      eval "$(model-repair completion zsh)"
      model-repair completion fish | source
    """
    from repair_cli.cli.completion_scripts import script

    group = context.find_root().command
    assert isinstance(group, click.Group)
    print(script(shell, group))


def instruction() -> str | None:
    """What a shell wants, if this process was started by its Tab key."""
    return os.environ.get(VARIABLE)


def answer(group: click.Command, wanted: str) -> int:
    from click.shell_completion import shell_complete

    if shell_complete(group, {}, "model-repair", VARIABLE, wanted):
        raise click.UsageError(f"{VARIABLE}={wanted} names no shell and request; unset it")
    return 0
