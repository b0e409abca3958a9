"""Enrichment of sets of genes at the ends of a ranked list."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import numpy as np

from deeptail.engine.study import Column, Loaded
from deeptail.scans.common import Members, Reading
from deeptail.scans.gene_sets.matching import GeneSetScan
from deeptail.scans.gene_sets.options import GseaOptions
from deeptail.scans.options import document_options
from deeptail.scans.study import ScanStudy
from deeptail_estimators.core.checks import Alternative
from deeptail_storage.errors import InputError
from deeptail_storage.expression.ranks import Ranks, read_ranks
from deeptail_storage.messages import Caution

if TYPE_CHECKING:
    from deeptail_estimators.enrichment.hypothesis import Enrichment

_COLUMNS = {
    "nes": Column("normalised enrichment score"),
    "leading_edge": Column("the members that make the enrichment score"),
}


@dataclass(frozen=True)
class GseaSettings:
    alternative: Alternative
    min_size: int
    max_size: int


@dataclass(frozen=True, eq=False)
class GseaData:
    scores: np.ndarray  # of all genes in the ranked list
    members: Annotated[Members, "member_"]  # each set's genes, as positions in `scores`

    def enrichment(self, index: int, alternative: Alternative) -> "Enrichment":
        """The hypothesis of one set."""
        from deeptail_estimators.enrichment.hypothesis import Enrichment  # late, as no other scan needs it

        return Enrichment(self.scores, self.members.of(index), alternative)


class GseaStudy(ScanStudy[GseaData, GseaSettings]):
    kind = "gsea"
    data_type, settings_type = GseaData, GseaSettings
    columns = _COLUMNS
    usual_null = "permutation"

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            note = self.rows.skip[index]
            yield Loaded(None, note) if note else Loaded(self.data.enrichment(index, self.settings.alternative))


@document_options
class GSEA(GseaOptions, GeneSetScan):
    """Tests gene sets for enrichment in a ranked list, as ``deeptail gsea`` does.

    >>> import numpy as np, deeptail as dt
    >>> ranks = {f"g{i}": score for i, score in enumerate(np.linspace(3, -3, 200))}
    >>> sets = {"top": list(ranks)[:45:3], "spread": list(ranks)[5::13]}
    >>> results = dt.run(dt.scans.GSEA(ranks=ranks, sets=sets), workers=1)
    >>> results["rejected"].sel(procedure="bh").to_series().to_dict()
    {'spread': False, 'top': True}
    """

    def _read(self, log: Reading) -> GseaStudy:
        ranks = read_ranks(self.ranks, log.limits, log, score=self.score, gene_column=self.gene_column)
        self._check_scores(ranks, log)
        log.source("ranks", self.ranks, ranks.names, ranks.scores)
        names = _shuffle_ties(ranks.names, ranks.scores)
        sets = self._match_sets(names, ranks.source, log, whole_allowed=False)
        # Sets of one size have the same null, so they are packed together.
        rows, members = sets.sorted_rows(3e-4 + 1e-5 * sets.members.sizes, locality=sets.members.sizes)
        data = GseaData(ranks.scores, members)
        normalised, edges = np.full(len(rows), np.nan), np.full(len(rows), "", object)
        for index in np.flatnonzero(rows.skip == "").tolist():
            enrichment = data.enrichment(index, self.alternative)
            normalised[index], edges[index] = enrichment.normalised_score, ",".join(names[enrichment.leading_edge])
        rows.columns.update(nes=normalised, leading_edge=edges)
        log(
            Caution(
                "random sets ignore the correlation between genes, so sets of co-expressed genes get p-values "
                "that are too small; with the expression table at hand, confirm them with deeptail sets"
            )
        )
        settings = GseaSettings(self.alternative, self.min_size, self.max_size)
        return GseaStudy.of(rows, data, log.provenance(settings))

    def _check_scores(self, ranks: Ranks, log: Reading) -> None:
        scores = ranks.scores
        if scores.min() == scores.max():
            raise InputError(
                f"{ranks.source}: all {len(scores):,} scores are equal ({scores[0]:g}), so they rank nothing; "
                "give each gene a test statistic or a fold change"
            )
        positive, negative = int((scores > 0).sum()), int((scores < 0).sum())
        tied = len(scores) - len(np.unique(scores))
        log(f"  {positive:,} positive and {negative:,} negative scores; {tied:,} tie with another")
        if tied > len(scores) / 4:
            log(
                Caution(
                    f"{len(scores):,} genes have only {len(scores) - tied:,} distinct scores; tied genes are put "
                    "in an arbitrary order, and another would give other p-values, so rank by a finer score such as a "
                    "test statistic"
                )
            )
        side = "greater" if positive else "less"
        if not (positive and negative) and self.alternative != side:
            log(
                Caution(
                    f"no score is {'negative' if positive else 'positive'}; if only the "
                    f"{'top' if positive else 'bottom'} of the list matters, use --alternative {side}"
                )
            )


def _shuffle_ties(names: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Reorder the names so that those with equal scores are in the order of a hash.

    Neighbours by name are often one family, and so in one set; by the hash they lie as if at random, which is what
    the null assumes. Turning every score's sign turns this order round too.
    """

    def key(name: str, score: float) -> int:
        digest = hashlib.blake2b(f"{abs(score)!r} {name}".encode(), digest_size=7).digest()
        return int.from_bytes(digest) * (-1 if score < 0 else 1)

    shuffled, keys = np.empty_like(names), np.array(list(map(key, names, scores.tolist())))
    shuffled[np.argsort(scores, kind="stable")] = names[np.lexsort((keys, scores))]
    return shuffled
