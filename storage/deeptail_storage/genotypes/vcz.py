"""Genotypes in a VCF Zarr store, as bio2zarr writes it: a folder, or a zip file of one."""

import math
import os
import posixpath
import zipfile
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.decoded import Decoded, DecodedSource, Sites, damage_in
from deeptail_storage.genotypes.panel import Format, Listing, People, Piece
from deeptail_storage.genotypes.vcf_calls import FIELDS, as_floats, dosage_remark, expected_dosages, fill_from_calls
from deeptail_storage.messages import Caution
from deeptail_storage.tables.text import Limits

if TYPE_CHECKING:
    import zarr

_NEEDED = ("sample_id", "contig_id", "variant_contig", "variant_position", "variant_allele")
_CALLS = {field: f"call_{field}" for field in FIELDS} | {"GT": "call_genotype"}
_METADATA = (".zgroup", ".zarray", ".zattrs", "zarr.json")
_LISTED_AT_ONCE = 200_000
# A chunk holds many genes, and only a whole one can be unpacked. So this much of it stays for the next request.
_SLAB_BYTES = 1 << 27


def _open_store(path: str) -> "zarr.Group":
    import zarr

    if os.path.isdir(path):
        return zarr.open_group(zarr.storage.LocalStore(path, read_only=True), mode="r", use_consolidated=False)
    # zip -r puts the folder itself into the file.
    folders = [posixpath.dirname(name) for name in _zip_members(path) if posixpath.basename(name) in _METADATA]
    root = min(folders, key=len, default="")
    return zarr.open_group(zarr.storage.ZipStore(path, mode="r"), path=root, mode="r", use_consolidated=False)


def _array(store: "zarr.Group", name: str) -> "zarr.Array":
    return cast("zarr.Array", store[name])


def _read(store: "zarr.Group", name: str, rows: slice = slice(None)) -> np.ndarray:
    return np.asarray(_array(store, name)[rows])


def _zip_members(path: str) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def _count_chunks(array: "zarr.Array", path: str) -> tuple[int, int]:
    """How many chunk files an array should have, and how many it has. zarr's own count fails in a zip file."""
    if os.path.isdir(path):
        names = [name for _, _, files in os.walk(os.path.join(path, array.path)) for name in files]
    else:
        names = [posixpath.basename(name) for name in set(_zip_members(path)) if name.startswith(f"{array.path}/")]
    grid = (math.ceil(size / step) for size, step in zip(array.shape, array.shards or array.chunks, strict=True))
    return math.prod(grid), sum(name.removeprefix("c.").replace(".", "").isdigit() for name in names)


def _dosage_fields(store: "zarr.Group") -> list[str]:
    fields = [field for field, name in _CALLS.items() if name in store]
    return [field for field in fields if field in ("GT", "DS")] or fields[:1]


def _read_filters(store: "zarr.Group", part: slice) -> pa.Array | None:
    """The FILTER field of some variants, as a VCF writes it; None if the store has none."""
    if "variant_filter" not in store or "filter_id" not in store:
        return None
    names = np.array(_texts(_read(store, "filter_id")).to_pylist(), object)
    kinds, codes = np.unique(_read(store, "variant_filter", part).astype(bool), axis=0, return_inverse=True)
    return pa.array([";".join(names[kind]) or "." for kind in kinds]).take(codes.ravel())


def _texts(values: np.ndarray) -> pa.Array:
    return pa.array(values.tolist()).cast(pa.string())


def _list_vcz(path: str, sample: str | None, limits: Limits) -> Listing:
    with damage_in(path):
        store = _open_store(path)
        fields = {field for field, name in _CALLS.items() if name in store}
        if lacking := [name for name in _NEEDED if name not in store] + [_CALLS["GT"]] * (not fields):
            raise InputError(f"{path}: it has no array {lacking[0]}; give a store that vcf2zarr has finished writing")
        contigs, pieces = _texts(_read(store, "contig_id")), []
        for start in range(0, _array(store, "variant_position").shape[0], _LISTED_AT_ONCE):
            part = slice(start, start + _LISTED_AT_ONCE)
            reference, *others = map(_texts, _read(store, "variant_allele", part).T)
            ids = _texts(_read(store, "variant_id", part)) if "variant_id" in store else pa.repeat(".", len(reference))
            alleles = pc.utf8_rtrim(pc.binary_join_element_wise(*others, pa.repeat("", len(ids)), ","), ",")
            place = contigs.take(_read(store, "variant_contig", part)), _read(store, "variant_position", part)
            pieces.append(Piece.of_records(*place, ids, reference, alleles, _read_filters(store, part)))
        remarks = [dosage_remark(fields, path)]
        for array in (_array(store, _CALLS[field]) for field in _dosage_fields(store)):
            chunks, present = _count_chunks(array, path)
            if present < chunks:
                cause = f"{path}: {array.basename} lacks {chunks - present:,} of its {chunks:,} chunks"
                # bio2zarr writes every chunk, and says so by giving no value for those that are left out.
                if array.fill_value is None:
                    raise InputError(f"{cause}; copy or write the store again")
                remarks.append(Caution(f"{cause}, which count as all {array.fill_value}; check that it is whole"))
        return Listing(
            People.from_ids(path, _texts(_read(store, "sample_id")).to_pylist()), path, pieces, remarks=remarks
        )


class _Slabs:
    """Reads an array in runs of variants that lie within one chunk, and caches the last run."""

    def __init__(self, array: "zarr.Array") -> None:
        self._array, self._chunk = array, (array.shards or array.chunks)[0]
        self._step = min(max(_SLAB_BYTES // (array.nbytes // array.shape[0]), 1), self._chunk)
        self._start, self._held = -1, np.empty(0)

    def take(self, records: np.ndarray) -> np.ndarray:
        starts = records - records % self._chunk % self._step
        return np.concatenate([self._slab(start)[records[starts == start] - start] for start in np.unique(starts)])

    def _slab(self, start: int) -> np.ndarray:
        if start != self._start:
            self._start, self._held = -1, np.empty(0)
            stop = min(start + self._step, start - start % self._chunk + self._chunk)
            self._held, self._start = np.asarray(self._array[int(start) : int(stop)]), start
        return self._held


class _Vcz(DecodedSource[dict[str, _Slabs]]):
    def _open(self, file: int) -> dict[str, _Slabs]:
        store = _open_store(self._paths[file])
        return {field: _Slabs(_array(store, _CALLS[field])) for field in _dosage_fields(store)}

    def _decode(self, reader: dict[str, _Slabs], sites: Sites, out: Decoded) -> None:
        numbers = sites.records + self._first_records[self._file]
        for field in reader.keys() & {"HDS", "GP"}:
            sizes = 2 + self._split_records.searchsorted(numbers, "right") - self._split_records.searchsorted(numbers)
            for row, values in enumerate(np.atleast_3d(as_floats(reader[field].take(sites.records)))):
                out.dosages[row], out.single[row] = expected_dosages(field, values, sites.alleles[row], sizes[row])
            return
        calls, given = (reader[field].take(sites.records) if field in reader else None for field in ("GT", "DS"))
        given = None if given is None else as_floats(given)
        if given is not None and given.ndim == 3:
            given = given[np.arange(len(given)), :, sites.alleles - 1]
        elif given is not None:
            # One dosage cannot be that of each of several alleles.
            given[np.isin(numbers, self._split_records)] = np.nan
        fill_from_calls(out, calls, sites.alleles, given)


VCZ = Format("vcz", "vcz", (".vcz", ".vcz.zip", ".zarr", ".zarr.zip"), False, _list_vcz, _Vcz, has_vcf_columns=True)
