"""The ``deeptail`` command. Nothing here loads a heavy library before a command runs."""

import atexit
import gc

import click

import deeptail
from deeptail.cli import clusters, folders, scans
from deeptail.cli.repeats import settle_repeats
from deeptail.cli.report import report
from deeptail.cli.runs import EXIT_STATUS
from deeptail.engine.clusters.cluster import ClusterError
from deeptail.engine.clusters.memory import shortage
from deeptail.engine.driver.signals import RESUMABLE
from deeptail_estimators.core.errors import ArgumentError
from deeptail_storage.errors import InputError, StoreLostError, WriteError
from deeptail_storage.escapes import printable


class _OneLine(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(printable(message))
        self.exit_code = exit_code  # type: ignore[misc]


class _Main(click.Group):
    """The command group. It turns the errors that a user can fix into one line and an exit status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> None:
        # Searching the libraries' objects for garbage, as they load and again at exit, is a sixth of a small scan.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        try:
            super().invoke(ctx)
        except click.exceptions.NoArgsIsHelpError:
            raise
        except click.UsageError as error:
            message = " ".join(error.format_message().split())
            raise _OneLine(f"{message} See `{(error.ctx or ctx).command_path} --help`.", 2) from None
        except Exception as error:
            # A reader that is refused memory may take its file for damaged.
            if line := shortage(error):
                raise _OneLine(f"{line}. The same command then goes on from any checkpoint", 1) from None
            if isinstance(error, InputError | ArgumentError):
                raise _OneLine(str(error), 2) from None
            if isinstance(error, WriteError | ClusterError):
                raise _OneLine(str(error), RESUMABLE if isinstance(error, StoreLostError) else 1) from None
            raise
        ctx.exit(ctx.meta.get(EXIT_STATUS, 0))


@click.group(
    "deeptail",
    cls=_Main,
    commands=[*scans.COMMANDS, folders.resume, folders.status, report, folders.decide, folders.merge, clusters.cluster],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(deeptail.__version__, message="deeptail %(version)s")
def main() -> None:
    """Genome-wide scans whose p-values can only be simulated.

    \b
    Exit status: 0 finished, 2 bad input or usage, 3 finished with failed rows,
    75 stopped early and can be resumed, 1 anything else.

    \b
    Example:
      deeptail demo --out demo
    """


settle_repeats(main)
