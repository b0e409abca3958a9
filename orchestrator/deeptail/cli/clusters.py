"""``deeptail cluster``: the parts of a cluster that spans machines."""

import os
import signal
from pathlib import Path

import click

from deeptail.cli.runs import FOLDER, dashboard_option, tls_option
from deeptail.engine.clusters.pool import CONNECT_SECONDS, ONE_THREAD
from deeptail.engine.settings import duration, whole_number


@click.group()
def cluster() -> None:
    """Run a scheduler and workers by hand, for scans with --scheduler.

    \b
    Example:
      deeptail cluster keys keys
    """


@cluster.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
def keys(folder: Path) -> None:
    """Make the TLS key that a scheduler, its workers and the scans share.

    Only its owner can read it, and it is valid for a year.

    \b
    Example:
      deeptail cluster keys keys
    """
    from deeptail.engine.clusters.tls import make_keys

    make_keys(folder)


@cluster.command()
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on. Others need --tls.")
@click.option("--port", type=click.IntRange(0, 65535), default=8786, show_default=True, help="0 takes a free one.")
@click.option("--scheduler-file", type=FOLDER, metavar="FILE", help="Write the address here, for workers and scans.")
@tls_option
@dashboard_option
def scheduler(host: str, port: int, scheduler_file: Path | None, tls: Path | None, dashboard: int | None) -> None:
    """Run a scheduler until it is stopped.

    Without --tls it uses your own key in ~/.config/deeptail, as do your workers and scans.

    \b
    Example:
      deeptail cluster scheduler --host node1 --tls keys --scheduler-file scheduler.json
    """
    from deeptail.engine.clusters.scheduler import serve_scheduler

    serve_scheduler(host, port, scheduler_file, tls, dashboard, click.echo)


@cluster.command()
@click.argument("scheduler", metavar="ADDRESS_OR_FILE")
@click.option("--workers", metavar="N", help="How many.  [default: the cores that this process may use]")
@click.option(
    "--patience",
    metavar="TIME",
    default=f"{CONNECT_SECONDS:g}s",
    show_default=True,
    help="End after this long without a scheduler.",
)
@tls_option
def worker(scheduler: str, workers: str | None, patience: str, tls: Path | None) -> None:
    """Run workers on this machine, and replace any that die.

    \b
    Example:
      deeptail cluster worker scheduler.json --tls keys
    """
    os.environ.update(ONE_THREAD)  # before NumPy is loaded
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # SLURM's warning of the time limit is meant for the driver

    from deeptail.engine.clusters.addresses import scheduler_address
    from deeptail.engine.clusters.cluster import ClusterError
    from deeptail.engine.clusters.pool import preload, serve
    from deeptail.engine.clusters.resources import default_workers
    from deeptail.engine.clusters.tls import keys_in, personal_keys
    from deeptail.scans import WORKER_MODULES

    seconds = duration("--patience", patience)
    count = default_workers() if workers is None else whole_number("--workers", workers, least=1)
    scheduler_address(scheduler, has_key=True)
    keys = keys_in(tls or personal_keys())
    click.echo(f"starting {count} worker{'s' * (count > 1)} for {scheduler}")
    preload(*WORKER_MODULES)
    if not serve(scheduler, count, keys=keys, patience=seconds):
        raise ClusterError(
            f"no scheduler at {scheduler} accepted the workers in {patience}; check the address and --tls"
        )
