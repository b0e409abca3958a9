import numpy as np
import pytest
from bed_reader import to_bed
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.bed import MISSING, unpack
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.genotypes.source import Variants
from deeptail_storage.tables.text import Limits
from tests.study_files import write_panel


@given(people=st.integers(1, 70), seed=st.integers(0, 99))
def test_calls_and_counts_agree_with_what_bed_reader_wrote(tmp_path_factory, people, seed):
    folder, rng = tmp_path_factory.mktemp("bed"), np.random.default_rng(seed)
    dosages, sex = rng.choice([0, 1, 2, np.nan], (people, 12)), rng.integers(0, 3, people)
    for part, chromosome in enumerate(["2", "10", "X"]):
        write_panel(
            folder / f"chr{chromosome}", dosages[:, 4 * part : 4 * part + 4], chromosome=[chromosome] * 4, sex=sex
        )
    expected = np.nan_to_num(dosages, nan=MISSING).T
    expected[8:][(expected[8:] == 1) & (sex == 1)] = MISSING
    rows, chosen = rng.choice(12, rng.integers(1, 8)), rng.random(people) < 0.7
    chosen[rng.integers(people)] = True
    with read_panel(folder / "chr{chr}", "bfile", Limits()).genotypes() as genotypes:
        start = rng.integers(genotypes.width)
        calls = unpack(genotypes.read(rows, rows >= 8, start))[:, : people - 4 * start]
        counts = genotypes.moments(Variants(rows, rows >= 8, rows < 0), np.flatnonzero(chosen)).counts
    np.testing.assert_array_equal(calls, expected[rows, 4 * start :])
    np.testing.assert_array_equal(counts, (expected[rows][:, chosen, None] == np.arange(3)).sum(axis=1))


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        ("bed", lambda data: data[:-1], "cut short or from another set"),
        ("bed", lambda data: b"\x6c\x1b\x00" + data[3:], "--make-bed"),
        ("bim", lambda data: data[: data.rindex(b"1\trs")], "cut short or from another set"),
        ("bim", lambda data: data.replace(b"2000", b"2o00"), r"p\.bim, line 2: '2o00'"),
        ("fam", lambda data: b"", r"p\.fam, line 1: the file is empty"),
    ],
)
def test_a_damaged_fileset_is_refused(tmp_path, suffix, change, message):
    write_panel(tmp_path / "p", np.ones((5, 3)))
    path = tmp_path / f"p.{suffix}"
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read_panel(tmp_path / "p.bed", "bfile", Limits())


def test_chromosomes_with_other_people_are_refused(tmp_path):
    write_panel(tmp_path / "c1", np.ones((2, 3)))
    write_panel(tmp_path / "c2", np.ones((2, 3)), iid=["p1", "p0"])
    with pytest.raises(InputError, match=r"c2\.fam: its people differ"):
        read_panel(tmp_path / "c{chr}", "bfile", Limits())


def test_a_pgen_file_gets_its_remedy(tmp_path):
    (tmp_path / "p.pgen").touch()
    with pytest.raises(InputError, match="give it to --pfile"):
        read_panel(tmp_path / "p", "bfile", Limits())


@given(people=st.integers(8, 400), change=st.sampled_from([-3, -2, -1, 1, 2, 3]), rare=st.booleans())
def test_a_fam_that_is_a_few_lines_off_is_refused_and_the_right_one_is_not(tmp_path_factory, people, change, rare):
    prefix, rng = tmp_path_factory.mktemp("fam") / "p", np.random.default_rng(people)
    write_panel(prefix, rng.binomial(2, rng.uniform(0, 0.01 if rare else 1, 40), (people, 40)))
    assert len(read_panel(prefix, "bfile", Limits()).people.ids) == people
    prefix.with_suffix(".fam").write_text("".join(f"f{i} p{i} 0 0 0 -9\n" for i in range(people + change)))
    with pytest.raises(InputError, match=f"holds calls for {people},|cut short or from another set"):
        read_panel(prefix, "bfile", Limits())


@pytest.mark.parametrize("filler", [0b01010100, 0b11111100])
def test_padding_with_another_code_is_no_person(tmp_path, filler):
    write_panel(tmp_path / "p", np.random.default_rng(0).integers(0, 3, (5, 40)))
    data = np.fromfile(tmp_path / "p.bed", np.uint8)
    data[4::2] |= filler
    data.tofile(tmp_path / "p.bed")
    assert len(read_panel(tmp_path / "p", "bfile", Limits())) == 40


def test_a_last_person_without_rare_second_alleles_is_no_padding(tmp_path):
    dosages = 2 - np.random.default_rng(0).binomial(2, 0.01, (102, 100))
    dosages[-1] = 2
    write_panel(tmp_path / "p", dosages)
    assert len(read_panel(tmp_path / "p", "bfile", Limits()).people.ids) == 102


def test_a_joint_id_on_the_parts_of_a_split_record_names_each_by_its_alleles(tmp_path):
    joint = "chr1_100_A_G;chr1_100_A_T"
    alleles = {"allele_1": ["G", "T"], "allele_2": ["A", "A"], "bp_position": [100, 100], "chromosome": ["1", "1"]}
    to_bed(tmp_path / "split.bed", np.eye(4, 2), {"sid": [joint, joint], **alleles})
    names = read_panel(tmp_path / "split", "bfile", Limits()).names
    assert [pair.tolist() for pair in names.pairs(["chr1_100_A_T", "chr1_100_A_G", joint])] == [
        [0, 1, 2, 2],
        [1, 0, 0, 1],
    ]
