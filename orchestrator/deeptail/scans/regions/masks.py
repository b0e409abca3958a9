"""Masks, which pick a gene's variants by their labels, and weights from a file."""

import numpy as np
import pyarrow as pa

from deeptail.scans.common import Reading
from deeptail.scans.genome.selection import Selection
from deeptail.scans.genome.variant_sets import ByList, Grouping
from deeptail.scans.regions.options import RegionsOptions
from deeptail.scans.regions.records import Domains, Masks
from deeptail_storage.annotations import labels as annotations
from deeptail_storage.annotations.labels import Annotations, Coded, GroupFile
from deeptail_storage.annotations.mask_definitions import MaskDefinitions
from deeptail_storage.annotations.weights import Weights, group_weights, read_weights
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, count_of, examples

NO_WEIGHT = "a variant has no weight; give it one, or 0 to leave it out"


class ByMask(ByList):
    """Genes, each with the variants that some mask holds."""

    def __init__(self, found: Annotations, masks: dict[str, list[str]], panel: Panel, weights: Weights | None) -> None:
        super().__init__(found.genes.texts, [None] * len(found.genes.texts), found.genes.codes, found.rows, panel)
        self.source, self.weights, self._masks, self._domains = found.source, weights, masks, found.domains
        self._labels = sorted({label for held in masks.values() for label in held})
        self._codes = found.labels.among(self._labels)
        self._usable = self._codes >= 0
        if not self._usable.any():
            raise InputError(
                f"{found.source}: no genotyped variant of a gene has one of the labels {examples(self._labels, 12)}; "
                "choose other masks, or check that the files belong together"
            )

    def content(self) -> tuple[np.ndarray, np.ndarray]:
        rows, keys = super().content()
        return rows, keys + self._codes.astype(np.uint64)

    def masks(self, selection: Selection) -> Masks:
        """The masks over the members of a `selection`, which must be the latest that this grouping has arranged."""
        domains = None
        if self._domains:
            used, codes = np.unique(self._domains.codes[self._taken], return_inverse=True)
            domains = Domains(np.array(self._domains.texts, object)[used], codes.astype(np.int32))
        labels = np.array([[label in held for label in self._labels] for held in self._masks.values()])
        masks = Masks(np.array(list(self._masks), object), labels, self._codes[self._taken], domains)
        return masks if selection.origin is None else masks.keep(selection.origin)


class MaskScan(RegionsOptions):
    """The part of the ``regions`` scan that reads masks and weights."""

    def _read_masks(self, panel: Panel, log: Reading) -> Grouping:
        ids, sets, weights = panel.names, self.sets, None
        if self.masks is None:
            definitions = MaskDefinitions.read(self.mask_def, log.limits)
        else:
            definitions = MaskDefinitions.from_option(self.masks)
        if sets is None:
            found = annotations.read_regenie(self.anno_file, self.set_list, definitions.mentioned, ids, log.limits, log)
        elif annotations.is_group_file(sets, ids, log.limits):
            file = GroupFile(sets, ids, log.limits, log)
            found = file.annotations()
            if file.has_weights and self.weight_file is None and self.weights == "standardised":
                weights = group_weights(file, ids)
            elif file.has_weights:
                log(f"  its weights give way to {'--weights' if self.weight_file is None else '--weight-file'}")
        else:
            raise InputError(
                f"{sets if isinstance(sets, str) else 'sets'}: it has no var and anno lines, so no labels for masks; "
                "give SAIGE's group file, or REGENIE's files as --anno-file and --set-list, or leave the masks out"
            )
        masks = definitions.resolve(set(found.labels.texts), found.source, log)
        labels = [part for column in (found.labels, found.domains) if column for part in _content(column)]
        members = *_content(found.genes), found.rows
        if sets is None:
            log.source("set_list", self.set_list, *members)
            log.source("anno_file", self.anno_file, *labels)
        else:
            log.source("sets", sets, *members, *labels)
        # One keyword, since the same masks are the same run however they are given.
        log.source("masks", self.mask_def, *(np.array([name, *held], object) for name, held in masks.items()))
        return ByMask(found, masks, panel, weights)

    def _read_weights(self, panel: Panel, grouping: Grouping, log: Reading) -> Weights | None:
        weights = grouping.weights if isinstance(grouping, ByMask) else None
        if self.weight_file is not None:
            weights = read_weights(self.weight_file, panel.names, log.limits, log)
        if weights is not None:
            given = self.sets if self.weight_file is None else self.weight_file
            log.source("weight_file", given, np.array(weights.genes or [], object), weights.keys, weights.values)
        return weights


def _content(column: Coded) -> tuple[np.ndarray, np.ndarray]:
    return np.array(column.texts, object), column.codes


def weigh_members(weights: Weights, selection: Selection, panel: Panel, log: Reading) -> np.ndarray:
    """Drop the members of weight 0 from the `selection`, and return the weights of the others, NaN where unknown."""
    groups, (owners, entries) = selection.groups, selection.entries()
    rows = selection.variants.row[selection.members.index[entries]]
    known = set(weights.genes or ())
    names = [
        next((one for one in (name, symbol, name.partition("@")[0]) if one in known), name)
        for name, symbol in zip(groups.name, groups.name if groups.symbol is None else groups.symbol, strict=True)
    ]
    values = weights.of(Coded.of([pa.array(names, pa.string())]).take(owners), rows)
    missing, kept = np.isnan(values), values != 0
    if not (values > 0).any():
        raise InputError(f"{weights.source}: no variant that is tested has a weight above 0; give each a weight")
    log(
        f"Weights: those of {weights.source}, from {values[values > 0].min():.3g} to {np.nanmax(values):.3g}, times "
        f"the minor allele's count; {count_of(int((~kept).sum()), 'variant')} of weight 0 left out"
    )
    if missing.any():
        lacking = (panel.ids[int(row)].as_py() for row in rows[missing])
        log(
            Caution(
                f"{weights.source} has no weight for {count_of(int(missing.sum()), 'variant')} ({examples(lacking)}), "
                f"so the rows of {count_of(len(np.unique(owners[missing])), 'gene')} that hold one are skipped; "
                "give each a weight, or 0 to leave it out"
            )
        )
    selection.keep(kept)
    selection.skip(selection.members.sizes == 0, "every variant has the weight 0")
    return values[kept]
