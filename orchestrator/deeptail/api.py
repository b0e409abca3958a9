"""The functions that run many hypotheses from Python: `run`, `merge` and `open_results`."""

import datetime
import inspect
import os
import signal
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Literal

from deeptail.engine.clusters.cluster import ClientCluster, Cluster, LocalCluster
from deeptail.engine.clusters.memory import shortage
from deeptail.engine.driver.signals import RESUMABLE, Stop, Stopped
from deeptail.engine.progress import Listener
from deeptail.engine.settings import duration, whole_number
from deeptail.scans import WORKER_MODULES
from deeptail.scans.compare.options import CompareOptions
from deeptail.scans.gene_sets.options import GseaOptions, SetsOptions
from deeptail.scans.genes.options import GenesOptions
from deeptail.scans.options import respeller
from deeptail.scans.regions.options import RegionsOptions
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import place_of

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

    from deeptail.engine.allocation.base import Planner
    from deeptail.engine.allocation.custom import Allocator
    from deeptail.engine.driver.hooks import Hooks
    from deeptail.engine.driver.runs import Session
    from deeptail.engine.study import Scan
    from deeptail_estimators.core.hypothesis import Hypothesis
    from deeptail_estimators.methods.base import Strategy

ProcedureName = Literal["bonferroni", "sidak", "holm", "hochberg", "simes", "bh", "by", "maxt"]


def run(
    hypotheses: "Mapping[str, Hypothesis] | Scan | Callable[[Any], Hypothesis]",
    *,
    out: str | os.PathLike[str] | None = None,
    procedures: ProcedureName | Iterable[ProcedureName] = ("bonferroni", "bh"),
    alpha: float = 0.05,
    estimator: "str | Strategy" = "auto",
    allocator: "str | Allocator | Planner" = "thompson",
    precision: float | None = None,
    risk: float = 0.01,
    budget: float | None = None,
    max_draws: float | None = None,
    max_time: str | float | datetime.timedelta | None = None,
    seed: int = 0,
    workers: int | None = None,
    client: "Client | None" = None,
    version: str | None = None,
    names: Iterable[str | int] | None = None,
    dashboard: int | None = None,
    dry_run: bool = False,
) -> "xr.Dataset":
    """Test many hypotheses, spending draws where a decision is in doubt.

    Args:
        hypotheses: A mapping from names to hypotheses, a scan from `deeptail.scans`, or a function that builds
            the hypothesis of each of the `names`.
        out: The run folder, or ``s3://bucket/prefix``. Calling again with the same one resumes the run; a larger
            `budget` or a tighter `precision` or `risk` extends it. With None nothing is kept on disk.
        procedures: The corrections for multiple testing: bonferroni, sidak, holm, hochberg, simes, bh or by, and for
            `Compare` also maxt.
        alpha: The error rate that they control.
        estimator: How each p-value is estimated: a name with any options, such as ``"auto:exact=false"``, or an
            object, which may be your own.
        allocator: How draws are shared among hypotheses: a name such as ``"besag-clifford"``, or an object.
        precision: The relative error of p to which discoveries are refined. By default the larger of 0.1 and
            1% of \\|ln p\\|.
        risk: The chance of being wrong below which a decision is settled.
        budget: The most draws of the whole run.
        max_draws: The most plain draws of one hypothesis. By default 100·m/alpha, for m hypotheses.
        max_time: Seconds, or text such as ``"11h30m"``. The run then saves and returns results whose
            ``provisional`` attribute is true.
        seed: With the same seed and inputs, results are identical on any cluster and after any interruption.
        workers: The size of a local cluster. By default one worker for each core that this process may use.
        client: A Dask client to use instead. It stays open.
        version: Any text, to stand for your functions when a run is resumed. Without it, a change in their code or
            in the values that they capture makes it another run.
        names: With a function, what it is called with. It runs on the workers, perhaps several times for a name, and
            must give the same hypothesis each time.
        dashboard: A port of 127.0.0.1 on which a local cluster shows Dask's dashboard.
        dry_run: Only read a scan's inputs and time a sample. Nothing is written, and the Dataset has the forecast as
            its attributes ``rows_to_test``, ``nulls``, ``core_hours``, ``worker_gb``, ``driver_gb`` and ``request``.

    Returns:
        The results, with the dimensions ``hypothesis`` and ``procedure``.

    Raises:
        ValueError: An input or setting cannot be used, or `out` holds another run.
        OSError: The run folder cannot be written to, or its bucket stays out of reach.
        MemoryError: The driver ran out of memory.
        KeyboardInterrupt: After Ctrl-C, once the run is saved.
        SystemExit: With status 75 after SIGTERM, SIGHUP or SIGUSR1, once the run is saved.

    >>> import deeptail as dt
    >>> results = dt.run({"far": dt.QuadraticForm([2, 1], 300), "near": dt.QuadraticForm([2, 1], 3)}, workers=1)
    >>> results["rejected"].sel(procedure="bh").values.tolist()
    [True, False]
    """
    given = {
        "procedures": procedures,
        "alpha": alpha,
        "estimator": estimator,
        "allocator": allocator,
        "precision": precision,
        "risk": risk,
        "budget": budget,
        "max_draws": max_draws,
        "seed": seed,
    }
    if out is not None:
        _check_path(out)
    version = None if version is None else str(version)

    def work(session: "Session") -> "xr.Dataset":
        from deeptail.engine.driver.runs import start
        from deeptail.engine.study import Scan
        from deeptail.engine.user_code.built import BuiltScan
        from deeptail.engine.user_code.mapping import MappingScan

        given_as: Any = hypotheses
        if names is not None:
            scan: Scan = BuiltScan(given_as, names, version)
        else:
            scan = given_as if isinstance(given_as, Scan) else MappingScan(given_as, version)
        if dry_run:
            from deeptail.engine.driver.dry_run import dry_run as forecast

            with session.stop.at_once():
                return forecast(scan, given, version, session.listener)
        return start(scan, out, given, version, session)

    for_scan = names is None and not isinstance(hypotheses, Mapping)
    cluster = Cluster() if dry_run else _cluster(workers, client, dashboard, for_scan)
    remedy = "call run again with the same out" if out else ""
    with _naming_keywords([out, *getattr(hypotheses, "__dict__", {}).values()]):
        return _run_session(work, cluster, None if dry_run else max_time, remedy)


