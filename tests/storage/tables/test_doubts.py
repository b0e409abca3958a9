"""Files that can be read, but whose own content shows that the reading may not be the one that was meant."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deeptail_storage.annotations.sets import read_sets
from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.expression.ranks import read_ranks
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.sumstats.reader import read_sumstats
from tests.storage.samples.test_values import AGES, CENTRED, SKEWED, covariate
from tests.storage.sumstats.test_sumstats_layouts import hinted
from tests.storage.tables.test_sheets import workbook
from tests.storage.test_formats import LIMITS, quiet

Z = np.random.default_rng(0).standard_normal(400)
P = 2 * stats.norm.sf(abs(Z))
EFFECTS = {"BETA": 0.02 * Z, "SE": 0.02}


def results(columns, named=None):
    """The log10 p that is read from such columns, and the warnings."""
    table, log = pd.DataFrame({"SNP": [f"rs{i}" for i in range(len(Z))], **columns}), []
    found = read_sumstats(table, LIMITS, log.append, dialect=None, columns=named or {}, signed=False)
    return found.log10_p, "".join(line for line in log if line.startswith("warning"))


@pytest.mark.parametrize(
    "columns",
    [
        {"Z": Z**2},
        {"Z": np.exp(0.02 * Z), "SE": 0.02},
        {**EFFECTS, "P": stats.norm.sf(Z)},
        {**EFFECTS, "P": stats.false_discovery_control(P)},
        {**EFFECTS, "LOG10P": -np.log(P)},
        {"Z": Z, "LOG10P": P},
    ],
)
def test_sizes_of_another_kind_get_a_warning_whose_hint_reads_them(columns):
    named = hinted(results(columns)[1])
    assert named
    log10_p, warnings = results(columns, named)
    np.testing.assert_allclose(log10_p, np.log10(P), atol=1e-9)
    assert not warnings


@pytest.mark.parametrize(
    "columns",
    [
        {"Z": abs(Z)},
        {"Z": abs(Z * np.where(np.arange(len(Z)) % 2, 8, 1))},
        {**EFFECTS, "P": 2 * stats.norm.sf(abs(Z) / np.sqrt(1.8))},
        {**EFFECTS, "P": 2 * stats.norm.sf(abs(0.9 * Z + 0.43 * Z[::-1]))},
        {"BETA": np.round(0.02 * Z, 2), "SE": 0.02, "P": np.round(P, 3) + 1e-4 * (P < 0.5)},
        {"BETA": Z, "SE": "see text", "P": P},
    ],
)
def test_unsigned_z_genomic_control_another_test_and_rounding_get_none(columns):
    assert not results(columns)[1]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_hint_for_logarithms_under_p_reads_them(sign):
    columns = {"P": sign * np.log10(P)}
    with pytest.raises(InputError, match="not between 0 and 1") as refusal:
        results(columns)
    np.testing.assert_allclose(results(columns, hinted(refusal.value))[0], np.log10(P))


@pytest.mark.parametrize(
    ("role", "labels"), [("test", ["ADD.", "ＡＤＤ", "add", "AGE"]), ("filter", ["ＰＡＳＳ", "pass.", ".", "q10"])]
)
def test_a_term_or_a_filter_counts_in_any_spelling(role, labels):
    kept = results({"P": P, "label": labels * 100}, {role: "label"})[0]
    np.testing.assert_allclose(kept, np.log10(P[np.arange(len(P)) % 4 < 3]))


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([0, 1, 2] * 20, [-3]),
        ([0, 1] * 20, [-3, -1]),
        ([0, 1] * 20, [-1, -1]),
        ([1, 2] * 20, [-1, -1]),
        (AGES, [-1]),
        (CENTRED, [-1000] * 3),
        (SKEWED, [1e30]),
        (AGES, [-(2**31)]),
    ],
)
def test_small_codes_among_categories_and_values_far_from_all_others_get_a_warning(values, codes):
    assert f"has {len(codes)} value" in covariate([*values, *codes])[1]


@pytest.mark.parametrize("values", [[-1, 1], [-3, -1, 1, 3], [-2, -1, 0, 1, 2, 3], [-1, 0, 0, 0, 1], SKEWED**2])
def test_contrasts_scores_and_a_very_skewed_trait_get_none(values):
    assert "warning" not in covariate(list(values) * 9)[1]


@pytest.mark.parametrize("listing", ["a,x\nb,y\nc,y\n", "3 2 1\n# x y\n0 1 1\n"])
def test_counts_without_the_names_of_genes_are_refused(tmp_path, listing):
    (tmp_path / "groups").write_text(listing)

    def labels(text):
        (tmp_path / "counts").write_text(text)
        samples = read_expression(tmp_path / "counts", LIMITS, quiet).samples
        return list(read_groups(tmp_path / "groups", samples, LIMITS, quiet, column=None).trait.values)

    with pytest.raises(InputError, match="the first column, 'a', seems a sample"):
        labels("a,b,c\n10,20,30\n41,50,60\n")
    assert labels("NCBI,a,b,c\n7157,10,20,30\n4609,41,50,60\n") == ["x", "y", "y"]


@pytest.mark.parametrize(
    ("rows", "read"),
    [
        ([["SNP", "P"], ["rs1", 0.5]], lambda *given: read_sumstats(*given, dialect=None, columns={})),
        ([["gene", "t"], ["g", 2]], lambda *given: read_ranks(*given, score=None, gene_column=None)),
        ([["gene", "a", "b"], ["g", 2, 3]], read_expression),
        ([["A", "na", "g", "h"]], read_sets),
    ],
)
@pytest.mark.parametrize("continued", [True, False])
def test_another_sheet_gets_a_warning_if_it_may_continue_the_table(tmp_path, rows, read, continued):
    def add_sheet(book):
        sheet = book.create_sheet("more")
        for row in rows:
            sheet.append(row if continued else row[:1])

    log = []
    read(workbook(tmp_path / "t", rows, add_sheet), LIMITS, log.append)
    assert any("not 'more' of the same width" in line for line in log) == continued


def test_the_layout_of_a_very_long_line_of_sets_takes_less_time_than_reading_it(tmp_path):
    (tmp_path / "sets").write_text("A\tna\t" + "\t".join(f"rs{i}" for i in range(300_000)))
    seconds = []
    for layout in ("gmt", None):
        start = time.process_time()
        assert len(read_sets(tmp_path / "sets", LIMITS, quiet, file_format=layout).sets[0].members) == 300_000
        seconds.append(time.process_time() - start)
    assert seconds[1] < 2 * seconds[0] + 0.1


def test_a_quoted_name_keeps_its_tab_and_entrez_ids_are_no_positions(tmp_path):
    (tmp_path / "a").write_text('"a\tb"\tna\t1\t2\n')
    (tmp_path / "b").write_text("A 7157 4609 1956\nB 1956 10\n")
    sets = [
        (one.name, *one.members)
        for name in "ab"
        for one in read_sets(tmp_path / name, LIMITS, quiet, known=lambda ids: np.char.isdigit(np.array(ids, str))).sets
    ]
    assert sets == [("a\tb", "1", "2"), ("A", "1956", "4609", "7157"), ("B", "10", "1956")]


def test_descriptions_that_are_all_members_get_a_warning_whose_hint_restores_them(tmp_path):
    (tmp_path / "a.gmt").write_text("TP53_UP\tTP53\tMYC\nMYC_UP\tMYC\tAKT1\n")

    def members(layout):
        log = []
        sets = read_sets(
            tmp_path / "a.gmt", LIMITS, log.append, file_format=layout, known=lambda n: np.ones(len(n), bool)
        )
        assert re.match("warning: .*--sets-format", log[1])
        return [one.members for one in sets.sets]

    assert members(None) == [("AKT1", "MYC"), ("MYC", "TP53")]
    assert members("gmt") == [("AKT1",), ("MYC",)]
