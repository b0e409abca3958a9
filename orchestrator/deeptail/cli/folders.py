"""The commands that work on a run folder: ``resume``, ``status``, ``decide`` and ``merge``."""

import json
import shlex
from pathlib import Path
from typing import Any

import click

from deeptail.cli.runs import RUN, given_settings, quiet_option, run_in_session, session_options, setting_options
from deeptail.cli.terminal import Terminal
from deeptail.engine.progress import clock, overdue_text
from deeptail.engine.user_code.labels import own_parts
from deeptail_storage.messages import count_of, short_count
from deeptail_storage.runs.paths import Place

_folder_argument = click.argument("folder", type=RUN, metavar="DIR")
_genotypes_option = click.option(
    "--genotypes",
    type=click.Path(path_type=Path, exists=True),
    multiple=True,
    metavar="DIR",
    help="The folder to which the genotype files have moved. May be repeated.",
)


@click.command()
@_folder_argument
@setting_options("precision", "risk", "budget", defaults=False)
@_genotypes_option
@session_options
def resume(folder: Place, genotypes: tuple[Path, ...], **flags: Any) -> None:
    """Go on with a run that was stopped, or extend a finished one.

    It needs only the run folder and any genotype files. A larger --budget or a tighter --precision or --risk
    extends the run and keeps all its draws. Hypotheses that failed are tried again.

    \b
    Example:
      deeptail resume demo --precision 0.05 --workers 2
    """
    from deeptail.engine.driver import runs

    run_in_session(folder, lambda session: runs.resume(folder, given_settings(flags), genotypes, session))


@click.command()
@_folder_argument
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def status(folder: Place, as_json: bool) -> None:
    """Show how a run stands, whether it is running, stopped or finished.

    \b
    Example:
      deeptail status demo --json
    """
    from deeptail.engine.driver.status import read_status

    terminal = Terminal()
    found = read_status(folder, terminal.warn)
    if as_json:
        click.echo(json.dumps(found))
        return
    lines = {"run": f"{folder} ({found['scan']}): {found['state']}"}
    if found["outdated"]:
        lines["run"] += f"; run the scan again in a new folder, because {found['outdated']}"
    elif found["state"] == "stopped":
        lines["run"] += "; " + (
            "call deeptail.run again to go on"
            if own_parts(found)
            else f"`deeptail resume {shlex.quote(str(folder))}` goes on"
        )
    lines |= {role: found[role] for role in ("estimator", "allocator")}
    left = found["seconds_left_in_round"]
    lines["phase"] = f"{found['phase']}, round {found['round']}" + (f", about {clock(left)} left in it" if left else "")
    if found["state"] == "running":
        lines["workers"] = f"waiting: {found['waiting']}" if found["waiting"] else f"{found['workers']:,}"
    others = "".join(f", {found[word]:,} {word}" for word in ("pending", "failed", "skipped") if found[word])
    lines["hypotheses"] = (
        f"{found['hypotheses']:,}: {found['settled']:,} settled, {found['unsettled']:,} unsettled{others}"
    )
    if found["overdue"]:
        lines["overdue"] = f"{overdue_text(found['overdue'], most=20)}: far longer than forecast"
    for procedure, count in found["discoveries"].items():
        unsettled = found["unsettled_by_procedure"][procedure]
        lines[procedure] = f"{count_of(count, 'discovery', 'discoveries')}, {count_of(unsettled, 'unsettled decision')}"
    lines["draws"] = f"{short_count(found['draws'])}, at {short_count(found['draws_per_second'])} a second"
    for label, text in lines.items():
        terminal.say(f"{label:<12}{text}")


@click.command()
@_folder_argument
@click.option("--out", type=RUN, metavar="DIR2", required=True, help="A new folder for the new decisions.")
@setting_options("procedures", "alpha", "risk", defaults=False)
@quiet_option
def decide(folder: Place, out: Place, quiet: bool, **flags: Any) -> None:
    """Decide again from a run's draws, under other procedures or another alpha.

    It simulates nothing and needs no input files. Settings that are not given stay as they were. DIR2 is a run
    folder of its own, so `deeptail resume DIR2` draws more for the decisions that are now unsettled.

    \b
    Example:
      deeptail decide demo --out demo-holm --procedure holm --alpha 0.01
    """
    from deeptail.api import engine_hooks
    from deeptail.engine.driver import outputs, runs

    terminal = Terminal(quiet)
    dataset = runs.decide(folder, out, given_settings(flags), terminal, engine_hooks())
    terminal.summarise(dataset, out, timed=False)
    is_outdated = any(line.startswith(outputs.OUTDATED) for line in dataset.attrs["warnings"])
    if dataset.attrs["provisional"]:
        terminal.warn(f"the run in {folder} is not finished, so these results are provisional")
    elif not dataset["settled"].all() and not own_parts(dataset.attrs) and not is_outdated:
        larger = "" if dataset.attrs["budget"] is None else " with a larger --budget"
        terminal.say(
            f"`deeptail resume {shlex.quote(str(out))}`{larger} draws more for the unsettled decisions, "
            "unless they are at the threshold"
        )


@click.command()
@click.argument("folders", type=RUN, metavar="DIR DIR...", nargs=-1, required=True)
@click.option("--out", type=RUN, metavar="DIR", required=True, help="A new folder for the whole scan.")
@setting_options("procedures", "alpha", "precision", "risk", "budget", defaults=False)
@_genotypes_option
@session_options
def merge(folders: tuple[Place, ...], out: Place, genotypes: tuple[Path, ...], **flags: Any) -> None:
    """Join the finished parts of a scan under one correction.

    It keeps all their draws, and makes more where the new thresholds leave a decision unsettled. Runs that share a
    row, or differ in their inputs or settings, are refused. The parts stay as they are.

    \b
    Example:
      deeptail merge chr1 chr2 chr3 --out whole
    """
    from deeptail.engine.driver import merging

    run_in_session(out, lambda session: merging.merge(folders, out, given_settings(flags), genotypes, session))
