"""What a run leaves for its user: the results, the variants of its discoveries, and the report."""

import shlex
from collections.abc import Callable

import xarray as xr
from threadpoolctl import threadpool_limits

from deeptail.engine.allocation.base import Planner
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.hooks import Hooks
from deeptail.engine.driver.signals import Stop, Stopped
from deeptail.engine.driver.state import State
from deeptail.engine.progress import Listener
from deeptail.engine.results.dataset import build_dataset
from deeptail.engine.settings import MAX_T
from deeptail.engine.study import Study
from deeptail.engine.worker.task import describe
from deeptail.engine.worker.versions import versions
from deeptail_storage.records import to_json
from deeptail_storage.runs import variant_file
from deeptail_storage.runs.formats import FORMAT
from deeptail_storage.runs.run_folder import RunFolder

# The start of the warning in the results of a run that cannot go on.
OUTDATED = "run the scan again in a new folder, because"


def current_results(
    header: Header, study: Study, state: State, allocator: Planner, stopped: str | None, hooks: Hooks
) -> xr.Dataset:
    """The results as they stand. `stopped` is why they are provisional."""
    state.close_round()
    origin, ledger, settings = header.study, state.ledger, state.settings
    attributes = {
        "format": FORMAT,
        "provisional": stopped is not None,
        "stopped": stopped,
        "scan": header.scan,
        "scan_settings": origin.settings,
        **settings.to_json(),
        "number_of_tests": ledger.tests,
        "rounds": ledger.round,
        **({"maxt_permutations": ledger.permutations} if MAX_T in settings.procedures else {}),
        "sources": {keyword: to_json(source) for keyword, source in origin.sources.items()},
        "genotypes": [to_json(file) for file in state.genotypes],
        "versions": versions(),
        "log": origin.log,
        "warnings": [f"{OUTDATED} {origin.outdated}"] * bool(origin.outdated) + origin.warnings + state.warnings,
    }
    dataset = build_dataset(study, ledger, allocator.decide(ledger, settings), settings, attributes)
    dataset.attrs["warnings"] = hooks.warnings_for(dataset, study)
    return dataset


def write_variants(
    folder: RunFolder, dataset: xr.Dataset, study: Study, state: State, stop: Stop, listener: Listener
) -> None:
    """Write ``variants.tsv``, if the scan has one."""

    def write() -> None:
        rejected = dataset["rejected"].any("procedure").values
        with threadpool_limits(1):
            table = study.variant_table(rejected, dataset["log10_p"].values, state.ledger.facts)
        for line in () if table is None else variant_file.write(folder, table):
            listener.warn(line)

    _write_if_possible(write, variant_file.NAME, "resume", folder, stop, listener)


def write_report(folder: RunFolder, dataset: xr.Dataset, stop: Stop, listener: Listener, hooks: Hooks) -> None:
    _write_if_possible(lambda: hooks.write_report(dataset, folder), "the report", "report", folder, stop, listener)


def _write_if_possible(
    write: Callable[[], None], what: str, command: str, folder: RunFolder, stop: Stop, listener: Listener
) -> None:
    """Write a file that `command` can make again. A fault or a lack of time gives only a warning."""
    try:
        with stop.dispensable():
            write()
    except (Exception, Stopped) as error:
        cause = "there was no time" if isinstance(error, Stopped) else describe(error)
        listener.warn(
            f"the results are saved, but {what} is not ({cause}); "
            f"`deeptail {command} {shlex.quote(str(folder.path))}` writes it"
        )