def merge(
    runs: Iterable[str | os.PathLike[str]],
    *,
    out: str | os.PathLike[str],
    procedures: ProcedureName | Iterable[ProcedureName] | None = None,
    alpha: float | None = None,
    precision: float | None = None,
    risk: float | None = None,
    budget: float | None = None,
    max_time: str | float | datetime.timedelta | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
) -> "xr.Dataset":
    """Join the finished parts of a scan under one correction, and draw more where that unsettles a decision.

    Args:
        runs: The folders of the parts, which stay as they are.
        out: The folder of the merged run. Calling again with the same one resumes it.
        procedures: The corrections for multiple testing. This and the next four default to the parts' settings.
        alpha: The error rate that they control.
        precision: The relative error of p to which discoveries are refined.
        risk: The chance of being wrong below which a decision is settled.
        budget: The most draws of the whole run.
        max_time: Seconds, or text such as ``"11h30m"``, after which the run saves and returns provisional results.
        workers: The size of a local cluster. By default one worker for each core that this process may use.
        client: A Dask client to use instead. It stays open.

    Returns:
        The results of the whole scan, as `run` returns them.

    >>> import numpy as np, deeptail as dt
    >>> from bed_reader import to_bed
    >>> rng = np.random.default_rng(0)
    >>> dosages = rng.binomial(2, 0.3, (200, 4)).astype(float)
    >>> to_bed("cohort.bed", dosages, {"sid": list("abcd"), "chromosome": list("1122")})
    >>> study = dict(bfile="cohort", pheno=rng.random(200), trait="y", sets={"A": ["a", "b"], "B": ["c", "d"]})
    >>> for part in "12":
    ...     _ = dt.run(dt.scans.Regions(**study, chr=part), out=f"chr{part}", workers=1)
    >>> dt.merge(["chr1", "chr2"], out="whole", workers=1).attrs["number_of_tests"]
    2
    """
    folders = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
    for folder in (*folders, out):
        _check_path(folder)
    given = {"procedures": procedures, "alpha": alpha, "precision": precision, "risk": risk, "budget": budget}
    changes = {name: value for name, value in given.items() if value is not None}

    def work(session: "Session") -> "xr.Dataset":
        from deeptail.engine.driver import merging

        return merging.merge([place_of(folder) for folder in folders], place_of(out), changes, (), session)

    with _naming_keywords([out, *folders]):
        return _run_session(work, _cluster(workers, client, None, True), max_time, "call merge again with the same out")


