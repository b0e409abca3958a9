"""Summary statistics whose values are packed, whose alleles are in the ID, or whose columns name their trait."""

import re
import shlex
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from deeptail_storage.errors import InputError
from tests.storage.sumstats.test_sumstats import frame, matched, right
from tests.study_files import LAYOUTS, SAVED_AS, gene_study, in_layout, joined, swapped_and_shuffled, with_row_numbers


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return gene_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="module")
def turned(study):
    return swapped_and_shuffled(study.variants, np.random.default_rng(1))


def hinted(error):
    """The columns that a message says to name, as a shell would pass them."""
    flags = re.findall(r"--column ('[^']*'|[^ ,;]+)", str(error))
    return dict(shlex.split(flag)[0].split("=") for flag in flags if "NAME" not in flag)


def whole_rows(variants, layout):
    header, *rows = in_layout(variants, layout)
    return pd.DataFrame([row for row in rows if len(row) == len(header)], columns=header)


def fields(z):
    return {"ES": f"{0.02 * z:.12g}", "SE": "0.02", "LP": f"{-np.log10(2 * stats.norm.sf(abs(z))):.12g}", "AF": "0.3"}


def vcf_rows(variants, traits=("height",)):
    """Each trait after the first has z-scores that are larger by 1."""
    rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *traits]]
    for row in variants.itertuples():
        fixed = [row.chromosome, str(row.position), row.id, row.other, row.effect, ".", "PASS", ".", "ES:SE:LP:AF"]
        rows.append(fixed + [":".join(fields(row.z + i).values()) for i in range(len(traits))])
    return rows


def write_vcf(path, rows):
    path.write_text('##fileformat=VCFv4.2\n##FORMAT=<ID=ES,Number=A,Description="effect, of ALT">\n' + joined(rows))
    return path


def neale(variants):
    table = frame(variants)
    ids = table["CHR"] + ":" + table["POS"] + ":" + table["A2"] + ":" + table["A1"]
    minor = np.where(np.arange(len(table)) % 3, table["A1"], table["A2"])
    shared = {"minor_AF": "0.3", "low_confidence_variant": "false", "n_complete_samples": "5000", "ytx": "1.5"}
    results = {"beta": table["BETA"], "se": table["SE"], "tstat": variants["z"].map(str), "pval": table["P"]}
    return pd.DataFrame({"variant": ids, "minor_allele": minor} | shared | results)


@pytest.mark.parametrize("style", SAVED_AS)
def test_the_layouts_survive_being_saved_again(study, turned, tmp_path, style):
    named = frame(turned).rename(columns={"BETA": "hdl_beta", "SE": "hdl_se", "P": "hdl_p"})
    for rows in (vcf_rows(turned), *([list(one), *one.to_numpy().tolist()] for one in (neale(turned), named))):
        (tmp_path / "s").write_bytes(SAVED_AS[style](rows))
        assert matched(tmp_path / "s", study.panel)[0] == right(study.variants)


@settings(max_examples=20)
@given(seed=st.integers(0, 999))
def test_each_vcf_row_may_have_its_own_keys_alleles_and_place_for_the_id(study, turned, tmp_path_factory, seed):
    rng, rows = np.random.default_rng(seed), vcf_rows(turned)
    for row, z in zip(rows[1:], turned["z"], strict=True):
        values = fields(z)
        for key in [[], ["LP"], ["SE"], ["AF"]][rng.integers(4)]:
            values[key] = "."
        if rng.random() < 0.3:
            order, other = rng.choice([1, -1]), fields(5.0)
            row[4] = ",".join([row[4], "TTTTG"][::order])
            values = {key: ",".join([value, other[key]][::order]) for key, value in values.items()}
        # Only the ID can find the variant.
        name, row[1], row[2] = row[2], "0", "."
        if (place := rng.integers(3)) == 0:
            row[2] = name
        elif place == 1:
            row[7] = f"AF=0.3;RSID={name}"
        else:
            values["ID"] = name
        keys = [key for key in rng.permutation(list(values)) if values[key] != "." or rng.random() < 0.5]
        row[8:] = [":".join([*keys, "NC"]), ":".join(values[key] for key in keys)]
    path = write_vcf(tmp_path_factory.getbasetemp() / "s.vcf", rows)
    assert matched(path, study.panel)[0] == right(study.variants)


