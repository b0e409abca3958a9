"""Enrichment of sets of genes at the ends of a ranked list."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from deeptail.engine.study import Loaded, Study
from deeptail.scans.common import Reading, by_name
from deeptail.scans.gene_sets.matching import GeneSetScan
from deeptail.scans.gene_sets.options import GseaOptions
from deeptail.scans.options import document_options
from deeptail_storage.errors import InputError
from deeptail_storage.expression.ranks import Ranks, read_ranks
from deeptail_storage.messages import Caution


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

    def _read(self, log: Reading) -> Study:
        ranks = read_ranks(self.ranks, log.limits, log, score=self.score, gene_column=self.gene_column)
        self._check_scores(ranks, log)
        log.source("ranks", self.ranks, ranks.names, ranks.scores)
        log.settings(self, "alternative")
        names = _with_ties_shuffled(ranks.names, ranks.scores)
        hypotheses, members = self._match_sets(names, ranks.source, log, whole_allowed=False)
        sizes = hypotheses["member_stop"] - hypotheses["member_start"]
        # Sets of one size have the same null.
        hypotheses |= {"cost": 3e-4 + 1e-5 * sizes, "locality": sizes}
        study = GseaStudy(by_name(hypotheses) | {"members": members, "scores": ranks.scores}, log.attributes)
        normalised, edges = np.full(len(sizes), np.nan), np.full(len(sizes), "", object)
        for index in np.flatnonzero(study.arrays["skip"] == "").tolist():
            enrichment = study.enrichment(index)
            normalised[index], edges[index] = (
                enrichment.normalised_score,
                ",".join(names[enrichment.leading_edge]),
            )
        study.arrays |= {"column_nes": normalised, "column_leading_edge": edges}
        log(
            Caution(
                "random sets ignore the correlation between genes, so sets of co-expressed genes get p-values "
                "that are too small; with the expression table at hand, confirm them with deeptail sets"
            )
        )
        return study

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


def _with_ties_shuffled(names: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The names, with those of equal scores in the order of a hash.

    Neighbours by name are often one family, and so in one set; by the hash they lie as if at random, which is what
    the null assumes. Turning every score's sign turns this order round too.
    """

    def key(name: str, score: float) -> int:
        digest = hashlib.blake2b(f"{abs(score)!r} {name}".encode(), digest_size=7).digest()
        return int.from_bytes(digest) * (-1 if score < 0 else 1)

    shuffled, keys = np.empty_like(names), np.array(list(map(key, names, scores.tolist())))
    shuffled[np.argsort(scores, kind="stable")] = names[np.lexsort((keys, scores))]
    return shuffled


class GseaStudy(Study):
    kind = "gsea"

    def enrichment(self, index: int) -> Any:
        from deeptail_estimators.enrichment.hypothesis import Enrichment

        arrays = self.arrays
        members = arrays["members"][arrays["member_start"][index] : arrays["member_stop"][index]]
        return Enrichment(arrays["scores"], members, self.attributes["settings"]["alternative"])

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        for index in indices:
            note = self.arrays["skip"][index]
            yield Loaded(None, note) if note else Loaded(self.enrichment(index))
