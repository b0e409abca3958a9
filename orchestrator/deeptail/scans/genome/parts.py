"""How ``genes`` and ``regions`` take part of a genome, and find the variants to condition on."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from deeptail.engine.settings import NEVER, Added
from deeptail.engine.study import Study
from deeptail.scans.assembled import answering_to, unknown_rows
from deeptail.scans.common import FileScan, Reading
from deeptail.scans.genome.options import GroupingOptions, PartOptions, SampleFile, parse_regions
from deeptail.scans.genome.variant_sets import ByList, ByWindow, Grouping
from deeptail.scans.keywords import flag
from deeptail.scans.options import listed
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.filters import ALL, PASSED
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, counted, examples
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import read_lines

ADDED = {
    **Study.added,
    **dict.fromkeys(("chr", "exclude_region", "condition"), Added(before=None, default=NEVER)),
    # None: FILTER counts in summary statistics, but not in genotypes.
    "filters": Added(before=None, default=PASSED),
}


class GenomeScan(FileScan, PartOptions, GroupingOptions):
    """A scan of groups of variants in a file of genotypes."""

    sample: SampleFile

    def _read_panel(self, keyword: str, title: str, log: Reading) -> Panel:
        filters = str(self.filters or ALL)
        panel = read_panel(getattr(self, keyword), keyword, log.limits, self.chr_set, self.sample, filters)
        log.panel(title, panel)
        # Without the field the default changes nothing, and parts that began before it was a setting can be merged.
        log.settings(self, filters=self.filters if panel.format.has_vcf_columns or self.filters != PASSED else None)
        return panel

    def _narrow(self, grouping: Grouping, panel: Panel, log: Reading) -> None:
        """Leave the groups that are asked for. Each keeps all its variants, on whatever chromosomes."""
        present = _labels(panel.spellings.texts, panel.numbering)
        log.attributes["chromosomes"] = [
            present[code] for code in sorted(present.keys() & set(grouping.codes.tolist()))
        ]
        labels = None
        if self.chr is not None:
            codes = _labels(listed(self.chr), panel.numbering)
            labels, absent = [codes[code] for code in sorted(codes)], [codes[code] for code in codes.keys() - present]
            grouping.wanted &= np.isin(grouping.codes, list(codes))
            if len(absent) == len(codes) or not grouping.wanted.any():
                raise InputError(
                    f"--chr: nothing in {grouping.source} has genotypes on {examples(labels, 8)}; "
                    f"give some of {examples(log.attributes['chromosomes'], 30)}"
                )
            if absent:
                log(Caution(f"--chr: {panel.variant_file} has no variant on {examples(sorted(absent), 8)}"))
        log.settings(self, "window", "condition", chr=labels)
        if isinstance(grouping, ByList):
            self._mark("the sets or annotations", *grouping.content(), panel, log)
        only = listed(self.only)
        if only and isinstance(grouping, ByWindow):
            grouping.wanted &= np.isin(grouping.codes, [panel.numbering.code(name.split(":")[0]) for name in only])
            if not grouping.wanted.any():
                raise InputError(f"--only: no row is named {examples(only)}; a window's is like '1:1000-2000'")
        elif only:
            # A row's name is its group's, and perhaps more after a slash.
            starts = {name: [name[: mark.start()] for mark in re.finditer("/|$", name)] for name in only}
            marked, unknown = answering_to(grouping.outline, [start for own in starts.values() for start in own])
            if lost := [name for name, own in starts.items() if set(own) <= set(unknown)]:
                raise unknown_rows(lost, grouping.outline)
            grouping.wanted &= marked
            if not grouping.wanted.any():
                raise InputError(f"--only: {examples(only)} is not on the chromosomes of --chr; leave that out")

    def _mark(self, what: str, rows: np.ndarray, values: np.ndarray, panel: Panel, log: Reading) -> None:
        """Parts that flags cut from the same genotypes must agree on it. Others may each have a piece of its file."""
        if self.chr is not None or self.only is not None:
            places = panel.places[rows]
            log.mark(f"{what} among {len(panel):,} variants", places, values.view(np.int64) + 3 * places, panel.labels)

    def _barred(self, panel: Panel, log: Reading) -> dict[str, np.ndarray]:
        """By the reason, marks the panel's variants that no test may use."""
        barred = {"that fail FILTER": panel.failed}
        for keyword in ("extract", "exclude"):
            if (given := getattr(self, keyword)) is not None:
                rows = _listed_variants(given, keyword, panel, log)
                log.source(keyword, given, rows)
                self._mark(flag(keyword), rows, panel.places[rows], panel, log)
                barred[f"by {flag(keyword)}"] = marked = np.full(len(panel), keyword == "extract")
                marked[rows] = keyword != "extract"
        spelt = set()
        for name, start, stop in parse_regions(self.exclude_region):
            low, high = genome.places(np.full(2, panel.numbering.code(name)), np.array([max(start, 1), stop]))
            inside = (panel.places >= max(low, 1)) & (panel.places <= high)
            barred["in --exclude-region"] = barred.get("in --exclude-region", False) | inside
            spelt.add(text := f"{panel.numbering.label(name)}:{start}-{stop}")
            if not inside.any():
                log(Caution(f"--exclude-region: {panel.variant_file} has no variant in {text}; positions are in bp"))
        log.settings(self, exclude_region=sorted(spelt) or None)
        return barred

    def _conditioning(self, panel: Panel, log: Reading) -> np.ndarray:
        """The ascending rows of the variants of ``--condition``."""
        if not (names := listed(self.condition)):
            return np.zeros(0, np.int64)
        asked, rows = panel.names.pairs(names)
        if absent := [name for place, name in enumerate(names) if place not in asked]:
            raise InputError(
                f"--condition: {panel.variant_file} has no variant {examples(absent, 8)}; its IDs are like "
                f"{examples(panel.ids[:3].to_pylist())}, and chromosome:position:ref:alt also names one"
            )
        # A name means the record that passes, if it has one.
        is_meant = ~panel.failed[rows] | ~np.isin(asked, asked[~panel.failed[rows]])
        asked, rows = asked[is_meant], rows[is_meant]
        if failing := [names[place] for place in np.unique(asked[panel.failed[rows]])]:
            raise InputError(
                f"--condition: {examples(failing, 8)} fails FILTER in {panel.variant_file}; condition on another "
                "variant, or list its verdict with --filters"
            )
        if several := [name for place, name in enumerate(names) if (asked == place).sum() > 1]:
            log(Caution(f"--condition: {examples(several)} names several variants, and all of them are taken"))
        return np.unique(rows).astype(np.int64)


