"""Files of kinship give the same matrix in every format, and bad ones a clear error."""

import numpy as np
import pytest

from deeptail_storage.errors import InputError
from deeptail_storage.samples.kinship import read_kinship
from deeptail_storage.samples.people import Samples
from deeptail_storage.tables.text import Limits

SAMPLES = Samples("cohort.fam", np.array(list("abcde"), object), np.array(list("FFGGH"), object))
MATRIX = np.eye(5)
MATRIX[[0, 1, 2, 4], [1, 0, 4, 2]] = 0.5, 0.5, 1, 1  # siblings, and twins
ORDER = [3, 0, 4, 2, 1]


def read(path):
    matrix = read_kinship(path, SAMPLES, Limits(), print).among(np.ones(5, bool))
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@pytest.fixture
def folder(tmp_path):
    np.savetxt(tmp_path / "k.cXX.txt", MATRIX, delimiter="\t")
    turned = MATRIX[np.ix_(ORDER, ORDER)]
    (tmp_path / "k.grm.id").write_text("".join(f"{SAMPLES.families[i]}\t{SAMPLES.ids[i]}\n" for i in ORDER))
    turned[np.tril_indices(5)].astype("<f4").tofile(tmp_path / "k.grm.bin")
    (tmp_path / "k.grm.sp").write_text("".join(f"{i}\t{j}\t{turned[i, j]}\n" for i, j in np.argwhere(np.tril(turned))))
    (tmp_path / "k.kin").write_text("FID\tID1\tID2\tPhi\tKinship\nF\ta\tb\t0.1\t0.25\nG\tc\td\t0.25\t-0.02\n")
    (tmp_path / "k.kin0").write_text("FID1\tID1\tFID2\tID2\tKinship\nG\tc\tH\te\t0.5\nG\tc\tZ\tz\t0.25\n")
    (tmp_path / "k.seg").write_text("FID1 ID1 FID2 ID2 PropIBD InfType\nF a F b 0.5 FS\nH e G c 1 Dup/MZ\n")
    (tmp_path / "plink.kin0").write_text("#IID1\tIID2\tKINSHIP\nb\ta\t0.25\ne\tc\t0.5\nd\ta\tnan\n")
    return tmp_path


@pytest.mark.parametrize("name", ["k.cXX.txt", "k.grm.bin", "k", "k.grm.sp", "k.kin", "k.kin0", "k.seg", "plink.kin0"])
def test_every_format_gives_the_matrix(folder, name):
    assert read(folder / name) == pytest.approx(MATRIX)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(4), "4 values for 5 people"),
        (MATRIX[:4], "4 lines for 5 people"),
        (1 - MATRIX, "distances"),
        (np.tril(MATRIX), "not symmetric"),
        (1.9 * np.eye(5) - 0.9, "positive semi-definite"),
        (MATRIX * np.nan, "missing"),
    ],
)
def test_a_matrix_that_is_no_covariance_of_the_people_is_refused(tmp_path, matrix, message):
    np.savetxt(tmp_path / "k.txt", matrix)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "k.txt")


@pytest.mark.parametrize(
    ("changed", "text", "name", "message"),
    [
        ("k.grm.id", "X x\nY y\n", "k.grm.bin", "no sample is shared"),
        ("k.grm.id", "F a\nF b\n", "k.grm.bin", "2 people of its .grm.id"),
        ("k.grm.id", "F a\nF b\n", "k.grm.sp", "places from 0 to 1"),
        ("k.grm.sp", "0 0 1\n", "k.grm.sp", "no entry of their own"),
        ("k.seg", "FID1 ID1 FID2 ID2 PropIBD\nX x Y y 0.5\n", "k.seg", "no sample is shared"),
        ("plink.kin0", "#IID1 IID2 KINSHIP\na b 1\n", "plink.kin0", "identical twins have 0.5"),
        ("plink.kin0", "#IID1 IID2 KINSHIP\na b NA\n", "plink.kin0", "has no values"),
    ],
)
def test_files_that_do_not_fit_are_refused(folder, changed, text, name, message):
    (folder / changed).write_text(text)
    with pytest.raises(InputError, match=message):
        read(folder / name)


@pytest.mark.parametrize(
    "text",
    [
        "IID1\tIID2\tHetHet\tKINSHIP\nb\ta\t0,1\t0,25\ne\tc\t0,1\t0,5\n",
        "Relatives\n\nIID1;IID2;KINSHIP\nb;a;0,25\ne;c;0,5\n",
        "#IID1 IID2 KINSHIP\nb a 0.25\ne c 0.5\nd a -inf\nd b -nan\n",
    ],
)
def test_pairs_are_read_as_they_are_saved(tmp_path, text):
    (tmp_path / "pairs.txt").write_text(text)
    assert read(tmp_path / "pairs.txt") == pytest.approx(MATRIX)


def test_a_file_without_pairs_makes_everybody_unrelated(tmp_path):
    (tmp_path / "k.kin0").write_text("#IID1\tIID2\tKINSHIP\n")
    assert read(tmp_path / "k.kin0") == pytest.approx(np.eye(5))


def test_thresholded_pairs_become_a_covariance(tmp_path):
    (tmp_path / "k.kin0").write_text("IID1 IID2 KINSHIP\na b 0.5\na c 0.25\na d 0.25\n")
    assert np.linalg.eigvalsh(read(tmp_path / "k.kin0")).min() > -1e-9
