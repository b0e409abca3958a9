"""How ``genes`` and ``regions`` take part of a genome, and find the variants to condition on."""

import os
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from deeptail.scans.assembled import match_names, unknown_rows
from deeptail.scans.common import FileScan, Reading
from deeptail.scans.genome.options import GroupingOptions, PartOptions, SampleFile, parse_regions
from deeptail.scans.genome.study import GenomeSettings
from deeptail.scans.genome.variant_sets import ByList, ByWindow, Grouping
from deeptail.scans.keywords import flag
from deeptail.scans.options import IdList, split_names
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, count_of, examples
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import read_lines


class GenomeScan(FileScan, PartOptions, GroupingOptions):
    """A scan of groups of variants in a file of genotypes."""

    sample: SampleFile

    def _read_panel(self, keyword: str, title: str, log: Reading) -> Panel:
        panel = read_panel(getattr(self, keyword), keyword, log.limits, self.chr_set, self.sample, str(self.filters))
        log.describe_panel(title, panel)
        return panel

    def _genome_settings(self, panel: Panel) -> GenomeSettings:
        """These options, with the chromosomes named as the panel's species names them."""
        chromosomes = _labels(split_names(self.chr), panel.numbering)
        regions = {_region_text(region, panel) for region in parse_regions(self.exclude_region)}
        return GenomeSettings(
            window=np.array(self.window, float).tolist(),
            chr=[chromosomes[code] for code in sorted(chromosomes)] or None,
            exclude_region=sorted(regions) or None,
            filters=str(self.filters),
            condition=split_names(self.condition) or None,
        )

    def _narrow(self, grouping: Grouping, panel: Panel, log: Reading) -> None:
        """Want only the groups of ``--chr`` and ``--only``. Each keeps all its variants, on whatever chromosomes."""
        present = _labels(panel.spellings.texts, panel.numbering)
        log.chromosomes = [present[code] for code in sorted(present.keys() & set(grouping.codes.tolist()))]
        if self.chr is not None:
            codes = _labels(split_names(self.chr), panel.numbering)
            labels, absent = [codes[code] for code in sorted(codes)], [codes[code] for code in codes.keys() - present]
            grouping.wanted &= np.isin(grouping.codes, list(codes))
            if len(absent) == len(codes) or not grouping.wanted.any():
                raise InputError(
                    f"--chr: nothing in {grouping.source} has genotypes on {examples(labels, 8)}; "
                    f"give some of {examples(log.chromosomes, 30)}"
                )
            if absent:
                log(Caution(f"--chr: {panel.variant_file} has no variant on {examples(sorted(absent), 8)}"))
        if isinstance(grouping, ByList):
            self._mark("the sets or annotations", *grouping.content(), panel, log)
        only = split_names(self.only)
        if only and isinstance(grouping, ByWindow):
            grouping.wanted &= np.isin(grouping.codes, [panel.numbering.code(name.split(":")[0]) for name in only])
            if not grouping.wanted.any():
                raise InputError(f"--only: no row is named {examples(only)}; a window's is like '1:1000-2000'")
        elif only:
            # A row's name is its group's, and perhaps more after a slash.
            starts = {name: [name[: mark.start()] for mark in re.finditer("/|$", name)] for name in only}
            known = grouping.outline.name, grouping.outline.symbol
            marked, unknown = match_names([start for own in starts.values() for start in own], *known)
            if lost := [name for name, own in starts.items() if set(own) <= set(unknown)]:
                raise unknown_rows(lost, *known)
            grouping.wanted &= marked
            if not grouping.wanted.any():
                raise InputError(f"--only: {examples(only)} is not on the chromosomes of --chr; leave that out")

    def _mark(self, what: str, rows: np.ndarray, values: np.ndarray, panel: Panel, log: Reading) -> None:
        """Record an input in which parts must agree if flags cut them from the same genotypes.

        Parts that have genotypes of their own may each have a piece of its file.
        """
        if self.chr is not None or self.only is not None:
            places = panel.places[rows]
            log.mark(f"{what} among {len(panel):,} variants", places, values.view(np.int64) + 3 * places, panel.labels)

    def _excluded_variants(self, panel: Panel, log: Reading) -> dict[str, np.ndarray]:
        """For each reason to exclude variants, a mask of the panel's variants that it excludes."""
        barred = {"that fail FILTER": panel.failed}
        for keyword in ("extract", "exclude"):
            if (given := getattr(self, keyword)) is not None:
                rows = _listed_variants(given, keyword, panel, log)
                log.source(keyword, given, rows)
                self._mark(flag(keyword), rows, panel.places[rows], panel, log)
                barred[f"by {flag(keyword)}"] = marked = np.full(len(panel), keyword == "extract")
                marked[rows] = keyword != "extract"
        for name, start, stop in parse_regions(self.exclude_region):
            low, high = genome.places(np.full(2, panel.numbering.code(name)), np.array([max(start, 1), stop]))
            inside = (panel.places >= max(low, 1)) & (panel.places <= high)
            barred["in --exclude-region"] = barred.get("in --exclude-region", False) | inside
            if not inside.any():
                text = _region_text((name, start, stop), panel)
                log(Caution(f"--exclude-region: {panel.variant_file} has no variant in {text}; positions are in bp"))
        return barred

    def _condition_rows(self, panel: Panel, log: Reading) -> np.ndarray:
        """The ascending rows of the variants of ``--condition``."""
        if not (names := split_names(self.condition)):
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


def _region_text(region: tuple[str, int, int], panel: Panel) -> str:
    return f"{panel.numbering.label(region[0])}:{region[1]}-{region[2]}"


def _labels(names: Iterable[str], numbering: genome.Numbering) -> dict[int, str]:
    """The usual labels of the chromosomes that these names stand for, by their codes."""
    return {int(genome.on_x(numbering.code(name))): numbering.label(name) for name in names}


def _listed_variants(given: IdList, keyword: str, panel: Panel, log: Reading) -> np.ndarray:
    """The panel's rows that ``--extract`` or ``--exclude`` names. As in PLINK, every word of a file is an ID."""
    source, ids = str(given) if is_path(given) else keyword, panel.names
    if isinstance(given, str | os.PathLike):
        names = [word for _, line in read_lines(given, log.limits) for word in re.findall(r'[^\s,"]+', line)]
    else:
        names = [str(name) for name in np.ravel(np.asarray(given) if hasattr(given, "shape") else list(given))]
    log(f"Variants to {keyword} {source}: {count_of(len(names), 'ID')}")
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
