"""Files of kinship: GEMMA's matrix, GCTA's binary and sparse ones, and the pairs of KING and PLINK 2."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Say, count_of, quoted
from deeptail_storage.samples.people import Matcher, Samples, no_sample_shared
from deeptail_storage.tables.table import is_path, open_table
from deeptail_storage.tables.text import FilePath, Limits, open_binary, read_lines

_REMEDY = "give GEMMA's .cXX.txt, GCTA's .grm.bin or .grm.sp, or KING's .kin0 or .seg"
_GCTA = re.compile(r"(.*)\.grm\.(bin|sp|id|N\.bin)(\.gz)?")
_THIRD_DEGREE = 2**-3.5  # KING's least relationship for it; below that its estimates are mostly noise and ancestry
_CHECKED_PEOPLE, _LARGEST_MENDED = 1000, 4000


@dataclass
class Relationships:
    """The covariance of the samples' genotypes, in any unit."""

    source: str
    matrix: np.ndarray | sparse.csr_array
    places: np.ndarray  # each sample's row, or -1 if the file lacks it

    def among(self, chosen: np.ndarray) -> np.ndarray | sparse.csr_array:
        """The matrix of the marked samples, all of which the file has."""
        rows = self.places[chosen]
        return self.matrix[np.ix_(rows, rows)] if isinstance(self.matrix, np.ndarray) else self.matrix[rows][:, rows]


def read_kinship(given: FilePath, samples: Samples, limits: Limits, say: Say) -> Relationships:
    """Read a file of kinship. GCTA's is known by its name or its prefix, and the others by their first line."""
    if not is_path(given):
        raise InputError(f"kinship: a {type(given).__name__} cannot be read; {_REMEDY}")
    path = _file_meant(os.fspath(given))
    if named := _GCTA.fullmatch(path):
        places, count = _read_ids(f"{named[1]}.grm.id", samples, limits)
        matrix = _read_sparse(path, count, limits) if named[2] == "sp" else _read_binary(path, count)
    elif any(_names_pairs([line]) for _, line in islice(read_lines(path, limits), 5)):
        matrix, places = _read_pairs(path, samples, limits, say), np.arange(len(samples.ids))
    else:
        matrix, places = _read_square(path, samples, limits), np.arange(len(samples.ids))
    if isinstance(matrix, np.ndarray):
        _check_dense(path, matrix)
        say(f"Kinship {path}: a matrix of {len(matrix):,} people, {np.count_nonzero(places >= 0):,} samples found")
        return Relationships(path, matrix, places)
    pairs = count_of(sparse.tril(matrix, -1).nnz, "pair")
    say(f"Kinship {path}: {pairs} of relatives, {np.count_nonzero(places >= 0):,} samples found")
    return Relationships(path, _mend_sparse(path, matrix), places)


def places_of(source: str, ids: np.ndarray, families: np.ndarray | None, samples: Samples) -> np.ndarray:
    """Each sample's index among the people of another file, or -1."""
    owners = Matcher(samples).match(source, ids, families).samples
    if not len(matched := np.flatnonzero(owners >= 0)):
        raise InputError(no_sample_shared(source, ids, samples))
    if len(set(owners[matched])) < len(matched):
        twice = samples.ids[np.bincount(owners[matched]).argmax()]
        raise InputError(f"{source}: the sample {quoted(twice)} is listed twice; give each person one ID of their own")
    places = np.full(len(samples.ids), -1)
    places[owners[matched]] = matched
    return places


def _file_meant(path: str) -> str:
    """The file with the values, also if one of its companions or GCTA's prefix was given."""
    named = _GCTA.fullmatch(path)
    if (named and named[2] in ("bin", "sp")) or (not named and os.path.isfile(path)):
        return path
    prefix = named[1] if named else path.removesuffix(".grm")
    found = [name for name in (f"{prefix}.grm.bin", f"{prefix}.grm.sp") if os.path.exists(name)]
    if not found:
        raise InputError(f"{path}: there is no such file of kinship; check the path, and {_REMEDY}")
    return found[0]


def _fields(path: str, limits: Limits) -> Iterator[tuple[int, list[str]]]:
    return ((number, line.replace(",", " ").replace('"', "").split()) for number, line in read_lines(path, limits))


def _names_pairs(cells: Sequence[str]) -> bool:
    return any(re.search(r"(?i)\bI?ID[ _]?1\b", cell) for cell in cells)


def _numbers(path: str, number: int, cells: list[str]) -> np.ndarray:
    try:
        return np.array(cells, float)
    except ValueError as error:
        cell = str(error).rpartition(": ")[2].strip("'")
        raise InputError(f"{path}, line {number}: {quoted(cell)} is not a number; {_REMEDY}, as written") from None


