"""Events, labels that look like marks for missing, what the log keeps of them, and advice on flags."""

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail_storage.errors import InputError
from tests import biobank
from tests.orchestrator.scans.genome.test_parts import genes
from tests.study_files import content, read

IDS = [f"s{i:02}" for i in range(24)]
RNG = np.random.default_rng(0)
EXPRESSION = pd.DataFrame(RNG.normal(size=(3, 24)), ["g0", "g1", "g2"], IDS)
MONTHS, DIED = RNG.uniform(1, 40, 24).round(3), np.arange(24) % 3 > 0


@pytest.fixture
def table(tmp_path):
    def write(**columns):
        pd.DataFrame({"sample": IDS, **columns}).to_csv(tmp_path / "design.tsv", sep="\t", index=False)
        return tmp_path / "design.tsv"

    return write


def compare(groups, expression=EXPRESSION, **options):
    return read(dt.scans.Compare(expression=expression, groups=groups, **options))


def survival(table, name, event, censored):
    groups = table(months=MONTHS, **{name: np.where(DIED, event, censored)})
    return compare(groups, group_column="months", event=name, test="logrank")


MEAN_CENSORED = """censored CENSORED OS.censored is_censored IsCensor isCensored right_censored CNSR alive still_alive
    isalive living survived survivor event_free RelapseFree is_disease_free no_event not_dead"""
MEAN_EVENT = """died event status OS_STATUS OS fustat uncensored not_censored not_alive vital_status survival_status
    disease_free_survival_event progression_free_survival_status liver_failure freeze2_death consensus_relapse
    non_relapse_mortality NonRelapseMortality"""


@pytest.mark.parametrize(
    ("name", "event", "censored"),
    [
        *((name, "0", "1") for name in MEAN_CENSORED.split()),
        *((name, "1", "0") for name in MEAN_EVENT.split()),
        ("alive", "FALSE", "TRUE"),
        ("censored", "No", "Yes"),
        ("censored", "0:No", "1:Yes"),
        ("censored", "uncensored", "censored"),
        ("censor", "Dead", "Alive"),
        ("alive", "dead", "alive"),
        ("status (0=dead, 1=alive)", "0", "1"),
        ("censor (event=1)", "1", "0"),
        ("DFS_STATUS", "1:Recurred/Progressed", "0:DiseaseFree"),
        ("DFS_STATUS", "Recurred/Progressed", "Disease Free"),
        ("PFS_STATUS", "1:PROGRESSION", "0:CENSORED"),
        ("DSS_STATUS", "1:DEAD WITH TUMOR", "0:ALIVE OR DEAD TUMOR FREE"),
        ("RFS_STATUS", "1:Recurred", "0:Not Recurred"),
        ("status", "0:Dead of disease", "1:Alive"),
    ],
)
def test_events_are_those_that_the_column_means(table, name, event, censored):
    study = survival(table, name, event, censored)
    assert study.arrays["event"].tolist() == DIED.tolist()
    assert f"where {name} is '{event}'; no event where it is '{censored}'" in study.log


@pytest.mark.parametrize(
    "name",
    [
        "censor",
        "cens",
        "OS_censor",
        "censorship",
        "Censoring Status",
        "dead_or_alive",
        "overall_survival",
        "loss_of_independent_living",
        "Dead (0=yes, 1=no)",
    ],
)
def test_a_column_that_is_coded_both_ways_is_refused(table, name):
    with pytest.raises(InputError, match=r"either the events or the censored times; rename it event .* or censored"):
        survival(table, name, "1", "0")


@pytest.mark.parametrize(
    "labels",
    [("wt", "het", "null"), ("WT", "Het", "NULL"), ("++", "+", "-"), ("K", "Li", "Na"), ("low", "high", "None")],
)
def test_a_group_may_be_named_like_a_missing_value(table, labels):
    for options in ({"group_column": "label", "test": "kruskal"}, {"case": "a", "strata": "label"}):
        column = [*labels * 7, "NA", "", "."]
        study = compare(table(group=list("ab") * 12, label=column), **options)
        assert np.bincount(study.arrays.get("strata", study.arrays.get("trait")).astype(int)).tolist() == [7, 7, 7]


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["+", "-"], {"case": "+"}),
        (["null", "intact"], {"case": "null"}),
        (["x", "null"], {"case": "x"}),
        (["EU", "NA"], {"case": "EU", "control": "NA"}),
    ],
)
def test_so_may_one_of_two_groups(table, labels, options):
    assert compare(table(group=labels * 12), **options).arrays["is_case"].tolist() == [True, False] * 12


