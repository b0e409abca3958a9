"""The ``report`` command."""

from pathlib import Path

import click

from deeptail.cli.runs import FOLDER, RUN, quiet_option
from deeptail.cli.terminal import Terminal
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import Place


@click.command()
@click.argument("folder", type=RUN, metavar="DIR")
@click.option("--out", type=FOLDER, metavar="FILE", help="Where to write it.  [default: DIR/report.html]")
@quiet_option
def report(folder: Place, out: Path | None, quiet: bool) -> None:
    """Write a run's report again, from its results.

    The report is one HTML file that needs no network. Every scan writes it too.

    \b
    Example:
      deeptail report demo --out demo.html
    """
    from deeptail.report import write_report
    from deeptail_storage.runs import variant_file
    from deeptail_storage.runs.folders import folder_of_results
    from deeptail_storage.runs.formats import shareable_attributes
    from deeptail_storage.runs.result_files import read_results

    run = folder_of_results(folder)
    path = run.report
    if out is not None:
        path = out = out.expanduser()
        # This also keeps a slip of the hand from replacing an input file or the results.
        if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
            raise InputError(f"{out}: is not the name of an HTML file; give --out one that ends in .html")
        if not out.parent.is_dir():
            raise InputError(f"{out.parent}: is not a folder; make it, or give another --out")
    dataset = read_results(run)
    dataset.attrs = shareable_attributes(dataset.attrs)
    write_report(dataset, path, variant_file.read(run))
    Terminal(quiet).say(f"{'provisional report' if dataset.attrs['provisional'] else 'report'}: {path}")
