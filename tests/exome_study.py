"""The simulated exome among the shared inputs, scanned through the command line."""

import gzip

import numpy as np
import pandas as pd
from click.testing import CliRunner

from deeptail.cli import main


def unpack(shared, folder):
    for path in (shared / "data/exome").iterdir():
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        (folder / path.name.removesuffix(".gz")).write_bytes(content)
    return folder


def arguments(folder, trait, tests="burden,skat,skato"):
    sets, weights = ("deep.setid", "unit") if trait == "deep" else ("genes.setid", "beta")
    files = [f"--bfile={folder / 'exome'}", f"--pheno={folder / 'phenotypes.tsv'}", f"--sets={folder / sets}"]
    strata = ["--strata=site"] * (trait == "by_site")
    return ["regions", *files, f"--trait={trait}", f"--weights={weights}", f"--test={tests}", *strata, "--quiet"]


def compared(folder, trait, client, out, *, tests="burden,skat,skato"):
    """The rows that have an expected value, with whether each `agrees` within three combined standard errors."""
    command = [*arguments(folder, trait, tests), f"--scheduler={client.scheduler.address}", f"--out={out}"]
    done = CliRunner().invoke(main, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    expected = pd.read_csv(folder / "expected.tsv", sep="\t").rename(columns={"gene": "unit"})
    found = pd.read_csv(out / "results.tsv", sep="\t").assign(trait=trait)
    rows = found.merge(expected, on=["trait", "unit", "test"], suffixes=("", "_expected"))
    # The exact values have five decimals, and the least p-value of SKAT-O jumps where two of the ρ nearly tie.
    allowed = 3 * np.hypot(rows["log10_p_se"], rows["log10_p_se_expected"]) + 1e-5 + 0.05 * (rows["test"] == "skato")
    return rows.assign(agrees=(rows["log10_p"] - rows["log10_p_expected"]).abs() <= allowed)
