"""The rows of ``regions``: one for each gene, mask, cut-off and test, and for ``omnibus`` one a gene."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deeptail.engine.study import Rows
from deeptail.scans.catalogue import TESTS
from deeptail.scans.common import spectrum_cost, unique_names
from deeptail.scans.genome.selection import Selection
from deeptail.scans.regions.masks import NO_WEIGHT
from deeptail.scans.regions.records import Masks, RegionsData, RegionsSettings
from deeptail_estimators.regression.normal_error import level_for
from deeptail_estimators.regression.scores import SPARSE_BELOW
from deeptail_storage.genotypes.source import Moments
from deeptail_storage.records import take

_OMNIBUS = "omnibus"


class _Subset(NamedTuple):
    """The variants of a gene that one mask holds under one cut-off."""

    mask: str
    max_maf: float
    held: np.ndarray  # marks them among the gene's


class _Row(NamedTuple):
    gene: int
    test: str
    mask: str
    max_maf: float
    size: int
    mac: float
    skip: str
    twin: int  # the earlier row that is the same hypothesis, or -1


class Subsets:
    """The distinct subsets of variants that the masks and cut-offs make of the gene in row `index` of a study."""

    def __init__(self, rows: Rows, data: RegionsData, settings: RegionsSettings, index: int) -> None:
        self._columns, moments = rows.columns, Moments(data.variants.counts[data.members.of(index)])
        subsets = _subsets(moments, data.masks, data.members.span(index), settings.cut_offs)
        self.held = np.array(_distinct(subsets))  # subsets by the gene's variants
        numbers = {held.tobytes(): number for number, held in enumerate(self.held)}
        self._numbers = {subset[:2]: numbers.get(subset.held.tobytes(), -1) for subset in subsets}

    def of_row(self, index: int) -> list[int]:
        """The subsets that one of the gene's rows tests. Only ``omnibus`` has more than one."""
        if len(self._numbers) == 1 or self._columns["test"][index] == _OMNIBUS:
            return list(range(len(self.held)))
        mask = self._columns["mask"][index] if "mask" in self._columns else ""
        return [self._numbers[mask, self._columns["max_maf"][index]]]


def _subsets(moments: Moments, masks: Masks | None, span: slice, limits: Sequence[float]) -> list[_Subset]:
    """Every combination of a mask and a cut-off for one gene. Without masks there is one that holds all variants."""
    frequency = moments.mean / 2
    by_mask = {"": np.ones(len(frequency), bool)} if masks is None else masks.among(span)
    return [_Subset(name, limit, held & (frequency <= limit)) for name, held in by_mask.items() for limit in limits]


def _distinct(subsets: list[_Subset]) -> list[np.ndarray]:
    return list({subset.held.tobytes(): subset.held for subset in subsets if subset.held.any()}.values())


def null_level(groups: int, masks: Masks | None, settings: RegionsSettings) -> float:
    """The tail probability at which a null must hold: about the whole scan's Bonferroni threshold for one trait."""
    subsets = (1 if masks is None else len(masks.names)) * len(settings.cut_offs)
    return level_for(groups * (subsets * len(set(settings.tests) - {_OMNIBUS}) + (_OMNIBUS in settings.tests)))


def make_rows(
    selection: Selection,
    masks: Masks | None,
    weights: np.ndarray | None,
    settings: RegionsSettings,
    trait: str,
    people: int,
) -> tuple[Rows, np.ndarray]:
    """The sorted rows of a trait, and the group of the `selection` that each is of."""
    genes = selection.groups
    listed: list[_Row] = []
    for gene in range(len(genes.name)):
        listed += _rows_of_gene(selection, gene, masks, weights, settings, len(listed))
    owner, test, mask, max_maf, size, mac, skip, twin = zip(*listed, strict=True)
    owners, twins = np.array(owner), np.array(twin)
    columns = take(genes, owners).columns() | {
        "unit": genes.name[owners],
        "test": np.array(test, object),
        "max_maf": np.array(max_maf),
        "size": np.array(size),
        "mac": np.array(mac),
        "trait": np.full(len(listed), trait, object),
    }
    if any(mask):
        columns["mask"] = np.array(mask, object)
    has_several_masks = masks is not None and (len(masks.names) > 1 or masks.domains is not None)
    varying = has_several_masks, len(settings.cut_offs) > 1, len(settings.tests) > 1
    names = unique_names([_row_name(genes.name[row.gene], row, *varying) for row in listed])
    computed = np.bincount(owners, twins < 0)
    cost = (_costs(selection, people) / computed)[owners] + 2e-4 * (computed > 1)[owners]
    rank = np.argsort(np.lexsort((genes.name.astype(str), selection.locality)))[owners]
    rows = Rows.of(names, cost, locality=rank, skip=np.array(skip, object), twin=twins, family=rank, columns=columns)
    rows, order = rows.sort_by_name()
    return rows, owners[order]


def _rows_of_gene(
    selection: Selection,
    gene: int,
    masks: Masks | None,
    weights: np.ndarray | None,
    settings: RegionsSettings,
    first: int,
) -> Iterator[_Row]:
    """The rows of one gene, which will be numbered from `first`."""
    span, moments = selection.members.span(gene), Moments(selection.variants.counts[selection.members.of(gene)])
    subsets, copies = _subsets(moments, masks, span, settings.cut_offs), moments.total
    unweighted = False if weights is None else np.isnan(weights[span])
    wanted = [(test, *subset[:2], [subset.held]) for test in settings.tests if test != _OMNIBUS for subset in subsets]
    if _OMNIBUS in settings.tests:
        wanted.append((_OMNIBUS, "", max(settings.cut_offs), _distinct(subsets) or [subsets[0].held]))
    seen: dict[tuple, int] = {}
    for number, (test, mask, limit, blocks) in enumerate(wanted, first):
        held, row = np.logical_or.reduce(blocks), TESTS["regions"][test]
        size, weighted = int(held.sum()), "weights" in row.options
        skip = selection.groups.skip[gene] or "no usable variant" * (not size)
        skip = skip or NO_WEIGHT * bool(weighted and (held & unweighted).any())
        # With one variant the weighted tests are all one test, and with one block the omnibus is SKAT-O.
        kind = "" if weighted and size == 1 else "skato" if test == _OMNIBUS else test
        twin = number if skip else seen.setdefault((kind, *(block.tobytes() for block in blocks)), number)
        yield _Row(gene, test, mask, limit, size, copies[held].sum(), skip, -1 if twin == number else twin)


def _row_name(unit: str, row: _Row, masks: bool, limits: bool, tests: bool) -> str:
    """The gene's name, and whatever differs between the scan's rows."""
    subset = [row.mask] * masks + [np.format_float_positional(row.max_maf)] * limits
    return "/".join([unit, *subset * (row.test != _OMNIBUS), *[row.test] * tests])


def _costs(selection: Selection, people: int) -> np.ndarray:
    """Modelled seconds to load each gene, from its carriers if they are few and otherwise from dense blocks."""
    members, sizes = selection.members, selection.members.sizes * (selection.groups.skip == "")
    others = people - selection.variants.counts[members.index, 0]
    total = np.append(0, np.cumsum(others.astype(np.int64)))
    listed = total[members.stop] - total[members.start]
    listing = spectrum_cost(sizes, 1) + 1e-10 * sizes**3.0 + 1e-10 * sizes * people + 2e-7 * listed
    return np.where(listed < SPARSE_BELOW * sizes * people, listing, spectrum_cost(sizes, people))
