"""The names, alleles and places of a study's variants, by which the results point to them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.tables.keys import text_buffers

_AT_ONCE = 1 << 20


def label_arrays(panel: Panel, rows: np.ndarray) -> dict[str, np.ndarray]:
    """For ascending rows of a panel. The text is bytes, since millions of strings are slow to store."""
    text = []
    for part in (rows[start : start + _AT_ONCE] for start in range(0, len(rows), _AT_ONCE)):
        columns = [column[part[0] : part[-1] + 1].take(part - part[0]) for column in (panel.ids, *panel.alleles)]
        lines = pc.binary_join_element_wise(*columns, "\n", "\t")
        text.append(text_buffers(pa.concat_arrays(lines.chunks))[0][:-8])
    codes = np.array(sorted(panel.labels))
    return {
        "label_row": rows.astype(np.int64),
        "label_text": np.concatenate(text),
        "label_position": genome.position_of(panel.places[rows]),
        "label_chromosome": codes.searchsorted(panel.chromosomes[rows]).astype(np.int32),
        "label_chromosome_names": np.array([panel.labels[code] for code in codes], object),
    }


class Labels:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays = arrays

    @cached_property
    def _lines(self) -> pa.Array:
        text = self._arrays["label_text"]
        ends = np.append(0, np.flatnonzero(text == ord("\n")) + 1)
        return pa.LargeStringArray.from_buffers(len(ends) - 1, pa.py_buffer(ends), pa.py_buffer(text))

    def of(self, rows: np.ndarray, flipped: np.ndarray | bool = False) -> dict[str, np.ndarray]:
        """For rows of the panel. ``allele`` is the first, or where `flipped` the second."""
        arrays = self._arrays
        places = arrays["label_row"].searchsorted(rows)
        chromosomes = arrays["label_chromosome_names"][arrays["label_chromosome"][places]]
        fields = [line.rsplit("\t", 3)[:3] for line in self._lines.take(places).to_pylist()]
        (ids, first, second), positions = np.array(fields, object).reshape(-1, 3).T, arrays["label_position"][places]
        for at in np.flatnonzero((ids == ".") | (ids == "")):
            ids[at] = f"{chromosomes[at]}:{positions[at]}:{second[at]}:{first[at]}"
        alleles = {"allele": np.where(flipped, second, first), "other_allele": np.where(flipped, first, second)}
        return {"variant": ids, "chromosome": chromosomes, "position": positions, **alleles}
