import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from deeptail.scans.genome.linkage import correlations
from deeptail_estimators.regression.fitting import fit_null
from deeptail_estimators.regression.scores import Scorer
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import bed
from deeptail_storage.genotypes.source import GenotypeSource, Variants
from tests.study_files import write_panel


class InMemory(GenotypeSource):
    """The least that a format of dosages has to write."""

    def __init__(self, dosages):
        self.dosages, self.people = dosages.astype(np.float32), dosages.shape[1]

    def blocks(self, variants, people, step):
        for start in range(0, len(people), step):
            block = self.dosages[np.ix_(variants.rows, people[start : start + step])]
            yield np.where(variants.flipped[:, None], 2 - block, block)


def assert_gives(source, variants, people, expected, step):
    blocks = list(source.blocks(variants, people, step))
    assert [block.shape[1] for block in blocks[:-1]] == [step] * (len(blocks) - 1)
    np.testing.assert_array_equal(np.hstack(blocks), expected)
    carriers = source.carriers(variants, people)
    np.testing.assert_array_equal(carriers.toarray(), expected)
    assert carriers.nnz == np.count_nonzero(expected)
    moments, called = source.moments(variants, people), (~np.isnan(expected)).sum(axis=1)
    means = np.nansum(expected, axis=1) / np.maximum(called, 1)
    assert moments.called == pytest.approx(called)
    assert moments.mean == pytest.approx(means)
    assert moments.scatter == pytest.approx(np.nansum((expected - means[:, None]) ** 2, axis=1), abs=1e-9)


@given(
    count=st.integers(1, 700),
    frequency=st.sampled_from([0.0005, 0.02, 0.4]),
    share=st.sampled_from([0.1, 0.9, 1]),
    request=st.sampled_from([1, 4096]),
    seed=st.integers(0, 99),
)
@example(count=640, frequency=0.0005, share=1, request=1, seed=0)
@example(count=699, frequency=0.0005, share=0.9, request=4096, seed=1)
def test_a_bed_file_gives_what_bed_reader_wrote(tmp_path_factory, count, frequency, share, request, seed):
    folder, rng = tmp_path_factory.getbasetemp(), np.random.default_rng(seed)
    flipped, haploid, is_male = rng.random(12) < 0.5, rng.random(12) < 0.3, rng.random(count) < 0.5
    minor = rng.binomial(2, frequency, (12, count)).astype(float)
    minor[rng.random(minor.shape) < frequency / 2] = 2
    minor[rng.random(minor.shape) < frequency / 2] = np.nan
    paths = [f"{folder}/part{part}.bed" for part in range(3)]
    for path, part in zip(paths, np.split(np.where(flipped[:, None], 2 - minor, minor), 3), strict=True):
        write_panel(path.removesuffix(".bed"), part.T)
    minor[(minor == 1) & haploid[:, None] & is_male] = np.nan
    rows = np.arange(12) if seed % 2 else rng.choice(12, rng.integers(1, 12))
    people = np.union1d(np.flatnonzero(rng.random(count) < share), rng.integers(count))
    people = people[rng.integers(len(people)) * (seed % 3 == 2) :]
    with bed.Genotypes(paths, [4] * 3, is_male) as source, pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "_REQUEST_BYTES": request,
            "_REQUEST_ROWS": 3,
            "_WORD_BYTES": 900,
            "_BLOCK_BYTES": 99,
        }.items():
            patch.setattr(bed, name, value)
        variants = Variants(np.arange(12), haploid, flipped)[rows]
        assert_gives(source, variants, people, minor[np.ix_(rows, people)], rng.integers(1, 200))


@pytest.mark.parametrize("rare", [False, True])
def test_fractional_dosages_need_only_blocks_to_be_scored_and_correlated(rare):
    rng = np.random.default_rng(0)
    minor = rng.integers(0, 129, (8, 3000)) / 64 * (rng.random((8, 3000)) < (0.005 if rare else 1))
    minor[rng.random(minor.shape) < 0.002] = np.nan
    variants, chosen = Variants(np.arange(8), np.zeros(8, bool), np.arange(8) % 2 == 0), rng.random(3000) < 0.8
    source, people = InMemory(np.where(variants.flipped[:, None], 2 - minor, minor)), np.flatnonzero(chosen)
    assert_gives(source, variants, people, minor[:, people], 700)

    def filled(dosages):
        return np.where(np.isnan(dosages), np.nanmean(dosages, axis=1, keepdims=True), dosages)

    found = correlations(source, variants, source.moments(variants, np.arange(3000)))
    np.testing.assert_allclose(found, np.corrcoef(filled(minor)), atol=1e-5)
    y, ones = rng.standard_normal(len(people)), np.ones(len(people))
    scorer = Scorer(chosen, fit_null(y, ones[:, None] / np.sqrt(len(people)), np.zeros(len(y), int), binary=False))
    means = source.moments(variants, people).mean
    if rare:
        sums = scorer.of_carriers(carriers := source.carriers(variants, people), means)
        covariance = scorer.covariance(carriers, means, sums)
    else:
        sums, covariance = scorer.of_blocks(source.blocks(variants, people, 700), means)
    scores = filled(minor[:, people]) @ (y - y.mean()) / y.std(ddof=1)
    np.testing.assert_allclose(sums.products[:, 0], scores, atol=1e-9)
    np.testing.assert_allclose(covariance, len(people) * np.cov(filled(minor[:, people]), bias=True), atol=1e-9)


def test_counting_and_listing_400000_people_takes_little_memory_and_notices_a_cut(tmp_path):
    count, size, path = 400_000, 300, tmp_path / "g.bed"
    with path.open("wb") as file:
        file.write(b"\x6c\x1b\x01")
        file.truncate(3 + size * count // 4)
        for row in range(size):
            file.seek(3 + row * count // 4 + 7 * row)
            file.write(b"\x02")
    variants, people = Variants(np.arange(size), np.zeros(size, bool), np.ones(size, bool)), np.arange(count)
    with bed.Genotypes([str(path)], [size], np.zeros(count, bool)) as source:
        tracemalloc.start()
        moments, carriers = source.moments(variants, people), source.carriers(variants, people)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < path.stat().st_size / 3
        assert moments.counts.tolist() == [[count - 1, 1, 0]] * size
        assert carriers.indices.tolist() == list(range(0, 28 * size, 28))
        with path.open("r+b") as file:
            file.truncate(1000)
        with pytest.raises(InputError, match="cut short during the run"):
            source.carriers(variants, people)
