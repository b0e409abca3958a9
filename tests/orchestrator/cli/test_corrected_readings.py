"""A run whose input release 0.1.0 read otherwise is never mixed with the new reading, and still resumes."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail_storage.annotations import genes
from deeptail_storage.samples import values as sample_values
from tests.study_files import gene_study

GFF3 = "1\te\tgene\t1\t9000\t.\t+\t.\tID=gene:A\n1\te\tncRNA_gene\t9001\t20000\t.\t+\t.\tID=B\n"
AS_IN_0_1_0 = {
    "genes": (genes, "_GENE_TYPE", "^gene$"),
    "covar": (sample_values, "unify_spellings", lambda labels, *_: labels),
}


@pytest.mark.parametrize("changed", AS_IN_0_1_0)
def test_the_repeated_command_is_refused_and_its_hint_resumes_the_run(changed, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gene_study(tmp_path)
    (tmp_path / "a.gff3").write_text(GFF3)
    trait = np.random.default_rng(0).standard_normal(120)
    pd.DataFrame({"IID": [f"p{i}" for i in range(120)], "y": trait, "sex": [*"MMFf"] * 30}).to_csv("p.csv", index=False)

    def deeptail(command):
        return CliRunner().invoke(main, f"{command} --scheduler {client.scheduler.address}", catch_exceptions=False)

    scan = "regions --bfile panel --pheno p.csv --trait y --covariates sex --genes a.gff3 --out run"
    with monkeypatch.context() as old:
        old.setattr(*AS_IN_0_1_0[changed])
        assert deeptail(scan).exit_code == 0
    before = dt.open_results("run").log10_p.values

    refused = deeptail(scan)
    assert refused.exit_code == 2
    assert f"{changed} (" in refused.stderr
    assert "`deeptail resume run`" in refused.stderr
    assert deeptail("resume run").exit_code == 0
    np.testing.assert_array_equal(dt.open_results("run").log10_p.values, before)
