"""The names, alleles and places of a study's variants, by which the results point to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.tables.keys import text_buffers

_AT_ONCE = 1 << 20


@dataclass(frozen=True, eq=False)
class Labels:
    """The IDs, alleles and positions of some variants of a panel."""

    row: np.ndarray  # in the panel, ascending
    text: np.ndarray  # a line of ID and alleles for each, as bytes, since millions of strings are slow to store
    position: np.ndarray
    chromosome: np.ndarray  # a position in `chromosome_names`
    chromosome_names: np.ndarray

    @classmethod
    def of(cls, panel: Panel, rows: np.ndarray) -> Self:
        """The labels of some ascending rows of a panel."""
        text = []
        for part in (rows[start : start + _AT_ONCE] for start in range(0, len(rows), _AT_ONCE)):
            columns = [column[part[0] : part[-1] + 1].take(part - part[0]) for column in (panel.ids, *panel.alleles)]
            lines = pc.binary_join_element_wise(*columns, "\n", "\t")
            text.append(text_buffers(pa.concat_arrays(lines.chunks))[0][:-8])
        codes = np.array(sorted(panel.labels))
        return cls(
            rows.astype(np.int64),
            np.concatenate(text),
            genome.position_of(panel.places[rows]),
            codes.searchsorted(panel.chromosomes[rows]).astype(np.int32),
            np.array([panel.labels[code] for code in codes], object),
        )

    @cached_property
    def _lines(self) -> pa.Array:
        ends = np.append(0, np.flatnonzero(self.text == ord("\n")) + 1)
        return pa.LargeStringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(self.text))

    def columns(self, rows: np.ndarray, flipped: np.ndarray | bool = False) -> dict[str, np.ndarray]:
        """Describe some rows of the panel. Their ``allele`` is the first, or where `flipped` the second."""
        places = self.row.searchsorted(rows)
        chromosomes = self.chromosome_names[self.chromosome[places]]
        fields = [line.rsplit("\t", 3)[:3] for line in self._lines.take(places).to_pylist()]
        (ids, first, second), positions = np.array(fields, object).reshape(-1, 3).T, self.position[places]
        for at in np.flatnonzero((ids == ".") | (ids == "")):
            ids[at] = f"{chromosomes[at]}:{positions[at]}:{second[at]}:{first[at]}"
        alleles = {"allele": np.where(flipped, second, first), "other_allele": np.where(flipped, first, second)}
        return {"variant": ids, "chromosome": chromosomes, "position": positions, **alleles}
