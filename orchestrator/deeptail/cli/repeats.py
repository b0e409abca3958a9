"""What a flag means when it is given twice. Left to itself, click keeps the last value without a word."""

import os
from collections.abc import Sequence
from typing import Any

import click

from deeptail.cli.terminal import Terminal
from deeptail.scans.options import Kind

_OUTPUTS = ("out", "scheduler_file")


class ScanFlag(click.Option):
    """The flag of a scan's option, with the kind that the option declares."""

    def __init__(self, flag: str, kind: Kind, **settings: Any) -> None:
        super().__init__([flag], **settings)
        self.kind = kind


def settle_repeats(command: click.Command) -> None:
    """Set the rules for repeated flags in a command and its subcommands.

    Lists accumulate, and a second file or column is refused unless it is the same one.
    Of any other flag the last value counts, with a warning, so that a script can override its own defaults.
    """
    for below in getattr(command, "commands", {}).values():
        settle_repeats(below)
    for option in command.params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag or option.callback):
            option.multiple, option.callback = True, _combine_values
            if isinstance(option.default, str | int | float):
                option.default = (option.default,)


def _kind_of(option: click.Parameter) -> Kind:
    if isinstance(option, ScanFlag):
        return option.kind
    return Kind.INPUT if isinstance(option.type, click.Path) else Kind.VALUE


def _combine_values(context: click.Context, option: click.Parameter, values: Sequence[Any] | None) -> Any:
    if not values or len(values) == 1:
        return values[0] if values else None
    kind = _kind_of(option)
    if kind is Kind.LIST:
        return ",".join(dict.fromkeys(name.strip() for value in values for name in value.split(",")))
    is_path = kind is Kind.INPUT
    distinct = list({os.path.realpath(value) if is_path else value: str(value) for value in values}.values())
    if len(distinct) > 1:
        given = f"{option.opts[0]} is given as {' and as '.join(distinct)}"
        if is_path and option.name not in _OUTPUTS:
            raise click.UsageError(f"{given}, but it takes one input; join them, or give one.", context)
        if kind is Kind.COLUMN:
            raise click.UsageError(f"{given}, but it takes one column; give one, or run a scan for each.", context)
        Terminal(quiet=True).warn(f"{given}, and only the last counts")
    return values[-1]
