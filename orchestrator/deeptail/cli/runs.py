"""The flags that every scan shares, and running a scan from the command line."""

import functools
import shlex
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from deeptail.cli.terminal import Terminal
from deeptail.engine.clusters.cluster import Cluster, LocalCluster, RemoteCluster
from deeptail.engine.driver.signals import RESUMABLE, Stop, Stopped
from deeptail.engine.settings import Settings, duration, whole_number
from deeptail.scans import WORKER_MODULES
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import Place, place_of, require_local

if TYPE_CHECKING:
    import xarray as xr

    from deeptail.engine.driver.runs import Session
    from deeptail.engine.study import Scan

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

# Keys in click's `Context.meta`.
EXIT_STATUS = "deeptail.exit_status"
_SESSION = "deeptail.session"

_FAILED_ROWS = 3  # the exit status of a run that finished with failed rows
_SLURM_FLAGS = ("queue", "account", "cores", "memory", "walltime", "jobs", "host")


class _LocalPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        require_local(value)
        return super().convert(value, param, ctx)


class _RunPlace(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return place_of(value)


FOLDER, RUN = _LocalPath(path_type=Path, readable=False), _RunPlace()

_SETTINGS = {
    "procedures": ("--procedure", "A,B", "bonferroni, sidak, holm, hochberg, simes, bh or by; for compare also maxt."),
    "alpha": ("--alpha", "X", "The error rate that the procedures control."),
    "estimator": (
        "--estimator",
        "NAME",
        "auto, mc, ce, imp, tilt, splitting, exact or a published one, with any :option=value.",
    ),
    "allocator": ("--allocator", "NAME", "thompson, or a published one such as quickmmctest."),
    "precision": ("--precision", "X", "The relative error of p for discoveries.  [default: 0.1, or 1% of |ln p|]"),
    "risk": ("--risk", "X", "The chance of being wrong below which a decision is settled."),
    "budget": ("--budget", "N", "The most draws of the whole run, such as 1e9."),
    "max_draws": ("--max-draws", "N", "The most plain draws of one hypothesis.  [default: 100 * hypotheses / alpha]"),
    "seed": ("--seed", "N", "The same seed and inputs give the same results on any cluster."),
}

quiet_option = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
tls_option = click.option("--tls", type=FOLDER, metavar="DIR", help="The folder that `deeptail cluster keys` made.")
dashboard_option = click.option("--dashboard", type=int, metavar="PORT", help="Show Dask's dashboard on 127.0.0.1.")

_SESSION_OPTIONS = [
    click.option("--max-time", metavar="TIME", help="Save and exit with status 75 after this long, such as 11h30m."),
    click.option("--workers", metavar="N", help="Local workers.  [default: the cores that this process may use]"),
    click.option("--scheduler", metavar="ADDRESS_OR_FILE", help="Use a Dask scheduler that is already running."),
    tls_option,
    click.option("--cluster", type=click.Choice(["slurm"]), help="Submit the workers as jobs."),
    click.option("--jobs", metavar="N", help="SLURM: the worker jobs to keep going.  [default: 1]"),
    click.option("--cores", metavar="N", help="SLURM: cores for each job.  [default: 4]"),
    click.option("--memory", metavar="SIZE", help="SLURM: memory for each job, such as 16GB.  [default: 2GiB a core]"),
    click.option("--walltime", metavar="TIME", help="SLURM: the time limit of each job.  [default: 1h]"),
    click.option("--queue", metavar="NAME", help="SLURM: the partition."),
    click.option("--account", metavar="NAME", help="SLURM: the account to charge."),
    click.option("--host", metavar="ADDRESS", help="SLURM: where workers reach this machine.  [default: its name]"),
    dashboard_option,
    quiet_option,
]


def setting_options(*names: str, defaults: bool) -> Decorator:
    """Add the flags of these settings to a command. Without `defaults`, a flag that is not given is None."""
    options = []
    for name in names:
        flag, metavar, text = _SETTINGS[name]
        default = getattr(Settings(), name) if defaults else None
        if name == "procedures":
            default = default and [",".join(default)]
        if not defaults:
            text = text.partition("  [default")[0]
        options.append(
            click.option(
                flag,
                name,
                type=str,
                metavar=metavar,
                default=default,
                show_default=default is not None,
                multiple=name == "procedures",
                help=text,
            )
        )
    return _compose(options)


def given_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that have a value among a command's flags, by their keywords."""
    given = {name: flags[name] for name in _SETTINGS if flags.get(name) not in (None, ())}
    return {name: ",".join(value) if name == "procedures" else value for name, value in given.items()}


def session_options(command: Command) -> Command:
    """Add the flags for the cluster and the time limit, and set up both before the command imports anything."""

    @functools.wraps(command)
    def in_session(*arguments: Any, **flags: Any) -> Any:
        context, terminal = click.get_current_context(), Terminal(flags["quiet"])
        stop = Stop(None if flags["max_time"] is None else duration("--max-time", flags["max_time"]))
        if flags.get("out", "") is None and not flags["dry_run"]:
            raise click.UsageError("Missing option '--out'.", context)
        try:
            with stop, Cluster() if flags.get("dry_run") else _cluster(flags) as cluster, stop.at_once():
                Settings().with_changes(**given_settings(flags))  # refuses a bad one before anything is read or written
                context.meta[_SESSION] = cluster, stop, terminal
                return command(*arguments, **flags)
        except Stopped:
            terminal.warn(f"{stop.reason} before any new draw; run the same command again")
            raise click.exceptions.Exit(RESUMABLE) from None
        finally:
            terminal.close()

    return _compose(_SESSION_OPTIONS)(in_session)


def run_options(default_out: str | None = None) -> Decorator:
    """Add ``--out`` and all the flags that scans share. The command hands them on to `run_scan`."""
    default: dict[str, Any] = {} if default_out is None else {"default": default_out}
    text = "The run folder, or s3://bucket/prefix. The same command with the same folder resumes the run."
    out = click.option("--out", type=RUN, metavar="DIR", show_default=True, help=text, **default)
    text = "Read the inputs, time a sample, and print what the scan would take. Nothing is saved, so it needs no --out."
    dry_run = [click.option("--dry-run", is_flag=True, help=text)] * (default_out is None)
    return _compose([out, *dry_run, setting_options(*_SETTINGS, defaults=True), session_options])


def run_scan(scan: "Scan", **flags: Any) -> "xr.Dataset":
    """Run a scan and print its summary. If it stops early, this ends the command with status 75."""
    from deeptail.engine.driver.runs import start

    if flags.get("dry_run"):
        from deeptail.engine.driver.dry_run import dry_run

        return dry_run(scan, given_settings(flags), None, click.get_current_context().meta[_SESSION][2])
    return run_in_session(flags["out"], lambda session: start(scan, flags["out"], given_settings(flags), None, session))


def run_in_session(out: Place, work: Callable[["Session"], "xr.Dataset"]) -> "xr.Dataset":
    """Do a run's work in the session that `session_options` opened, and end it with a summary and a status."""
    from deeptail.api import engine_hooks
    from deeptail.engine.driver.runs import Session

    context = click.get_current_context()
    cluster, stop, terminal = context.meta[_SESSION]
    stop.defer()
    dataset = work(Session(cluster, stop, terminal, engine_hooks()))
    terminal.summarise(dataset, out)
    if dataset.attrs["provisional"]:
        terminal.warn(
            f"{dataset.attrs['stopped']}, so the results are provisional; "
            f"all is saved, and `deeptail resume {shlex.quote(str(out))}` goes on"
        )
        raise click.exceptions.Exit(RESUMABLE)
    if (dataset["status"].values == "failed").any():
        context.meta[EXIT_STATUS] = _FAILED_ROWS
    return dataset


def _cluster(flags: Mapping[str, Any]) -> Cluster:
    chosen = [f"--{name}" for name in ("workers", "scheduler", "cluster") if flags[name] is not None]
    if len(chosen) > 1:
        raise InputError(f"{' and '.join(chosen)} each say where the workers run; give only one of them")
    slurm = {name: flags[name] for name in _SLURM_FLAGS if flags[name] is not None}
    if slurm and flags["cluster"] is None:
        raise InputError(f"--{next(iter(slurm))} describes SLURM jobs; add --cluster slurm, or leave it out")
    if flags["tls"] is not None and flags["scheduler"] is None:
        raise InputError("--tls is the key of a running scheduler; add --scheduler, or leave it out")
    if flags["cluster"] is not None:
        from deeptail.engine.clusters.slurm import SlurmCluster

        return SlurmCluster(**slurm, dashboard=flags["dashboard"])
    if flags["scheduler"] is not None:
        if flags["dashboard"] is not None:
            raise InputError("--dashboard belongs to the scheduler; give it to `deeptail cluster scheduler`")
        return RemoteCluster(flags["scheduler"], flags["tls"])
    workers = None if flags["workers"] is None else whole_number("--workers", flags["workers"], least=1)
    return LocalCluster(workers, preload=WORKER_MODULES, dashboard=flags["dashboard"])


def _compose(decorators: Sequence[Decorator]) -> Decorator:
    """One decorator that acts like these written one above the other."""
    return lambda command: functools.reduce(lambda inner, decorate: decorate(inner), reversed(decorators), command)
