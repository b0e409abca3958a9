"""What a run leaves for its user: the results, the variants of its discoveries, and the report."""

import shlex
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from deeptail.engine.allocation.base import Planner
from deeptail.engine.driver.signals import Stop, Stopped
from deeptail.engine.driver.state import State
from deeptail.engine.progress import Listener
from deeptail.engine.results.dataset import build_dataset
from deeptail.engine.settings import MAX_T
from deeptail.engine.study import Study, warnings_of
from deeptail.engine.worker.task import describe
from deeptail.engine.worker.versions import versions
from deeptail.report.cautions import cautions
from deeptail.report.findings import Findings
from deeptail_storage.runs import variant_file
from deeptail_storage.runs.formats import FORMAT
from deeptail_storage.runs.run_folder import RunFolder


def results(
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    study: Study | None,
    state: State,
    allocator: Planner,
    stopped: str | None,
) -> xr.Dataset:
    """The results as they stand. `stopped` is why they are provisional."""
    state.close_round()
    stored, ledger = header["study"], state.ledger
    attributes = {
        "format": FORMAT,
        "provisional": stopped is not None,
        "stopped": stopped,
        "scan": header["scan"],
        "scan_settings": stored["settings"],
        **state.settings.to_json(),
        "number_of_tests": ledger.tests,
        "rounds": ledger.round,
        **({"maxt_permutations": ledger.permutations} if MAX_T in state.settings.procedures else {}),
        "sources": stored["sources"],
        "genotypes": state.genotypes,
        "versions": versions(),
        "log": stored["log"],
        "warnings": warnings_of(stored) + state.warnings,
    }
    leads = None if study is None else study.lead_names(ledger.profile["facts"]["lead"])
    dataset = build_dataset(arrays, ledger, allocator.decide(ledger, state.settings), attributes, leads)
    dataset.attrs["warnings"] = cautions(Findings(dataset), may_be_human=stored.get("may_be_human", False))
    return dataset


def list_variants(folder: RunFolder, dataset: xr.Dataset, study: Study, stop: Stop, listener: Listener) -> None:
    """Write those of the discoveries and of the rows that the user named, from the smallest p up."""
    if "lead_variant" not in dataset:
        return
    wanted = (dataset["rejected"].values.any(axis=1) | study.arrays.get("named", False)) & (
        dataset["lead_variant"].values != ""
    )
    rows = np.flatnonzero(wanted)

    def write() -> None:
        with threadpool_limits(1):
            # Along the genome, as the files and any models of its chromosomes go.
            found = {row: study.variants_of(row) for row in rows[np.argsort(study.arrays["locality"][rows])].tolist()}
        ranked = rows[np.argsort(dataset["log10_p"].values[rows], kind="stable")]
        listed = {study.arrays["name"][row]: columns for row in ranked if (columns := found[row]) is not None}
        for line in variant_file.write(folder, listed):
            listener.warn(line)

    _write_if_possible(write, variant_file.NAME, "resume", folder, stop, listener)


def draw(folder: RunFolder, dataset: xr.Dataset, stop: Stop, listener: Listener) -> None:
    def write() -> None:
        from deeptail.report import write_report

        write_report(dataset, folder.report, variant_file.read(folder))

    _write_if_possible(write, "the report", "report", folder, stop, listener)


def _write_if_possible(
    write: Callable[[], None], what: str, command: str, folder: RunFolder, stop: Stop, listener: Listener
) -> None:
    """For a file that `command` can make again, so that neither a fault in it nor its time ends a run."""
    try:
        with stop.dispensable():
            write()
    except (Exception, Stopped) as error:
        cause = "there was no time" if isinstance(error, Stopped) else describe(error)
        listener.warn(
            f"the results are saved, but {what} is not ({cause}); "
            f"`deeptail {command} {shlex.quote(str(folder.path))}` writes it"
        )
