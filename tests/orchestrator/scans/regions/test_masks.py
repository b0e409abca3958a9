import random
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail.scans.regions.masks import NO_WEIGHT
from deeptail.scans.regions.rows import Subsets
from deeptail_storage.errors import InputError
from tests.study_files import content, read, write_panel

IDS = [f"1:{1000 * (j + 1)}:G:A" for j in range(12)]
# Variants 4 and 5 are in both genes, with other labels. Variant 11 has none.
ANNOTATIONS = [
    *zip(range(6), "AAAAAA", "NNNCCC", ["lof", "missense", "synonymous", "lof", "lof", "missense"], strict=True),
    *zip(range(4, 11), "BBBBBBB", "-------", ["synonymous", "lof", *["missense"] * 4, "lof"], strict=True),
]
GENES = {"A": range(6), "B": range(4, 12)}
MASKS = {("A", "M1"): [0, 3, 4], ("A", "M2"): [0, 1, 3, 4, 5], ("B", "M1"): [5, 10], ("B", "M2"): [5, 6, 7, 8, 9, 10]}


@pytest.fixture
def study(tmp_path):
    rng = np.random.default_rng(0)
    dosages = rng.binomial(2, 0.05, (300, 12))
    write_panel(tmp_path / "panel", dosages, sid=IDS)
    trait = rng.standard_normal(300)

    def file(name, lines):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        return str(tmp_path / name)

    def scan(**options):
        return dt.scans.Regions(
            **{"bfile": tmp_path / "panel", "pheno": trait, "trait": "y", "null": "normal"} | options
        )

    regenie = {
        "anno_file": file("anno", (f"{IDS[j]} {gene} {label}" for j, gene, _, label in ANNOTATIONS)),
        "set_list": file("list", (f"{gene} 1 1 {','.join(IDS[j] for j in own)}" for gene, own in GENES.items())),
        "mask_def": file("masks", ["M1 lof", "M2 lof,missense"]),
    }
    return SimpleNamespace(file=file, scan=scan, regenie=regenie, dosages=dosages, trait=trait, folder=tmp_path)


def group_lines(ids=IDS, weighted=False):
    for gene in GENES:
        own = [(j, label) for j, owner, _, label in ANNOTATIONS if owner == gene]
        yield f"{gene} var {' '.join(ids[j] for j, _ in own)}"
        yield f"{gene} anno {' '.join(label for _, label in own)}"
        if weighted:
            yield f"{gene} weight {' '.join(str(j + ord(gene) - 64) for j, _ in own)}"


def held(scan, of="variant_row"):
    """The variants of each tested row, or their weights."""
    study, found = read(scan), {}
    arrays = study.arrays
    for row in np.flatnonzero(arrays["skip"] == ""):
        span = slice(arrays["member_start"][row], arrays["member_stop"][row])
        values = arrays[of][span] if of == "member_weight" else arrays[of][arrays["member_index"][span]]
        mask = arrays["column_mask"][row] if "column_mask" in arrays else ""
        subsets = Subsets(study.rows, study.data, study.settings, row)
        found[arrays["column_unit"][row], mask] = values[subsets.held[subsets.of_row(row)[0]]].tolist()
    return found


def warnings(scan):
    return "\n".join(read(scan).provenance.warnings)


def test_a_mask_holds_the_variants_that_have_its_labels_in_that_gene(study):
    assert held(study.scan(**study.regenie)) == MASKS
    assert warnings(study.scan(**study.regenie)) == ""


def test_the_set_list_decides_and_its_unannotated_variants_are_null(study):
    files = {
        "set_list": study.file("l", [f"B 1 1 {IDS[5]},{IDS[0]},{IDS[11]}"]),
        "mask_def": study.file("m", ["M NULL,lof"]),
    }
    assert held(study.scan(**study.regenie | files)) == {("B", "M"): [0, 5, 11]}


