"""Finding the variants that a file names in a panel: by ID, or by the place and alleles that a name spells out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail.storage.errors import InputError
from deeptail.storage.readers import genome
from deeptail.storage.readers.cells import flags, plain_id
from deeptail.storage.readers.keys import KeyIndex, mixed, text_keys
from deeptail.storage.readers.panel import Panel
from deeptail.storage.readers.sets import remedy
from deeptail.storage.readers.wording import Caution, Say, counted, examples

# As in 1:55039839:T:C, chr1_55039839_T_C, 1-55039839-T-C and SAIGE's older 1:55039839_T/C.
_SPELT = r"^(?P<chromosome>[\w.]+?)[:_-](?P<position>[0-9]{1,10})[:_-](?P<ref>[A-Za-z]+)[:_/>-](?P<alt>[A-Za-z]+)$"
_PIECE = 1 << 19
_SAMPLE = 10**5


class VariantIds:
    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    def known(self, names: Sequence[str]) -> np.ndarray:
        found = np.zeros(len(names), bool)
        found[self.pairs(names)[0]] = True
        return found

    def pairs(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """As `find`, without a word."""
        return self._pairs(pa.chunked_array([pa.array(names, pa.string())]))[:2]

    def name(self, row: int) -> str:
        return self.panel.ids[int(row)].as_py()

    def find(self, ids: pa.ChunkedArray, source: str, say: Say) -> tuple[np.ndarray, np.ndarray]:
        """Every (i, row) where ``ids[i]`` names that row of the panel, ordered by i."""
        asked, rows, by_place = self._pairs(ids)
        repeated = np.flatnonzero(np.diff(asked) == 0)
        found, where = len(asked) - len(repeated), self.panel.variant_file
        how = f", {by_place:,} of them by position and alleles" if by_place else ""
        # Annotations of every possible variant are usual, and so are those of one gene.
        if 4 * found >= min(len(ids), len(self.panel)) and found:
            say(f"  {found:,} of its {counted(len(ids), 'variant')} are in {where}{how}")
        else:
            lost = np.setdiff1d(np.arange(min(len(ids), _SAMPLE)), asked[:_SAMPLE])
            ours, theirs = ids.take(lost).to_pylist() or [""], self.panel.ids[:_SAMPLE].to_pylist()
            cause = (
                f"{f'only {found:,}' if found else 'none'} of its {counted(len(ids), 'variant')} are in {where}: it "
                f"has {examples(ours)} and the genotypes {examples(theirs)}; {remedy(ours, theirs, found)}, and check "
                "the genome build"
            )
            if not found:
                raise InputError(f"{source}: {cause}")
            say(Caution(f"{source}: {cause}"))
        if repeated.size:
            say(
                Caution(
                    f"{source}: IDs such as {examples([self.name(rows[repeated[0]])])} name several variants of "
                    f"{where}, and count for each; to tell them apart, name variants as chromosome:position:ref:alt"
                )
            )
        return asked, rows

    def _pairs(self, ids: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray, int]:
        none = np.zeros((2, 0), np.int32)
        by_id, either, alt_first, ref_first = [none], [none], [none], [none]
        for start in range(0, len(ids), _PIECE):
            cells = _plain(pa.concat_arrays(ids[start : start + _PIECE].chunks))
            asked, rows = self.panel.by_id.pairs(text_keys(cells))
            by_id.append(np.array([asked + start, rows], np.int32))
            rest = np.ones(len(cells), bool)
            rest[asked] = False
            parts = pc.extract_regex(cells.filter(rest), _SPELT)
            spelt = (start + np.flatnonzero(rest)[flags(parts.is_valid())]).astype(np.int32)
            if spelt.size:
                chromosome, position, ref, alt = parts.drop_null().flatten()
                places = genome.places(self.panel.numbering.codes(chromosome), position.cast(pa.int64()).to_numpy())
                same_length = flags(pc.equal(pc.binary_length(ref), pc.binary_length(alt)))
                codes = genome.allele_codes(alt), genome.allele_codes(ref)
                for ordered, alleles in ((alt_first, codes), (ref_first, codes[::-1])):
                    asked, rows = self._by_place.pairs(_keys(places, *alleles))
                    ordered.append(np.array([spelt[asked], rows]))
                    either.append(ordered[-1][:, same_length[asked]])
        # A:AT and AT:A are an insertion and a deletion, so these match only in the order that most variants have.
        usual, other = np.hstack(alt_first), np.hstack(ref_first)
        placed = np.hstack([*either, usual if usual.size >= other.size else other]).astype(np.int64)
        pairs = np.hstack(by_id).astype(np.int64)
        by_place = distinct(placed[0] << 32 | placed[1])
        packed = np.sort(np.append(pairs[0] << 32 | pairs[1], by_place))
        return (packed >> 32).astype(np.int32), packed.astype(np.int32), len(by_place)

    @cached_property
    def _by_place(self) -> KeyIndex:
        return KeyIndex(_keys(self.panel.places, self.panel.first, self.panel.second))


def distinct(values: np.ndarray) -> np.ndarray:
    """As `numpy.unique`, whose hash table is many times slower for millions of numbers."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])] if values.size else values


def _keys(places: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    alleles = first.astype(np.uint64) << np.uint64(32) | second.astype(np.uint64)
    return np.where(places == 0, np.uint64(0), mixed(mixed(places.astype(np.uint64)) ^ alleles))


def _plain(cells: pa.Array) -> pa.Array:
    respelt = pc.any(pc.match_substring(cells, "e+")).as_py()
    return pa.array(list(map(plain_id, cells.to_pylist())), pa.string()) if respelt else cells
