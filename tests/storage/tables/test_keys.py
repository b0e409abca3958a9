import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.genotypes import genome
from deeptail_storage.tables.keys import KeyIndex, text_keys

names = st.lists(
    st.tuples(st.sampled_from(["", "rs12345", "1:123456789:A:G"]), st.text("ab.", max_size=2)).map("".join)
)


@given(names, names)
def test_the_join_finds_what_comparing_every_pair_finds(ours, theirs):
    # The slices do not start at the start of their buffers.
    keys = [text_keys(pa.array(["skipped", *texts])[1:]) for texts in (ours, theirs)]
    expected = [(i, j) for i, a in enumerate(ours) for j, b in enumerate(theirs) if a == b and a not in ("", ".")]
    assert list(zip(*KeyIndex(keys[1]).pairs(keys[0]), strict=True)) == expected


def test_a_million_similar_ids_have_distinct_keys():
    ids = [f"rs{n}" for n in range(99_500_000, 100_000_000)] + [f"1:{n}:A:G" for n in range(500_000)]
    assert len(np.unique(text_keys(pa.array(ids)))) == len(ids)


def test_keys_that_differ_only_in_their_low_bits_are_told_apart():
    keys = np.array([1 << 60, (1 << 60) + 1], np.uint64)
    assert [found.tolist() for found in KeyIndex(keys).pairs(keys[::-1])] == [[0, 1], [1, 0]]


def test_a_name_that_thousands_of_rows_share_is_not_joined():
    keys = text_keys(pa.array(["unknown"] * 5000 + ["rs1"]))
    assert [found.tolist() for found in KeyIndex(keys).pairs(keys)] == [[5000], [5000]]


def test_spellings_of_a_chromosome_agree():
    spellings = [
        ["1", "chr1", "01", "1.0", "NC_000001.11"],
        ["X", "23", "chrX", "XY", "25", "PAR1"],
        ["MT", "chrM", "26"],
        ["2L"],
    ]
    places = [set(genome.places(genome.chromosome_codes(pa.array(same)), np.full(len(same), 5))) for same in spellings]
    assert [len(found) for found in places] == [1, 1, 1, 1]
    assert len(set().union(*places) - {0}) == 4
