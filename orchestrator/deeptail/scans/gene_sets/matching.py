"""Matching sets of genes to the rows of an expression table or a ranked list."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deeptail.engine.study import Rows
from deeptail.scans.common import FileScan, Members, Reading, unique_names
from deeptail.scans.gene_sets.options import GeneSetOptions
from deeptail_storage.annotations.sets import read_sets, report_overlap
from deeptail_storage.errors import InputError
from deeptail_storage.messages import count_of


class MatchedSets(NamedTuple):
    """The sets of a scan, in the order of their file."""

    names: np.ndarray
    skip: np.ndarray  # why a set is not tested, or ""
    sizes: np.ndarray  # the number of its genes that were found
    members: Members  # as positions among the genes; none for a set that is skipped

    def sorted_rows(self, cost: np.ndarray, locality: np.ndarray | None = None) -> tuple[Rows, Members]:
        """The study's rows, and the members in their order. Without `locality`, rows are packed by name."""
        locality = np.zeros(len(cost)) if locality is None else locality
        rows = Rows.of(self.names, cost, locality=locality, skip=self.skip, columns={"size": self.sizes})
        rows, order = rows.sort_by_name()
        return rows, self.members.of_groups(order)


class GeneSetScan(FileScan, GeneSetOptions):
    """A scan with one hypothesis for each set of genes."""

    def _match_sets(self, genes: np.ndarray, source: str, log: Reading, *, whole_allowed: bool = True) -> MatchedSets:
        """Read the sets, and find their members among the `genes`, which are from `source`."""
        rows = defaultdict(list)
        for row, gene in enumerate(genes):
            rows[gene].append(row)

        def known(names: Sequence[str]) -> np.ndarray:
            return np.array([name in rows for name in names], bool)

        sets = read_sets(self.sets, log.limits, log, file_format=self.sets_format, known=known)
        named = set().union(*(one.members for one in sets.sets))
        report_overlap(sets, named, len(named & rows.keys()), genes, source, log)
        members = [sorted(row for gene in one.members for row in rows.get(gene, ())) for one in sets.sets]
        sizes = np.array([len(part) for part in members])
        skip = np.full(len(sizes), "", object)
        if not whole_allowed:
            skip[sizes == len(genes)] = "it holds every gene"
        skip[sizes > self.max_size] = f"more than {self.max_size:,} genes; raise --max-size"
        skip[sizes < self.min_size] = f"fewer than {self.min_size:,} genes; lower --min-size"
        skip[sizes == 0] = "no member has data"
        tested = skip == ""
        if not tested.any():
            raise InputError(
                f"{sets.source}: no set can be tested, since they have {sizes.min():,} to {sizes.max():,} of the "
                f"{len(genes):,} genes in {source}; change --min-size ({self.min_size}) or --max-size ({self.max_size})"
            )
        log(
            f"{count_of(int(tested.sum()), 'set')} to test; skipped {int((sizes < self.min_size).sum()):,} with fewer "
            f"than {self.min_size:,} genes and {int((~tested & (sizes >= self.min_size)).sum()):,} that are too large"
        )
        names = unique_names([one.name for one in sets.sets])
        log.source("sets", self.sets, names, np.array(["\t".join(one.members) for one in sets.sets], object))
        stops = np.cumsum(sizes * tested)
        index = np.array([row for i in np.flatnonzero(tested) for row in members[i]], np.int32)
        return MatchedSets(names, skip, sizes, Members(stops - sizes * tested, stops, index))