def engine_hooks() -> "Hooks":
    """What the engine needs of the scans and the report, which it cannot import."""
    from deeptail.engine.driver.hooks import Hooks
    from deeptail.report.of_run import warnings_for, write_run_report
    from deeptail.scans.hooks import merge_studies, restore_study

    return Hooks(restore_study, merge_studies, warnings_for, write_run_report)


def _naming_keywords(given: Iterable[object]) -> AbstractContextManager[None]:
    """A context in which errors and log lines name keywords in place of flags. The `given` paths stay as they are."""
    scans = GenesOptions, RegionsOptions, SetsOptions, CompareOptions, GseaOptions
    return respeller(*scans, others=inspect.signature(run).parameters, given=given).respelling()


def _run_session(
    work: Callable[["Session"], "xr.Dataset"],
    cluster: Cluster,
    max_time: str | float | datetime.timedelta | None,
    remedy: str,
) -> "xr.Dataset":
    """Do the `work` on the cluster, stopping at a signal or at `max_time`. `remedy` says how to resume after that."""
    listener = Listener()
    stop = Stop(None if max_time is None else duration("max_time", max_time))
    try:
        with stop, cluster:
            # Imported late, so that the workers start while it loads.
            from deeptail.engine.driver.runs import Session
            from deeptail_storage.runs.attributes import with_plain_attributes

            dataset = work(Session(cluster, stop, listener, engine_hooks()))
    except Stopped:
        pass
    except Exception as error:
        if line := shortage(error):
            raise MemoryError(line) from error
        raise
    if stop.signal is not None:
        raise KeyboardInterrupt if stop.signal == signal.SIGINT else SystemExit(RESUMABLE)
    if dataset.attrs.get("provisional"):
        remedy = remedy and f"; {remedy} to go on"
        listener.warn(f"the run {dataset.attrs['stopped']}, so its results are provisional{remedy}")
    listener.catch_up(dataset.attrs.get("warnings", ()))
    return with_plain_attributes(dataset)


def open_results(out: str | os.PathLike[str]) -> "xr.Dataset":
    """Read the results in a run folder into memory. Those of a run that stopped early are marked ``provisional``.

    Args:
        out: The run folder, or ``s3://bucket/prefix``.

    >>> import deeptail as dt
    >>> _ = dt.run({"far": dt.QuadraticForm([1, 1], 92.1)}, out="run", workers=1)
    >>> round(dt.open_results("run")["log10_p"].item())
    -20
    """
    from deeptail_storage.runs.attributes import with_plain_attributes
    from deeptail_storage.runs.folders import folder_of_results
    from deeptail_storage.runs.result_files import read_results

    _check_path(out)
    return with_plain_attributes(read_results(folder_of_results(out)))


def _check_path(out: object) -> None:
    if not isinstance(out, str | os.PathLike) or not os.fspath(out):
        raise InputError(f"out is {out!r}; give the path of a folder")
    place_of(out)


def _cluster(workers: int | None, client: "Client | None", dashboard: int | None, for_scan: bool) -> Cluster:
    if client is None:
        count = None if workers is None else whole_number("workers", workers, least=1)
        return LocalCluster(count, preload=WORKER_MODULES * for_scan, dashboard=dashboard)
    if dashboard is not None:
        raise InputError("dashboard and client are both given; a client's cluster has its own dashboard")
    if workers is not None:
        raise InputError("workers and client are both given; give one, as a client brings its own workers")
    return ClientCluster(client)
