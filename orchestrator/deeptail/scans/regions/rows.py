"""The rows of ``regions``: one for each gene, mask, cut-off and test, and for ``omnibus`` one a gene."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from deeptail.scans.catalogue import TESTS, chosen_names
from deeptail.scans.common import spectrum_cost, unique_names
from deeptail.scans.genome.selection import Selection
from deeptail.scans.regions.masks import NO_WEIGHT, masks_of
from deeptail_estimators.regression.null_choice import level_for
from deeptail_estimators.regression.scores import SPARSE_BELOW
from deeptail_storage.genotypes.source import Moments

_OMNIBUS = "omnibus"


class _Cell(NamedTuple):
    mask: str
    max_maf: float
    held: np.ndarray  # marks its variants among the gene's


class _Row(NamedTuple):
    gene: int
    test: str
    mask: str
    max_maf: float
    size: int
    mac: float
    skip: str
    twin: int  # the earlier row that is the same hypothesis, or -1


def cut_offs(settings: Mapping[str, Any]) -> list[float]:
    return np.atleast_1d(settings["max_maf"]).tolist()


class Cells:
    """The distinct sets of variants that the masks and cut-offs make of the gene in a row of a study."""

    def __init__(self, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any], index: int) -> None:
        self._arrays = arrays
        cells = _cells(arrays, arrays["member_start"][index], arrays["member_stop"][index], cut_offs(settings))
        self.held = np.array(_distinct(cells))  # cells by the gene's variants
        numbers = {held.tobytes(): number for number, held in enumerate(self.held)}
        self._numbers = {cell[:2]: numbers.get(cell.held.tobytes(), -1) for cell in cells}

    def of(self, index: int) -> list[int]:
        """Those of one of the gene's rows. Only ``omnibus`` has more than one."""
        arrays = self._arrays
        if len(self._numbers) == 1 or arrays["column_test"][index] == _OMNIBUS:
            return list(range(len(self.held)))
        mask = arrays["column_mask"][index] if "column_mask" in arrays else ""
        return [self._numbers[mask, arrays["column_max_maf"][index]]]


def blocks_of(arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any], index: int) -> list[np.ndarray]:
    """Marks a tested row's variants among its gene's."""
    cells = Cells(arrays, settings, index)
    return list(cells.held[cells.of(index)])


def _cells(arrays: Mapping[str, np.ndarray], start: int, stop: int, limits: Sequence[float]) -> list[_Cell]:
    frequency = Moments(arrays["variant_counts"][arrays["members"][start:stop]]).mean / 2
    masks = masks_of(arrays, start, stop)
    return [_Cell(name, limit, held & (frequency <= limit)) for name, held in masks.items() for limit in limits]


def _distinct(cells: list[_Cell]) -> list[np.ndarray]:
    return list({cell.held.tobytes(): cell.held for cell in cells if cell.held.any()}.values())


def level_of(groups: int, masks: int, settings: Mapping[str, Any]) -> float:
    """The tail probability at which a null must hold: about the whole scan's Bonferroni threshold for one trait."""
    tests = chosen_names("regions", settings)
    each = masks * len(cut_offs(settings)) * len(set(tests) - {_OMNIBUS}) + (_OMNIBUS in tests)
    return level_for(groups * each)


def rows_of(selection: Selection, settings: Mapping[str, Any], people: int) -> dict[str, np.ndarray]:
    """The arrays with an entry for each row, not yet sorted."""
    genes, tests, limits = selection.hypotheses, chosen_names("regions", settings), cut_offs(settings)
    listed: list[_Row] = []
    for gene in range(len(genes["name"])):
        listed += _rows_of_gene(selection, gene, tests, limits, len(listed))
    owner, test, mask, max_maf, size, mac, skip, twin = zip(*listed, strict=True)
    rows = {key: values[list(owner)] for key, values in genes.items()}
    rows |= {
        "column_unit": rows["name"],
        "column_test": np.array(test, object),
        "column_max_maf": np.array(max_maf),
        "column_size": np.array(size),
        "column_mac": np.array(mac),
        "skip": np.array(skip, object),
        "twin": np.array(twin),
        "locality": np.argsort(np.lexsort((genes["name"].astype(str), genes["locality"])))[list(owner)],
    }
    rows["family"] = rows["locality"]
    if any(mask):
        rows["column_mask"] = np.array(mask, object)
    varying = (
        len(selection.shared.get("mask_names", ())) > 1 or "domain_names" in selection.shared,
        len(limits) > 1,
        len(tests) > 1,
    )
    rows["name"] = unique_names([_name(genes["name"][row.gene], row, *varying) for row in listed])
    computed = np.bincount(owner, rows["twin"] < 0)
    rows["cost"] = (_costs(selection, people) / computed)[list(owner)] + 2e-4 * (computed > 1)[list(owner)]
    return rows


def _rows_of_gene(selection: Selection, gene: int, tests: list[str], limits: list[float], first: int) -> Iterator[_Row]:
    """They will be numbered from `first`."""
    arrays, (start, stop) = selection.shared, (selection.hypotheses[f"member_{end}"][gene] for end in ("start", "stop"))
    cells = _cells(arrays, start, stop, limits)
    copies = Moments(arrays["variant_counts"][arrays["members"][start:stop]]).total
    unweighted = np.isnan(arrays["member_weight"][start:stop]) if "member_weight" in arrays else False
    wanted = [(test, *cell[:2], [cell.held]) for test in tests if test != _OMNIBUS for cell in cells]
    if _OMNIBUS in tests:
        wanted.append((_OMNIBUS, "", max(limits), _distinct(cells) or [cells[0].held]))
    seen: dict[tuple, int] = {}
    for number, (test, mask, limit, blocks) in enumerate(wanted, first):
        held, row = np.logical_or.reduce(blocks), TESTS["regions"][test]
        size, weighted = int(held.sum()), "weights" in row.options
        skip = selection.hypotheses["skip"][gene] or "no usable variant" * (not size)
        skip = skip or NO_WEIGHT * bool(weighted and (held & unweighted).any())
        # With one variant the weighted tests are all one test, and with one block the omnibus is SKAT-O.
        kind = "" if weighted and size == 1 else "skato" if test == _OMNIBUS else test
        twin = number if skip else seen.setdefault((kind, *(block.tobytes() for block in blocks)), number)
        yield _Row(gene, test, mask, limit, size, copies[held].sum(), skip, -1 if twin == number else twin)


def _name(unit: str, row: _Row, masks: bool, limits: bool, tests: bool) -> str:
    """The gene's name, and whatever differs between the scan's rows."""
    cell = [row.mask] * masks + [np.format_float_positional(row.max_maf)] * limits
    return "/".join([unit, *cell * (row.test != _OMNIBUS), *[row.test] * tests])


def _costs(selection: Selection, people: int) -> np.ndarray:
    sizes = selection.sizes * (selection.hypotheses["skip"] == "")
    others = people - selection.shared["variant_counts"][selection.shared["members"], 0]
    total = np.append(0, np.cumsum(others.astype(np.int64)))
    listed = total[selection.hypotheses["member_stop"]] - total[selection.hypotheses["member_start"]]
    listing = spectrum_cost(sizes, 1) + 1e-10 * sizes**3.0 + 1e-10 * sizes * people + 2e-7 * listed
    return np.where(listed < SPARSE_BELOW * sizes * people, listing, spectrum_cost(sizes, people))