@pytest.mark.parametrize("weight", ["", " 0.5"])
def test_domains_add_masks_and_a_column_of_weights_is_no_label(study, weight):
    lines = [f"{IDS[j]} {gene} {domain} {label}{weight}" for j, gene, domain, label in ANNOTATIONS]
    domains = {("A", "M1.N"): [0], ("A", "M1.C"): [3, 4], ("A", "M2.N"): [0, 1], ("A", "M2.C"): [3, 4, 5]}
    assert held(study.scan(**study.regenie | {"anno_file": study.file("a", lines)})) == MASKS | domains
    lines = [f"{IDS[j]} {gene} {label} 2{weight[2:]}" for j, gene, _, label in ANNOTATIONS]
    assert held(study.scan(**study.regenie | {"anno_file": study.file("a", lines)})) == MASKS


@pytest.mark.parametrize("masks", ["lof,lof+missense", "lof,lof;missense,missense:lof", ["lof", "lof + missense"]])
def test_saiges_spellings_give_the_same_masks(study, masks):
    names = {"M1": "lof", "M2": "lof+missense"}
    expected = {(gene, names[mask]): variants for (gene, mask), variants in MASKS.items()}
    assert held(study.scan(sets=study.file("g", group_lines()), masks=masks)) == expected


@pytest.mark.parametrize("spelling", ["chr1:{}:G:A", "1:{}_G/A", "chr1_{}_A_G"])
def test_variants_are_found_by_position_and_alleles(study, spelling):
    ids = [spelling.format(1000 * (j + 1)) for j in range(12)]
    assert held(study.scan(sets=study.file("g", group_lines(ids)), mask_def=study.regenie["mask_def"])) == MASKS


@pytest.mark.parametrize("alt_first", [True, False])
def test_an_insertion_is_not_taken_for_the_deletion_at_its_place(study, alt_first):
    alleles = [["A"] * 10 + ["GT", "G"], ["G"] * 10 + ["G", "GT"]][:: 1 if alt_first else -1]
    positions = [*range(1, 12), 11]
    write_panel(study.folder / "panel", study.dosages, bp_position=positions, allele_1=alleles[0], allele_2=alleles[1])
    groups = study.file("g", ["A var 1:1:G:A 1:2:G:A 1:3:G:C 1:11:G:GT", "A anno lof lof lof lof"])
    assert held(study.scan(sets=groups, masks="lof")) == {("A", "lof"): [0, 1, 10]}


def test_an_id_may_hold_a_semicolon(study):
    write_panel(study.folder / "panel", study.dosages, sid=["rs1;rs2", *IDS[1:]])
    files = {"anno_file": study.file("a", ["rs1;rs2\tA\tlof", f"{IDS[1]}\tA\tlof"])}
    files["set_list"] = study.file("l", [f"A\t1\t1\trs1;rs2,{IDS[1]}"])
    assert held(study.scan(**files, masks="lof")) == {("A", "lof"): [0, 1]}


def test_saiges_weights_count_with_masks_unless_others_are_asked_for(study):
    groups = study.file("g", group_lines(weighted=True))
    expected = {("A", "lof"): [1, 4, 5], ("B", "lof"): [7, 12]}
    assert held(study.scan(sets=groups, masks="lof"), "member_weight") == expected
    assert held(study.scan(sets=groups, weight_file=groups), "member_weight")["A", ""] == [1, 2, 3, 4, 5, 6]
    assert "member_weight" not in read(study.scan(sets=groups, masks="lof", weights="beta")).arrays
    assert "member_weight" not in read(study.scan(sets=groups)).arrays
    assert "are used only with --masks" in warnings(study.scan(sets=groups))


def test_weights_multiply_the_minor_alleles_in_genes_that_overlap(study):
    genes = pd.DataFrame({"gene": ["A", "B"], "chromosome": "1", "start": [1000, 5000], "stop": [6000, 12000]})
    weights = {gene: {j: (j % 5) * (1 + (gene == "B")) for j in own} for gene, own in GENES.items()}
    lines = ["weight,gene,SNP", *(f"{w},{gene},{IDS[j]}" for gene, own in weights.items() for j, w in own.items())]
    found = read(study.scan(genes=genes, weight_file=study.file("w.csv", lines)))
    scores = (study.trait - study.trait.mean()) / study.trait.std(ddof=1) @ study.dosages
    for own, row in zip(weights.values(), found.load(np.arange(2)), strict=True):
        assert row.hypothesis.statistic == pytest.approx(sum((w * scores[j]) ** 2 for j, w in own.items()))
    assert found.arrays["column_size"].tolist() == [4, 6]