def _read_ids(path: str, samples: Samples, limits: Limits) -> tuple[np.ndarray, int]:
    rows = [cells for _, cells in _fields(path, limits) if cells[0].upper() not in ("#FID", "#IID", "FID", "IID")]
    if {len(cells) for cells in rows} not in ({1}, {2}):
        raise InputError(f"{path}: each line must have a family ID and an ID; give the file as GCTA wrote it")
    columns = np.array(rows, object).T
    return places_of(path, columns[-1], columns[0] if len(columns) == 2 else None, samples), len(rows)


def _read_binary(path: str, count: int) -> np.ndarray:
    with open_binary(path) as file:
        if (size := os.fstat(file.fileno()).st_size) != (expected := 2 * count * (count + 1)):
            raise InputError(
                f"{path}: it has {size:,} bytes where the {count:,} people of its .grm.id take {expected:,}; "
                "one of the two is cut short or from another run, so copy both again"
            )
        matrix = np.empty((count, count), np.float32)
        for row in range(count):
            matrix[row, : row + 1] = matrix[: row + 1, row] = np.frombuffer(file.read(4 * row + 4), "<f4")
    return matrix


def _read_square(path: str, samples: Samples, limits: Limits) -> np.ndarray:
    count, rows = len(samples.ids), 0
    advice = f"a matrix without IDs must have all the people of {samples.source}, in their order; or else {_REMEDY}"
    matrix = np.empty((0, count), np.float32)
    for rows, (number, cells) in enumerate(_fields(path, limits), 1):
        if len(cells) != count:
            raise InputError(f"{path}, line {number}: it has {len(cells):,} values for {count:,} people; {advice}")
        if rows == 1:
            matrix = np.empty((count, count), np.float32)
        matrix[min(rows, count) - 1] = _numbers(path, number, cells)
    if rows != count:
        raise InputError(f"{path}: it has {count_of(rows, 'line')} for {count:,} people; {advice}")
    return matrix


def _read_sparse(path: str, count: int, limits: Limits) -> sparse.csr_array:
    entries = []
    for number, cells in _fields(path, limits):
        entry = _numbers(path, number, cells).tolist()
        if len(entry) != 3 or not all(0 <= place < count and place % 1 == 0 for place in entry[:2]):
            raise InputError(
                f"{path}, line {number}: it must have two places from 0 to {count - 1:,}, among the people of its "
                ".grm.id, and a value; give both files as one run of GCTA wrote them"
            )
        entries.append(entry)
    one, two, values = np.array(entries).reshape(-1, 3).T
    if (lacking := count - len(np.unique(one[one == two]))) > 0:
        raise InputError(
            f"{path}: {lacking:,} of the {count:,} people of its .grm.id have no entry of their own; "
            "one of the two is cut short or from another run, so copy both again"
        )
    return _symmetric(path, one.astype(int), two.astype(int), values, count)


def _read_pairs(path: str, samples: Samples, limits: Limits, say: Say) -> sparse.csr_array:
    """People in no pair are unrelated. KING puts pairs within families in .kin and the others in .kin0."""
    paths, people, pairs = [path], dict[tuple[str, str], int](), []
    is_kings = open_table(path, "kinship", limits, is_header=_names_pairs).find("ID1") is not None
    if is_kings and (named := re.fullmatch(r"(.*\.kin)(0?)(\.gz)?", path)):
        other = named[1] + ("" if named[2] else "0") + (named[3] or "")
        if os.path.isfile(other) and os.path.getsize(other):
            paths.append(other)
            say(f"Kinship {other} is read too, since KING divides the pairs between the two files")
    for one, two, value in chain.from_iterable(_listed_pairs(name, limits) for name in paths):
        places = people.setdefault(one, len(people)), people.setdefault(two, len(people))
        if value >= _THIRD_DEGREE and one != two:
            pairs.append((*places, min(value, 1)))
    count, owners = len(samples.ids), np.full(len(people), -1)
    if people:
        families, ids = np.array(list(people), object).T
        found = places_of(path, ids, families if any(families) else None, samples)
        owners[found[found >= 0]] = np.flatnonzero(found >= 0)
    table = np.array(pairs).reshape(-1, 3)
    ends = owners[table[:, :2].astype(int)]
    ours = (ends >= 0).all(axis=1)
    return sparse.csr_array(
        _symmetric(path, ends[ours, 0], ends[ours, 1], table[ours, 2], count) + sparse.eye_array(count)
    )


