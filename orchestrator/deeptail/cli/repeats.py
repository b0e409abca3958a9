"""What a flag means when it is given twice. Left to itself, click keeps the last value without a word."""

import os
from collections.abc import Sequence
from typing import Any

import click

from deeptail.cli.terminal import Terminal

# A flag's kind is read from the metavar in its help, so that a new flag needs no entry here.
_LIST = "A,B"
_PATHS = ("FILE", "PREFIX", "DIR")
_COLUMN = "COLUMN"
_OUTPUTS = ("out", "scheduler_file")


def settle_repeats(command: click.Command) -> None:
    """In this command and those below it, lists accumulate, and a second file or column is refused if it is another.

    Of any other flag the last value counts, with a warning, so that a script can override its own defaults.
    """
    for below in getattr(command, "commands", {}).values():
        settle_repeats(below)
    for option in command.params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag or option.callback):
            option.multiple, option.callback = True, _settled
            if isinstance(option.default, str | int | float):
                option.default = (option.default,)


def _settled(context: click.Context, option: click.Parameter, values: Sequence[Any] | None) -> Any:
    if not values or len(values) == 1:
        return values[0] if values else None
    if option.metavar == _LIST:
        return ",".join(dict.fromkeys(name.strip() for value in values for name in value.split(",")))
    is_path = option.metavar in _PATHS
    distinct = list({os.path.realpath(value) if is_path else value: str(value) for value in values}.values())
    if len(distinct) > 1:
        given = f"{option.opts[0]} is given as {' and as '.join(distinct)}"
        if is_path and option.name not in _OUTPUTS:
            raise click.UsageError(f"{given}, but it takes one input; join them, or give one.", context)
        if option.metavar == _COLUMN:
            raise click.UsageError(f"{given}, but it takes one column; give one, or run a scan for each.", context)
        Terminal(quiet=True).warn(f"{given}, and only the last counts")
    return values[-1]