def test_so_may_a_trait_and_a_covariate(table):
    def study(er, genotype):
        pheno = table(er=er * 12, genotype=genotype * 8)
        sets = {"all": EXPRESSION.index}
        scan = dt.scans.Sets(
            expression=EXPRESSION, pheno=pheno, trait="er", covariates="genotype", sets=sets, min_size=1
        )
        return content(read(scan))

    assert study(["+", "-"], ["wt", "het", "null"]) == study(["case", "control"], ["wt", "het", "ko"])


@pytest.mark.parametrize(
    ("column", "options", "left"),
    [
        (["a", "b"] * 11 + ["null", "-"], {}, 22),
        (["M", "F", "null"] * 8, {"case": "M"}, 16),
        (["1", "2", "-"] * 8, {"case": "1"}, 16),
        (["a", "b", "NA"] * 8, {}, 16),
        (["a", "b", "-"] * 8, {"control": "b"}, 16),
    ],
)
def test_missing_labels_stay_missing(table, column, options, left):
    assert len(compare(table(group=column), **{"case": "a"} | options).arrays["is_case"]) == left


def test_samples_without_a_pair_are_no_pair(table):
    pairs = [f"p{i // 2}" for i in range(20)] + ["-"] * 4
    assert len(compare(table(group=list("ab") * 12, pair=pairs), case="a", pairs="pair").arrays["is_case"]) == 20


@pytest.mark.parametrize("labels", [("drug", "diet", "-"), ("x", "y", "null"), ("EU", "AS", "NA")])
def test_a_common_mark_that_may_be_either_is_refused(table, labels):
    with pytest.raises(InputError, match=r"line 4: .* may be a label or may mean missing, and 8 samples have it"):
        compare(table(group=labels * 8), test="kruskal")


def test_only_the_terminal_shows_a_persons_labels_and_values(table):
    people = [f"Smith{i // 2}" for i in range(22)] + ["Smith98", "Smith99"]
    people[1] = people[1].upper()
    groups, said = table(group=list("ab") * 12, who=people, dose=[-(2**31), *MONTHS[1:-1], 123.456]), []
    expression, sets = EXPRESSION.assign(Smith77="ND"), {"all": EXPRESSION.index}
    for scan in (
        dt.scans.Compare(expression=expression, groups=groups, case="a", pairs="who"),
        dt.scans.Compare(expression=expression, groups=groups, case="a", strata="who"),
        dt.scans.Compare(expression=expression, groups=groups, group_column="dose", test="spearman"),
        dt.scans.Sets(expression=expression, pheno=groups, trait="group", strata="who", sets=sets, min_size=1),
    ):
        kept = str(scan.read(said.append).provenance).casefold()
        assert not [word for word in ("smith", "123.456", "147483648", "14748e") if word in kept]
    assert all(word in " ".join(said) for word in ("Smith98", "SMITH0", "Smith77", "123.456", "-2147483648"))


def test_no_warning_advises_strata_or_pairs_that_were_given(table):
    group, donor = list("ab") * 12, np.arange(24) // 2
    groups = table(group=group, donor=donor, alias=donor + 100, batch=list("pq") * 11 + list("pp"))
    cells = EXPRESSION.abs().astype(pd.SparseDtype(float, 0))
    assert compare(groups, cells, case="a").log.count("--strata") == 2
    for flag in ("strata", "pairs"):
        log = compare(groups, cells, case="a", **{flag: "donor"}).log
        assert "confounded with 'batch'" in log
        assert "not independent" in log
        assert "--" not in log.replace(str(groups), "")


@pytest.mark.parametrize(("sign", "side"), [(1, "greater"), (-1, "less")])
def test_gsea_advises_a_side_only_if_it_was_not_given(sign, side):
    def log(**options):
        return read(dt.scans.GSEA(ranks=sign * np.arange(1.0, 50), sets={"s": [1, 2]}, min_size=1, **options)).log

    assert f"use --alternative {side}" in log()
    assert "--alternative" not in log(alternative=side)


def test_the_note_on_the_mhc_advises_no_flag_that_was_given(cohort, client):
    def note(**options):
        sumstats = biobank.sumstats_of(cohort)
        sumstats.loc[sumstats["SNP"] == "rs75", "Z"] = 30
        warnings = dt.run(
            genes(cohort, sumstats=sumstats, test="sumsq", **options), client=client
        ).warnings.splitlines()
        return next(line for line in warnings if "MHC" in line)

    assert "with --condition, or leave it out with --exclude-region" in note()
    assert "--" not in note(condition="rs3", exclude_region="6:33-34Mb")
