"""Genotypes in a VCF Zarr store, as bio2zarr writes it: a folder, or a zip file of one."""

import os
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail.storage.errors import InputError
from deeptail.storage.readers.decoded import Decoded, DecodedSource, Sites, damage_in, fill_from_calls
from deeptail.storage.readers.panel import Format, Listing, People, Piece
from deeptail.storage.readers.text import Limits
from deeptail.storage.readers.vcf import dosage_remark
from deeptail.storage.readers.wording import Caution

_NEEDED = ("sample_id", "contig_id", "variant_contig", "variant_position", "variant_allele")
_CALLS = {"GT": "call_genotype", "DS": "call_DS"}
_LISTED_AT_ONCE = 200_000
# A chunk holds many genes, and only a whole one can be unpacked. So this much of it stays for the next request.
_SLAB_BYTES = 1 << 27


def _opened(path: str) -> Any:
    import zarr

    store = (
        zarr.storage.LocalStore(path, read_only=True) if os.path.isdir(path) else zarr.storage.ZipStore(path, mode="r")
    )
    return zarr.open_group(store, mode="r", use_consolidated=False)


def _texts(values: np.ndarray) -> pa.Array:
    return pa.array(values.tolist()).cast(pa.string())


def _list_vcz(path: str, sample: str | None, limits: Limits) -> Listing:
    with damage_in(path):
        store = _opened(path)
        fields = {field for field, name in _CALLS.items() if name in store}
        if lacking := [name for name in _NEEDED if name not in store] + [_CALLS["GT"]] * (not fields):
            raise InputError(f"{path}: it has no array {lacking[0]}; give a store that vcf2zarr has finished writing")
        contigs, pieces = _texts(store["contig_id"][:]), []
        for start in range(0, store["variant_position"].shape[0], _LISTED_AT_ONCE):
            part = slice(start, start + _LISTED_AT_ONCE)
            reference, *others = map(_texts, store["variant_allele"][part].T)
            ids = _texts(store["variant_id"][part]) if "variant_id" in store else pa.repeat(".", len(reference))
            alleles = pc.utf8_rtrim(pc.binary_join_element_wise(*others, pa.repeat("", len(ids)), ","), ",")
            place = contigs.take(store["variant_contig"][part]), store["variant_position"][part]
            pieces.append(Piece.of_records(*place, ids, reference, alleles))
        remarks = [dosage_remark(fields | {field for field in ("GP", "HDS") if f"call_{field}" in store})]
        for array in (store[_CALLS[field]] for field in sorted(fields)):
            if absent := array.nchunks - array.nchunks_initialized:
                cause = f"{path}: {array.basename} lacks {absent:,} of its {array.nchunks:,} chunks"
                # bio2zarr writes every chunk, and says so by giving no value for those that are left out.
                if array.fill_value is None:
                    raise InputError(f"{cause}; copy or write the store again")
                remarks.append(Caution(f"{cause}, which count as all {array.fill_value}; check that it is whole"))
        return Listing(People.named(path, _texts(store["sample_id"][:]).to_pylist()), path, pieces, remarks=remarks)


class _Slabs:
    """Runs of variants that do not cross a chunk's edge."""

    def __init__(self, array: Any) -> None:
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
            self._held, self._start = self._array[int(start) : int(stop)], start
        return self._held


class _Vcz(DecodedSource):
    def _open(self, file: int) -> dict[str, _Slabs]:
        store = _opened(self._paths[file])
        return {field: _Slabs(store[name]) for field, name in _CALLS.items() if name in store}

    def _decode(self, reader: dict[str, _Slabs], sites: Sites, out: Decoded) -> None:
        calls, given = (reader[field].take(sites.records) if field in reader else None for field in _CALLS)
        if given is not None and given.ndim == 3:
            given = given[np.arange(len(given)), :, sites.alleles - 1]
        elif given is not None:
            # One dosage cannot be that of each of several alleles.
            given[np.isin(sites.records + self._first_records[self._file], self._split_records)] = np.nan
        fill_from_calls(out, calls, sites.alleles, given)


VCZ = Format("vcz", "vcz", (".vcz", ".vcz.zip", ".zarr"), False, _list_vcz, _Vcz)