def _listed_pairs(path: str, limits: Limits) -> Iterator[tuple[tuple[str, str], tuple[str, str], float]]:
    """Each pair's family IDs and IDs, and its relationship, which is twice its kinship coefficient."""
    table = open_table(path, "kinship", limits, is_header=_names_pairs)
    first, second, column = table.find("ID1", "IID1"), table.find("ID2", "IID2"), table.find("PropIBD", "Kinship")
    if first is None or second is None or column is None:
        raise table.error(f"pairs need the columns ID1, ID2, and Kinship or PropIBD; {_REMEDY}")
    if not table.sample:  # nobody is related
        return iter(())
    families, unit = [table.find(f"FID{n}", "FID") for n in "12"], 1 if column == table.find("PropIBD") else 2
    rows = table.read({first, second, column, *(at for at in families if at is not None)})
    # PLINK writes nan for a pair without a call in common.
    if np.isnan(values := unit * rows.numbers(column)).all():
        raise table.error(f"the column {table.columns[column]} has no values; make the file again")
    rows.refuse(
        values > 1.1, column, f"is too large, since identical twins have {1 / unit:g}; give the file as written"
    )
    one, two = (
        zip([""] * len(rows) if at is None else rows.ids(at), rows.names_in(own), strict=True)
        for at, own in zip(families, (first, second), strict=True)
    )
    return zip(one, two, values.tolist(), strict=True)


def _symmetric(path: str, one: np.ndarray, two: np.ndarray, values: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix of pairs that are listed in either order, or in both."""
    _check_finite(path, values)
    keys = np.maximum(one, two) * count + np.minimum(one, two)
    keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
    if (np.abs(values - values[first][which]) > 0.05).any():
        raise InputError(f"{path}: a pair is listed twice with different values; keep one line for each pair")
    lower = sparse.csr_array((values[first], np.divmod(keys, count)), (count, count))
    return sparse.csr_array(lower + sparse.tril(lower, -1).T)


def _no_covariance(path: str, cause: str) -> InputError:
    return InputError(f"{path}: this is no covariance, since {cause}; {_REMEDY}")


def _check_finite(path: str, values: np.ndarray) -> None:
    if not np.isfinite(values.sum(dtype=float)):
        raise InputError(f"{path}: some values are missing or infinite; make it again without people who have no calls")


def _check_diagonal(path: str, diagonal: np.ndarray) -> None:
    if diagonal.min() <= 0:
        raise _no_covariance(path, "its diagonal is not positive, as in a matrix of distances")


def _check_dense(path: str, matrix: np.ndarray) -> None:
    _check_finite(path, matrix)
    _check_diagonal(path, diagonal := matrix.diagonal())
    for start in range(0, len(matrix), 256):
        rows = slice(start, start + 256)
        if np.abs(matrix[rows] - matrix[:, rows].T).max() > 0.01 * diagonal.mean():
            raise _no_covariance(path, "it is not symmetric")
        if (matrix[rows] ** 2 > 1.5 * np.outer(diagonal[rows], diagonal)).any():
            raise _no_covariance(path, "two people are more alike than each is to themselves")
    step = -(-len(matrix) // _CHECKED_PEOPLE)
    values = np.linalg.eigvalsh(matrix[::step, ::step])
    if -values[values < 0].sum() > 0.1 * values.sum():
        raise _no_covariance(path, "it is far from positive semi-definite")


def _mend_sparse(path: str, matrix: sparse.csr_array) -> sparse.csr_array:
    """Check the matrix, and set to 0 the negative eigenvalues that dropping small entries leaves in large families."""
    _check_diagonal(path, diagonal := matrix.diagonal())
    entries = matrix.tocoo()
    if (entries.data**2 > 1.5 * diagonal[entries.row] * diagonal[entries.col]).any():
        raise _no_covariance(path, "two people are more alike than each is to themselves")
    families = csgraph.connected_components(matrix, directed=False)[1]
    sizes, order, negative = np.bincount(families)[families], np.argsort(families, kind="stable"), 0.0
    for size in np.unique(sizes[(sizes > 2) & (sizes <= _LARGEST_MENDED)]).tolist():
        members = order[sizes[order] == size].reshape(-1, size)
        one, two = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        values, vectors = np.linalg.eigh(matrix[one.ravel(), two.ravel()].reshape(one.shape))
        if (faulty := values[:, 0] < -0.02 * diagonal.mean()).any():
            excess, vectors = np.maximum(-values[faulty], 0), vectors[faulty]
            added = (vectors * excess[:, None]) @ vectors.mT
            matrix = matrix + sparse.csr_array(
                (added.ravel(), (one[faulty].ravel(), two[faulty].ravel())), matrix.shape
            )
            negative += excess.sum()
    if negative > 0.3 * diagonal.sum():
        raise _no_covariance(path, "it is far from positive semi-definite")
    return matrix
