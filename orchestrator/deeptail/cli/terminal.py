"""What a run shows: a live bar on a terminal, plain lines in a log file, and the closing summary."""

import os
import sys
import time
from typing import TYPE_CHECKING

import click

from deeptail.engine.progress import Listener, Progress, clock
from deeptail_storage.escapes import printable
from deeptail_storage.messages import Caution, count_of, short_count
from deeptail_storage.runs.paths import Place

if TYPE_CHECKING:
    import xarray as xr
    from rich.live import Live

_TOP_ROWS = 10
_LONGEST_NAME = 50


class Terminal(Listener):
    """Lines go to standard output, and warnings and progress to standard error. `quiet` leaves only warnings."""

    def __init__(self, quiet: bool = False) -> None:
        super().__init__()
        self._quiet = quiet
        self._began = self._logged = time.monotonic()
        self._phase = ""
        self._live: Live | None = None

    def _show(self, line: str) -> None:
        self.close()
        if isinstance(line, Caution) or not self._quiet:
            _echo(printable(line), err=isinstance(line, Caution))

    def progress(self, progress: Progress) -> None:
        if self._quiet:
            return
        if sys.stderr.isatty():
            self._draw(progress)
            return
        now = time.monotonic()
        # A log of days must stay readable, so its lines thin out from one in 5 s to one in 5 minutes.
        due = now - self._logged > min(300.0, max(5.0, (now - self._began) / 10))
        if not progress.waiting and (
            due or (progress.phase != self._phase and now - self._logged > 1) or not self._phase
        ):
            _echo(f"[{clock(now - self._began)}] {progress}", err=True)
            self._logged, self._phase = now, progress.phase

    def close(self) -> None:
        """Remove the progress bar."""
        if self._live is not None:
            self._live.stop()
            self._live = None

    def _draw(self, progress: Progress) -> None:
        from rich.console import Console, Group
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.text import Text

        if self._live is None:
            self._live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
            self._live.start()
        self._live.update(Group(Text(str(progress)), ProgressBar(1, progress.done, width=60)), refresh=True)

    def summarise(self, dataset: "xr.Dataset", out: Place, *, timed: bool = True) -> None:
        """Print the best rows, the counts of discoveries and unsettled decisions, and any warnings not yet shown."""
        import numpy as np

        status = dataset["status"].values
        others = [word for word in ("bound", "skipped", "unreliable", "failed", "pending") if (status == word).any()]
        counts = ", ".join(f"{np.sum(status == word):,} {word}" for word in others)
        took = f" in {clock(time.monotonic() - self._began)}" if timed else ""
        self.say("")
        self.say(
            f"{count_of(len(status), 'hypothesis', 'hypotheses')}{f' ({counts})' if counts else ''}, "
            f"{short_count(int(dataset['draws'].sum()))} draws{took}"
        )
        for line in _top_rows(dataset):
            self.say(line)
        self.say("")
        for procedure in dataset["procedure"].values:
            decided = dataset.sel(procedure=procedure)
            unsettled = int(np.sum(~decided["settled"].values & (status != "skipped")))
            genes = set(dataset["unit"].values[decided["rejected"].values]) if _has_several_rows(dataset) else ()
            among = f" in {count_of(len(genes), 'gene')}" * bool(genes)
            self.say(
                f"{procedure} at alpha {dataset.attrs['alpha']:g}: "
                f"{count_of(int(decided['rejected'].sum()), 'discovery', 'discoveries')}{among}, "
                f"{count_of(unsettled, 'unsettled decision')}"
            )
        self.say(f"{'provisional results' if dataset.attrs['provisional'] else 'results'}: {out / 'results.tsv'}")
        if (out / "report.html").exists():
            self.say(f"report: {out / 'report.html'}")
        self.catch_up(dataset.attrs["warnings"])


def _top_rows(dataset: "xr.Dataset") -> list[str]:
    import numpy as np

    from deeptail_storage.runs.result_files import p_text

    found = np.flatnonzero(dataset["rejected"].values.any(axis=1))
    if not len(found):
        return []
    found = found[np.argsort(dataset["log10_p"].values[found], kind="stable")]
    if several := _has_several_rows(dataset):
        _, first, repeats = np.unique(dataset["unit"].values[found], return_index=True, return_counts=True)
        found, repeats = found[np.sort(first)], repeats[np.argsort(first)]
    top = dataset.isel(hypothesis=found[:_TOP_ROWS])

    def counts(name: str) -> list[str]:
        return ["" if np.isnan(count) else f"{count:,.0f}" for count in top[name].values] if name in top else []

    p, low, high = (
        p_text(top[name].values, 3).fill_null("0").to_pylist() for name in ("log10_p", "log10_p_low", "log10_p_high")
    )
    columns = {
        "best row of each gene" if several else "hypothesis": [_shorten(name) for name in top["hypothesis"].values],
        "symbol": [_shorten(name) for name in top["symbol"].values] if "symbol" in top else [],
        "carriers": counts("carriers"),
        "cases": counts("case_carriers"),
        "p": p,
        "95% interval": [a if a == b else f"{a} to {b}" for a, b in zip(low, high, strict=True)],
        "lead variant": [_shorten(name) for name in top["lead_variant"].values] if "lead_variant" in top else [],
        "estimator": list(top["estimator"].values),
        "rejected by": [", ".join(top["procedure"].values[row]) for row in top["rejected"].values],
        "rows": list(map(str, repeats[:_TOP_ROWS])) if several else [],
    }
    cells = [[heading, *values] for heading, values in columns.items() if any(values)]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in cells]
    lines = ["", *("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))]
    return lines + [f"  and {len(found) - _TOP_ROWS:,} more"] * (len(found) > _TOP_ROWS)


def _has_several_rows(dataset: "xr.Dataset") -> bool:
    return "max_maf" in dataset and len(set(dataset["unit"].values)) < dataset.sizes["hypothesis"]


def _shorten(name: str) -> str:
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _echo(line: str, err: bool) -> None:
    """Print a line. A closed pipe, a full disk or a narrow locale must not end a run of days, so none raises."""
    stream = sys.stderr if err else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