def test_vcf_rows_without_a_result_or_that_fail_a_filter_are_counted_and_999_is_a_p_of_zero(study, tmp_path):
    rows = vcf_rows(study.variants)
    rows[1][9], rows[2][9], rows[3][6], rows[4][9] = ".", ".:.:.", "IFFY", "-2:0.02:999"
    for i, row in enumerate(rows[5:]):
        row[8:] = [
            f"{row[8]}:{'NS' if i % 2 else 'SS'}:SI",
            f"{row[9]}:{100 if i < 2 else 5000}:{0.1 if i == 2 else 1}",
        ]
    z, log = matched(write_vcf(tmp_path / "s", rows), study.panel, min_info=0.5)
    expected = study.variants.drop([0, 1, 2, 4, 5, 6])
    expected.loc[3, "z"] = -100
    assert z == right(expected)
    assert "(1 that fail a filter, 2 without a result, 1 under --min-info, 2 under --min-n-fraction)" in log
    assert 2 in matched(tmp_path / "s", study.panel, {"filter": ""})[0]


def test_a_vcf_of_several_traits_asks_for_one(study, tmp_path):
    path = write_vcf(tmp_path / "s", vcf_rows(study.variants, ["body mass", "ieu-a-2"]))
    with pytest.raises(InputError, match="several traits, 'body mass', 'ieu-a-2'") as error:
        matched(path, study.panel)
    assert matched(path, study.panel, hinted(error.value))[0] == right(study.variants)
    assert matched(path, study.panel, {"trait": "ieu-a-2"})[0] == right(study.variants.eval("z = z + 1"))
    with pytest.raises(InputError, match="no single trait 'hdl'"):
        matched(path, study.panel, {"trait": "hdl"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: [*row[:8], "GT:DP", "0/1:30"], "holds genotypes"),
        (lambda row: [*row[:8], "B:P", "0.1:0.5"], "this is no GWAS-VCF"),
        (lambda row: [*row[:9], row[9] + ":1"], "line 4: .* has more values than FORMAT has keys"),
        (lambda row: [*row[:4], "A,C", *row[5:]], "line 4: .* is not one value for each allele"),
        (lambda row: [*row[:9], "0.1:0.02:-3"], "line 4: '-3' in column LP means a p-value above 1"),
        (lambda row: [*row[:6], "LowQual", *row[7:]], "no row has passed its filters"),
    ],
)
def test_a_vcf_that_cannot_serve_is_refused_with_the_cause(study, tmp_path, change, message):
    header, *rows = vcf_rows(study.variants)
    with pytest.raises(InputError, match=message):
        matched(write_vcf(tmp_path / "s", [header, *map(change, rows)]), study.panel)


def test_a_vcf_that_went_through_r_or_a_spreadsheet_keeps_its_one_trait(study, turned, tmp_path):
    rows = [[*row[::-1], "checked" if i else "Remarks"] for i, row in enumerate(vcf_rows(turned))]
    (tmp_path / "s").write_bytes(with_row_numbers(rows, True, ","))
    assert matched(tmp_path / "s", study.panel)[0] == right(study.variants)


def test_a_plain_table_that_kept_a_vcfs_columns_is_no_vcf(study, turned):
    table = frame(turned).rename(columns={"CHR": "#CHROM", "SNP": "ID", "A1": "ALT", "A2": "REF"})
    assert matched(table.assign(FILTER="PASS", INFO="0.9", FORMAT="GT"), study.panel)[0] == right(study.variants)


def test_the_neale_labs_minor_allele_is_not_the_effect_allele(study, turned):
    z, log = matched(neale(turned), study.panel)
    assert (z, "Neale lab layout" in log) == (right(study.variants), True)
    with pytest.raises(InputError, match="not minor_allele"):
        matched(neale(turned), study.panel, {"effect_allele": "minor_allele"})
    first_round = neale(turned).drop(columns="minor_allele").assign(rsid=turned["id"])
    assert matched(first_round, study.panel)[0] == right(study.variants)


