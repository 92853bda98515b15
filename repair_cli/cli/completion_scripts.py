"""Completion scripts, written out from the commands' own declarations.

click's scripts start Python at every Tab, lose a file name after `--option=`, and in fish cut a description at its
first comma. These leave files to the shell, and need no process.
"""

import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import click

from repair_cli.presentation.shell import PROGRAM


@dataclass(frozen=True, kw_only=True)
class _Parameter:
    names: Sequence[str] = ()  # none for an argument
    help: str = ""
    takes_value: bool = False
    repeats: bool = False
    choices: Sequence[str] = ()
    is_file: bool = False


@dataclass(frozen=True)
class _Command:
    help: str
    options: Sequence[_Parameter]
    arguments: Sequence[_Parameter]


Commands = Mapping[str, _Command]


def script(shell: str, group: click.Group) -> str:
    commands = {name: _described(command) for name, command in group.commands.items()}
    return "\n".join(WRITERS[shell](_described(group), commands))


def _described(command: click.Command) -> _Command:
    context = click.Context(command, help_option_names=["-h", "--help"])
    found = [_parameter(parameter) for parameter in command.get_params(context)]
    return _Command(command.short_help or "", [p for p in found if p.names], [p for p in found if not p.names])


def _parameter(parameter: click.Parameter) -> _Parameter:
    option = parameter if isinstance(parameter, click.Option) else None
    return _Parameter(
        names=[*option.opts, *option.secondary_opts] if option else (),
        help=(option.help or "").partition("[default")[0].strip() if option else "",
        takes_value=not (option and option.is_flag),
        repeats=parameter.multiple or parameter.nargs < 0,
        choices=list(parameter.type.choices) if isinstance(parameter.type, click.Choice) else (),
        is_file=isinstance(parameter.type, click.Path),
    )


_BASH_START = """\
_model_repair() {
    local word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD-1]} command=${COMP_WORDS[1]} words= files=
    # Bash makes a word of its own of the = in --option=value.
    if [[ $word == = ]]; then word=; elif [[ $before == = ]]; then before=${COMP_WORDS[COMP_CWORD-2]}; fi
    ((COMP_CWORD == 1)) && command=
    case "$command $before $word" in"""
_BASH_END = f"""\
    esac
    COMPREPLY=($(compgen -W "$words" -- "$word"))
    [[ $files ]] || compopt +o default 2>/dev/null
    return 0
}}
complete -o default -F _model_repair {PROGRAM}"""


def _bash(program: _Command, commands: Commands) -> Iterator[str]:
    def offer(parameter: _Parameter) -> str:
        return "files=1" if parameter.is_file else f"words='{' '.join(parameter.choices)}'"

    def flags(command: _Command) -> str:
        return offer(_Parameter(choices=[name for option in command.options for name in option.names]))

    yield _BASH_START
    yield f"        ' '*' -'*) {flags(program)} ;;"
    yield f"        ' '*) {offer(_Parameter(choices=list(commands)))} ;;"
    for name, command in commands.items():
        for option in (option for option in command.options if option.takes_value):
            patterns = " | ".join(f"'{name} {flag} '*" for flag in option.names)
            yield f"        {patterns}) {offer(option)} ;;"
        either = f"if [[ $word == -* ]]; then {flags(command)}; else {offer(command.arguments[0])}; fi"
        yield f"        '{name} '*) {either} ;;"
    yield _BASH_END


def _zsh(program: _Command, commands: Commands) -> Iterator[str]:
    def value(parameter: _Parameter) -> str:
        if parameter.is_file:
            return ":file:_files"
        return f":value:({' '.join(parameter.choices)})" if parameter.choices else ":value: "

    def specifications(command: _Command) -> Iterator[str]:
        for option in command.options:
            text = re.sub(r"([\[\]\\:])", r"\\\1", option.help)
            for flag in option.names:
                joins = "" if not option.takes_value else "=" if flag.startswith("--") else "+"
                yield f"{'*' * option.repeats}{flag}{joins}[{text}]{value(option) if joins else ''}"
        yield from (f"{'*' * argument.repeats}{value(argument)}" for argument in command.arguments)

    yield f"#compdef {PROGRAM}"
    yield "_model_repair() {"
    yield "    local context state state_descr line; local -A opt_args"
    yield f"    local -a subcommands=({shlex.join(f'{name}:{command.help}' for name, command in commands.items())})"
    yield f"    _arguments {shlex.join(specifications(program))} '1: :->command' '*:: :->rest' && return"
    yield "    [[ $state == command ]] && { _describe -V command subcommands; return }"
    yield "    case $words[1] in"
    for name, command in commands.items():
        yield f"        {name}) _arguments -S {shlex.join(specifications(command))} ;;"
    yield "    esac"
    yield "}"
    yield "# From a file in $fpath this runs as the function itself."
    yield f'if [[ $funcstack[1] == _{PROGRAM} ]]; then _model_repair "$@"; else compdef _model_repair {PROGRAM}; fi'


def _fish(program: _Command, commands: Commands) -> Iterator[str]:
    def offer(parameter: _Parameter) -> list[str]:
        return (
            ["-F"] if parameter.is_file else ["-f", "-a", " ".join(parameter.choices)] if parameter.choices else ["-f"]
        )

    def rules(condition: str, command: _Command) -> Iterator[list[str]]:
        for option in command.options:
            flags = [word for flag in option.names for word in ("-l" if flag[1] == "-" else "-s", flag.lstrip("-"))]
            yield ["-n", condition, *flags, *(["-r", *offer(option)] if option.takes_value else []), "-d", option.help]
        yield from (["-n", condition, "-f", *offer(a)[1:]] for a in command.arguments[:1] if not a.is_file)

    first = "test (count (commandline -opc)) = 1"
    found = [["-e"], *rules(first, program)]
    # -k keeps the order, but puts what is given later first.
    found += [["-n", first, "-f", "-k", "-a", name, "-d", commands[name].help] for name in reversed(list(commands))]
    for name, command in commands.items():
        found += rules(f"contains -- {name} (commandline -opc)[2]", command)
    return (shlex.join(["complete", "-c", PROGRAM, *rule]) for rule in found)


WRITERS: dict[str, Callable[[_Command, Commands], Iterator[str]]] = {"bash": _bash, "zsh": _zsh, "fish": _fish}