def _labels(names: Iterable[str], numbering: genome.Numbering) -> dict[int, str]:
    """Of the chromosomes that these names stand for, by their codes."""
    return {int(genome.on_x(numbering.code(name))): numbering.label(name) for name in names}


def _listed_variants(given: Any, keyword: str, panel: Panel, log: Reading) -> np.ndarray:
    """As in PLINK, every word of a file is an ID."""
    source, ids = str(given) if is_path(given) else keyword, panel.names
    if is_path(given):
        names = [word for _, line in read_lines(given, log.limits) for word in re.findall(r'[^\s,"]+', line)]
    else:
        names = [str(name) for name in np.ravel(given if hasattr(given, "shape") else list(given))]
    log(f"Variants to {keyword} {source}: {counted(len(names), 'ID')}")
    if keyword == "extract":
        if not names:
            raise InputError(f"{source}: it names no variant; list those to keep, or leave out --extract")
        return np.unique(ids.find(pa.chunked_array([pa.array(names, pa.string())]), source, log)[1])
    if not (rows := np.unique(ids.pairs(names)[1])).size and names:
        log(
            Caution(
                f"{source}: none of its IDs is in {panel.variant_file}, whose own are like "
                f"{examples(panel.ids[:3].to_pylist())}, so --exclude leaves nothing out",
                # They are people's if the file was meant for --remove.
                private=f"it has {examples(names)}",
            )
        )
    return rows