@pytest.mark.parametrize("spelling", ["{}:{}:{}:{}", "chr{}_{}_{}_{}_b38", "{}-{}-{}-{}", "{}:{}_{}/{}"])
def test_alleles_come_from_the_id_where_no_column_has_them(study, turned, spelling):
    ids = [spelling.format(*row) for row in turned[["chromosome", "position", "other", "effect"]].to_numpy()]
    table = frame(turned)[["BETA", "P"]]
    assert matched(table.assign(SNP=ids), study.panel)[0] == right(study.variants)
    assert matched(table.assign(where=ids), study.panel, {"alleles": "where"})[0] == right(study.variants)


@pytest.mark.parametrize("layout", ["regenie", "saige", "metal.z", "ldsc", "ssf", "generic", "glm.linear"])
@pytest.mark.parametrize("spelling", ["{1}_{0}", "{0}.{1}", "{0} ({1})"])
def test_columns_may_carry_the_name_of_one_trait_or_of_several(study, turned, layout, spelling):
    held = dict(pair.split("=") for pair in LAYOUTS[layout][2].split())
    results = [name for name in held if held[name] in ("beta", "odds", "se", "z", "chi2", "p", "minus_log", "log")]
    first, second = (whole_rows(turned.assign(z=factor * turned["z"]), layout) for factor in (1, 2))
    table = first.rename(columns={name: spelling.format(name, "HDL chol") for name in results})
    assert matched(table, study.panel)[0] == right(study.variants)

    others = {spelling.format(name, "Y2"): second[name] for name in results}
    with pytest.raises(InputError, match=r"several traits \('HDL chol', 'Y2'\)") as error:
        matched(table.assign(**others), study.panel)
    assert matched(table.assign(**others), study.panel, hinted(error.value))[0] == right(study.variants)
    doubled = right(study.variants.assign(z=2 * study.variants["z"]))
    for both in (table.assign(**others), first.assign(**others)):
        assert matched(both, study.panel, {"trait": "y2"})[0] == doubled
    assert matched(first.assign(**others), study.panel)[0] == right(study.variants)


def test_naming_one_column_of_a_trait_brings_its_others(study):
    table = frame(study.variants)
    other = table.assign(P_ldl=table["P"], BETA_ldl=table["BETA"], BETA="0.5", P="0.9")
    assert matched(other, study.panel, {"p": "P_ldl"})[0] == right(study.variants)


def test_a_lone_column_with_a_suffix_is_offered_and_not_taken(study):
    table = frame(study.variants).drop(columns="SE").rename(columns={"P": "P_hdl"})
    with pytest.raises(InputError, match="no column holds p-values") as error:
        matched(table.assign(P_HWE="0.5").iloc[:, ::-1], study.panel)
    assert matched(table, study.panel, hinted(error.value))[0] == right(study.variants)


def test_pan_ukb_has_a_trait_for_each_ancestry(study, turned):
    table = frame(turned, "finngen").rename(columns={"#chrom": "chr"})
    results = {"beta_{}": table["beta"], "se_{}": "7", "neglog10_pval_{}": table["mlogp"]}
    wide = {name.format(group): values for group in ("meta", "EUR") for name, values in results.items()}
    table = table[["chr", "pos", "ref", "alt"]].assign(**wide, neglog10_pval_heterogeneity="0.1")
    with pytest.raises(InputError, match=r"several traits \('meta', 'EUR'\)") as error:
        matched(table, study.panel)
    assert matched(table, study.panel, hinted(error.value))[0] == right(study.variants)


@pytest.mark.parametrize(
    ("layout", "names"), [("fastgwa", {"BETA": "OR"}), ("metal.z", {"log(P)": "mlogp", "Weight": "P_x"})]
)
def test_the_hint_for_a_column_on_another_scale_works(study, layout, names):
    table = frame(study.variants, layout).rename(columns=names)
    with pytest.raises(InputError) as error:
        matched(table, study.panel)
    assert matched(table, study.panel, hinted(error.value))[0] == right(study.variants)


@pytest.mark.parametrize("piece", ["rs1\t", "a-"])
@pytest.mark.slow
def test_a_line_of_58_mb_is_refused_in_seconds(study, tmp_path, piece):
    (tmp_path / "s").write_text(piece * (58_000_000 // len(piece)))
    start = time.process_time()
    with pytest.raises(InputError, match="line 1") as error:
        matched(tmp_path / "s", study.panel)
    assert time.process_time() - start < 20
    assert len(str(error.value)) < 500
