"""Writes the archive of run folders for the present format, from synthetic inputs.

    python -m tests.kept.make

Run it once for each new format, and keep the earlier archives. A run is finished, extended, and then stopped
inside a round, so that it holds both merged and unmerged tallies.
"""

import contextlib
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from click.testing import CliRunner
from scipy import stats

from deeptail.cli import main
from deeptail_storage.runs.formats import FORMAT
from tests.kept.runs import ARCHIVES, MAPPINGS, PRECISIONS, SCANS, folder_of, run_mapping
from tests.orchestrator.engine.driver.support import shared_cluster, stopping_after_one_batch


def write_inputs():
    rng = np.random.default_rng(0)
    people, variants, genes = [f"p{i:03d}" for i in range(120)], [f"rs{j}" for j in range(40)], list("abcdefghijkl")
    latent = rng.standard_normal((2, 120, 40)) + np.repeat(rng.standard_normal((2, 120, 8)), 5, axis=2)
    dosages = (latent < -0.5).sum(axis=0).astype(float)
    positions = 1000 * np.arange(1, 41)
    alleles = {"allele_1": ["A"] * 40, "allele_2": ["G"] * 40}
    properties = {"iid": people, "sid": variants, "chromosome": ["1"] * 40, "bp_position": positions, **alleles}
    to_bed("cohort.bed", dosages, properties)
    Path("genes.loc").write_text("".join(f"G{g}\t1\t{5000 * g + 1000}\t{5000 * g + 5000}\n" for g in range(9)))

    trait = 0.8 * dosages[:, 2] + 0.6 * dosages[:, 17] + rng.standard_normal(120)
    z = np.corrcoef(trait, dosages.T)[0, 1:] * np.sqrt(120)
    expression = rng.standard_normal((12, 120)) + np.outer([0.6, 0.5, 0.3, *[0] * 9], trait)
    tables = {
        "gwas": {"SNP": variants, "A1": "A", "A2": "G", "BETA": z / 10, "P": 2 * stats.norm.sf(abs(z))},
        "pheno": {"IID": people, "trait": trait, "age": rng.integers(20, 70, 120)},
        "groups": {"sample": people, "group": np.where(trait > np.median(trait), "high", "low")},
        "expression": {"gene": genes, **dict(zip(people, expression.T, strict=True))},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"{name}.tsv", sep="\t", index=False, float_format="%.4g")
    ranked = [*genes[:4], *(f"x{i}" for i in range(40)), *genes[4:], *(f"y{i}" for i in range(40))]
    Path("ranks.rnk").write_text("".join(f"{gene}\t{4.55 - i / 10:.2f}\n" for i, gene in enumerate(ranked)))
    sets = {"top": "abcd", "mixed": "abefg", "middle": "efghijkl", "small": "ab"}
    Path("sets.gmt").write_text("".join("\t".join([name, "-", *members]) + "\n" for name, members in sets.items()))


def write_runs(client):
    for name, command in SCANS.items():
        arguments = f"{command} --estimator auto:exact=false --out {name} --scheduler {client.scheduler.address}"
        done = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        with stopping_after_one_batch():
            done = CliRunner().invoke(main, f"{arguments} --precision {PRECISIONS[name]}", catch_exceptions=False)
        assert done.exit_code == 75, done.output
    for estimator, (_, precision) in MAPPINGS.items():
        assert (run_mapping(estimator, folder_of(estimator), client).status == "ok").all(), estimator
        with stopping_after_one_batch():
            extended = run_mapping(estimator, folder_of(estimator), client, precision=precision)
        assert extended.provisional == (precision is not None), estimator


def anonymous(member):
    """Reports are large, and no part of the format."""
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return None if member.name.endswith(".html") else member


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        tempfile.TemporaryDirectory() as keys,
        shared_cluster(1, keys) as cluster,
        contextlib.chdir(folder),
    ):
        write_inputs()
        write_runs(cluster.connect(Path(folder), print))
        with tarfile.open(ARCHIVES / f"format-{FORMAT}.tar.xz", "w:xz") as archive:
            archive.add(".", filter=anonymous)