def test_the_header_variant_weight_does_not_pass_for_a_line_of_saige(study):
    lines = [f"{v} {j + 1}" for j, v in enumerate(IDS)]
    bare, headed = (
        study.scan(**study.regenie, weight_file=study.file(f"w{len(top)}", top + lines))
        for top in ([], ["variant weight"])
    )
    assert content(read(headed)) == content(read(bare))


@pytest.mark.parametrize("line", [f"{IDS[1]} NA", "rs1 2"])
def test_only_the_rows_that_lack_a_weight_are_skipped(study, line):
    scan = study.scan(**study.regenie, weight_file=study.file("w", [line, *(f"{v} 2" for v in IDS if v != IDS[1])]))
    assert read(scan).arrays["skip"].tolist() == ["", NO_WEIGHT, "", ""]
    assert f"has no weight for 1 variant ('{IDS[1]}')" in warnings(scan)


def test_the_order_of_lines_changes_nothing_and_each_change_of_content_is_seen(study):
    files = study.regenie | {"weight_file": study.file("w", (f"{v} {j + 1}" for j, v in enumerate(IDS)))}
    before = read(study.scan(**files))
    changes = {
        "anno_file": ("synonymous", "lof"),
        "set_list": (f",{IDS[3]}", ""),
        "mask_def": ("missense", "synonymous"),
    }
    for keyword, (old, new) in (changes | {"weight_file": (" 7", " 7.5")}).items():
        lines = (study.folder / files[keyword]).read_text().splitlines()
        random.Random(0).shuffle(lines)
        assert content(read(study.scan(**files | {keyword: study.file("other", lines * 2)}))) == content(before)
        after = read(study.scan(**files | {keyword: study.file("other", (line.replace(old, new) for line in lines))}))
        source = keyword.replace("mask_def", "masks")
        assert len({one.provenance.sources[source].fingerprint for one in (before, after)}) == 2


