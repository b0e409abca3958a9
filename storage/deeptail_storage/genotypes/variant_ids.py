"""Finding the variants that a file names in a panel: by any of their IDs, or by the place and alleles in a name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.messages import Caution, Say, count_of, examples, mismatch_remedy
from deeptail_storage.tables.cells import flags, plain_id
from deeptail_storage.tables.keys import KeyIndex, contains_any, distinct_pairs, listed_ids, scramble, text_keys

# As in 1:55039839:T:C, chr1_55039839_T_C_b38, 1-55039839-T-C and SAIGE's older 1:55039839_T/C.
_PLACE_AND_ALLELES = (
    r"^(?P<chromosome>[\w.]+?)[:_-](?P<position>[0-9]{1,10})"
    r"[:_-](?P<ref>[A-Za-z]+)[:_/>-](?P<alt>[A-Za-z]+|\*)(?:_b3[78])?$"
)
_PIECE = 1 << 19
_SAMPLE = 10**5


class Placed(NamedTuple):
    """The parsed parts of those variant names that give a position and two alleles, such as ``1:1000:A:G``."""

    cells: np.ndarray
    places: np.ndarray
    ref: np.ndarray  # allele codes
    alt: np.ndarray
    same_length: np.ndarray


def placed_names(names: pa.Array, numbering: genome.Numbering) -> Placed | None:
    """Parse the names that give a position and two alleles. None if no name does."""
    if not contains_any(names, b":_-"):
        return None
    parts = pc.extract_regex(names, _PLACE_AND_ALLELES)
    if not (cells := np.flatnonzero(flags(parts.is_valid()))).size:
        return None
    chromosome, position, ref, alt = parts.drop_null().flatten()
    places = genome.places(numbering.codes(chromosome), position.cast(pa.int64()).to_numpy())
    same_length = flags(pc.equal(pc.binary_length(ref), pc.binary_length(alt)))
    return Placed(cells, places, genome.allele_codes(ref), genome.allele_codes(alt), same_length)


@dataclass(eq=False)
class VariantIds:
    """Looks up a panel's variants by name.

    A name is tried as an ID, then as a position and alleles, and then as a list of names such as ``rs1;rs900``.
    """

    variant_file: str
    numbering: genome.Numbering
    tells_ref: bool  # the second allele is known to be the reference
    # These are the panel's columns.
    ids: pa.ChunkedArray
    id_keys: np.ndarray
    places: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def known(self, names: Sequence[str]) -> np.ndarray:
        """Mark the names that the panel knows. Lists do not count, since this is used to detect a file's layout."""
        found = np.zeros(len(names), bool)
        found[self._pairs(_column(names), lists=False)[0]] = True
        return found

    def pairs(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Every (i, row) where ``names[i]`` names that row of the panel. Unlike `find`, it logs and refuses nothing."""
        return self._pairs(_column(names))[:2]

    def by_id(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every (i, row), in order, where ``keys[i]`` is the hash (`text_keys`) of one of that row's IDs."""
        asked, rows = self._by_id.pairs(keys)
        owners, index = self._by_listed_id
        if not owners.size:
            return asked, rows
        more, entries = index.pairs(keys)
        return distinct_pairs(np.append(asked, more), np.append(rows, owners[entries]))

    def name(self, row: int) -> str:
        return self.ids[int(row)].as_py()

    def find(self, ids: pa.ChunkedArray, source: str, say: Say) -> tuple[np.ndarray, np.ndarray]:
        """Every (i, row) where ``ids[i]`` names that row of the panel, ordered by i."""
        asked, rows, by_place = self._pairs(ids)
        repeated = np.flatnonzero(np.diff(asked) == 0)
        found, where = len(asked) - len(repeated), self.variant_file
        how = f", {by_place:,} of them by position and alleles" if by_place else ""
        # Annotations of every possible variant are usual, and so are those of one gene.
        if 4 * found >= min(len(ids), len(self.ids)) and found:
            say(f"  {found:,} of its {count_of(len(ids), 'variant')} are in {where}{how}")
        else:
            lost = np.setdiff1d(np.arange(min(len(ids), _SAMPLE)), asked[:_SAMPLE])
            ours, theirs = ids.take(lost).to_pylist() or [""], self.ids[:_SAMPLE].to_pylist()
            cause = (
                f"{f'only {found:,}' if found else 'none'} of its {count_of(len(ids), 'variant')} are in {where}: it "
                f"has {examples(ours)} and the genotypes {examples(theirs)}; {mismatch_remedy(ours, theirs, found)}, "
                "and check the genome build"
            )
            if not found:
                raise InputError(f"{source}: {cause}")
            say(Caution(f"{source}: {cause}"))
        repeated = repeated[~flags(pc.match_substring_regex(ids.take(asked[repeated]).combine_chunks(), "[,;]"))]
        if repeated.size:
            say(
                Caution(
                    f"{source}: IDs such as {examples([ids[asked[repeated[0]]].as_py()])} name several variants of "
                    f"{where}, and count for each; to tell them apart, name variants as chromosome:position:ref:alt"
                )
            )
        return asked, rows

    def _pairs(self, ids: pa.ChunkedArray, *, lists: bool = True) -> tuple[np.ndarray, np.ndarray, int]:
        """The indices of the names, the rows that they name, and how many of these pairs were found by position."""
        none = np.zeros((2, 0), np.int32)
        by_id, alt_first, ref_first, either = [none], [none], [none], [none]
        votes = 0  # for names that give the first allele last

        def look_up(cells: pa.Array, numbers: np.ndarray) -> np.ndarray:
            """Record the matches of these cells, and return the indices of those that are no ID of the panel."""
            nonlocal votes
            asked, rows = self._narrow_by_alleles(cells, *self.by_id(text_keys(cells)))
            by_id.append(np.array([numbers[asked], rows]))
            rest = np.delete(np.arange(len(cells)), asked)
            if (placed := placed_names(cells.take(rest), self.numbering)) is not None:
                for ordered, sign in ((alt_first, 1), (ref_first, -1)):
                    asked, rows = self._by_place.pairs(_place_keys(placed.places, *(placed.alt, placed.ref)[::sign]))
                    ordered.append(np.array([numbers[rest[placed.cells[asked]]], rows]))
                    either.append(ordered[-1][:, placed.same_length[asked]])
                    # Where the file tells REF from ALT, an insertion does not vote itself into a deletion.
                    votes += sign * (either if self.tells_ref else ordered)[-1].shape[1]
            return rest

        for start in range(0, len(ids), _PIECE):
            cells = _normalise_ids(pa.concat_arrays(ids[start : start + _PIECE].chunks))
            rest = look_up(cells, np.arange(start, start + len(cells), dtype=np.int32))
            if lists:
                owners, parts = listed_ids(cells.take(rest))
                look_up(parts, (start + rest[owners]).astype(np.int32))
        # A:AT and AT:A are an insertion and a deletion, so these match only in the order that most variants have.
        by_place = np.array(distinct_pairs(*np.hstack([*either, *(alt_first if votes >= 0 else ref_first)])))
        return *distinct_pairs(*np.hstack([*by_id, by_place])), by_place.shape[1]

    def _narrow_by_alleles(self, names: pa.Array, asked: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a name is an ID of several rows and spells out alleles, keep only the rows that have those.

        Splitting a record with several alternative alleles leaves all its IDs on each part.
        """
        several = np.flatnonzero(np.bincount(asked)[asked] > 1)
        if not several.size or (placed := placed_names(names.take(asked[several]), self.numbering)) is None:
            return asked, rows
        pairs = several[placed.cells]
        first, second = self.first[rows[pairs]], self.second[rows[pairs]]
        fits = ((first == placed.alt) & (second == placed.ref)) | ((first == placed.ref) & (second == placed.alt))
        wrong = pairs[~fits & np.isin(asked[pairs], asked[pairs[fits]])]
        return np.delete(asked, wrong), np.delete(rows, wrong)

    @cached_property
    def _by_id(self) -> KeyIndex:
        return KeyIndex(self.id_keys)

    @cached_property
    def _by_listed_id(self) -> tuple[np.ndarray, KeyIndex]:
        """The IDs of the records that have several, and the row of each."""
        owners, keys, start = [], [], 0
        for chunk in self.ids.chunks:
            rows, parts = listed_ids(chunk)
            owners.append(start + rows)
            keys.append(text_keys(parts))
            start += len(chunk)
        return np.concatenate(owners), KeyIndex(np.concatenate(keys))

    @cached_property
    def _by_place(self) -> KeyIndex:
        return KeyIndex(_place_keys(self.places, self.first, self.second))


def _column(names: Sequence[str]) -> pa.ChunkedArray:
    return pa.chunked_array([pa.array(names, pa.string())])


def _place_keys(places: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    alleles = first.astype(np.uint64) << np.uint64(32) | second.astype(np.uint64)
    return np.where(places == 0, np.uint64(0), scramble(scramble(places.astype(np.uint64)) ^ alleles))


def _normalise_ids(cells: pa.Array) -> pa.Array:
    respelt = pc.any(pc.match_substring(cells, "e+")).as_py()
    return pa.array(list(map(plain_id, cells.to_pylist())), pa.string()) if respelt else cells