@pytest.mark.parametrize(
    ("keyword", "lines", "message"),
    [
        ("mask_def", ["M1 lof", "M2"], "line 2: the mask 'M2' names no annotation"),
        ("mask_def", ["M1 lof,misense"], "line 1: the mask 'M1' names 'misense', .* write 'missense'"),
        ("mask_def", ["M1 LoF", "M2 lof"], "line 1: .* write 'lof'"),
        ("mask_def", ["M1 lof", "M1 missense"], "line 2: the mask 'M1' is there twice"),
        ("anno_file", [f"{IDS[0]} A lof", f"{IDS[0]} A missense"], "line 2: .* and 'lof' on line 1; keep one"),
        ("anno_file", [f"{IDS[0]} A N lof", f"{IDS[0]} A C lof"], "line 2: .* has the domain 'C' in 'A'"),
        ("anno_file", ["rs1 A lof", "rs2 A lof", "rs3 A lof"], "none of its .* are in .*panel.bim: it has 'rs"),
        ("anno_file", [f"{IDS[0]} a lof", f"{IDS[7]} b lof"], "they differ in letter case"),
        ("anno_file", [f"{IDS[0]} B lof"], "gives no gene a variant that"),
        ("anno_file", [f"{IDS[0]} lof", f"{IDS[1]} lof"], "it has 2 columns"),
        ("set_list", ["A 1 1 2:1000:G:A,1:1001:G:A"], "none of its 2 variants .* check the genome build"),
        ("set_list", [f"A 1 1 {IDS[0]}", f"A 1 1 {IDS[1]}"], "line 2: 'A' has a second line"),
        ("weight_file", [f"{IDS[0]} 1", f"{IDS[1]} -0.5"], "line 2: '-0.5' .* is a negative weight"),
        ("weight_file", [f"{IDS[0]} 1", f"{IDS[1]} inf"], "line 2: 'inf' .* cannot be a weight"),
        ("weight_file", [f"{IDS[0]} 1", f"{IDS[1]} high"], "line 2: 'high' .* is not a number"),
        ("weight_file", [f"{IDS[0]} 1", f"{IDS[0]} 2"], "line 2: .* has the weight 2, and 1 on line 1"),
        ("weight_file", [f"{IDS[0]} 1 2", f"{IDS[1]} 3 4"], "it has the genes '1', '3' and the scan 'A', 'B'"),
        ("weight_file", ["variant cadd revel", f"{IDS[0]} 1 2"], "2 columns could hold the weights"),
        ("weight_file", [f"{v} 0" for v in IDS], "no variant that is tested has a weight above 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(study, keyword, lines, message):
    path = study.file("bad", lines)
    with pytest.raises(InputError, match=f"^{re.escape(path)}.*{message}"):
        read(study.scan(**study.regenie | {keyword: path}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A - lof", "A - LoF", "variants labelled 'LoF' are in no mask, though 'lof' is"),
        ("A - lof", "A - lof&splice", "variants labelled 'lof&splice' are in no mask"),
        ("A - lof", "ENSG1 - lof", "only under a gene that it lacks, such as 'ENSG1' for 'A'"),
    ],
)
def test_a_variant_that_another_spelling_takes_out_of_its_mask_is_warned_of(study, old, new, message):
    text = "\n".join(f"{IDS[j]} {gene} - {label}" for j, gene, _, label in ANNOTATIONS).replace(old, new, 1)
    assert message in warnings(study.scan(**study.regenie | {"anno_file": study.file("a", [text])}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anno_file": "a", "set_list": "l"}, "masks need `anno_file`, `set_list`, and `mask_def` or `masks`"),
        ({"set_list": "l", "mask_def": "m"}, "masks need `anno_file`"),
        ({"anno_file": "a", "sets": "s", "mask_def": "m"}, "`anno_file` does not go with `sets`"),
        ({"sets": "s", "masks": "lof", "mask_def": "m"}, "both define the masks"),
        ({"genes": "g", "masks": "lof"}, "^masks: masks pick variants by their labels"),
        ({"sets": "s", "weight_file": "w", "weights": "beta"}, "takes the place of weights=.beta."),
        ({"sets": {"A": IDS}, "masks": "lof"}, "no var and anno lines"),
        ({"sets": "s", "masks": ","}, "there is no mask"),
    ],
)
def test_options_that_do_not_go_together_are_refused(study, options, message):
    with pytest.raises(InputError, match=message):
        read(study.scan(**options))


@pytest.mark.parametrize("seed", range(5))
def test_both_programs_files_give_the_masks_of_a_plain_reading(study, seed):
    rng = random.Random(seed)
    labels = {(gene, j): rng.choice("xyz") for gene in "ABCD" for j in rng.sample(range(14), 7)}
    ids, masks = [*IDS, "1:5:G:A", "rs9"], {"one": ["x"], "two": ["y", "z"]}
    own = {gene: [j for owner, j in labels if owner == gene] for gene in "ABCD"}
    expected = {
        (gene, name): found
        for gene in own
        for name, wanted in masks.items()
        if (found := sorted(j for j in own[gene] if j < 12 and labels[gene, j] in wanted))
    }
    mark = rng.choice([" ", "\t"])
    regenie = {
        "anno_file": study.file("a", (mark.join([ids[j], gene, label]) for (gene, j), label in labels.items())),
        "set_list": study.file("l", (mark.join([g, "1", "1", ",".join(ids[j] for j in own[g])]) for g in own)),
    }
    groups = [mark.join([gene, "var", *(ids[j] for j in own[gene])]) for gene in own]
    groups += [mark.join([gene, "anno", *(labels[gene, j] for j in own[gene])]) for gene in own]
    assert held(study.scan(**regenie, masks=masks)) == expected
    assert held(study.scan(sets=study.file("g", groups), masks=masks)) == expected
