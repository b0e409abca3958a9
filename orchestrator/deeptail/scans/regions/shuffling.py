"""A row of ``regions`` as the permutation null takes it: the matrix whose scores are drawn, and the observed scores.

The draws use each variant's carriers, since that is fast, unless the covariates explain enough of the row to cost
power. Then they are projected out. Missing calls and relatives change the observed scores. A row with a small p is
also shuffled among the called alone, since the shape of a tail depends on how many of them are cases.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deeptail.scans.regions.data import Gene, Region, weighted_entries
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.fitting import NullFit
from deeptail_estimators.regression.scores import (
    LEAST_RATIO,
    fill_within_strata,
    missing_of,
    ratios_within_strata,
    scores_within_strata,
)

# Covariates are projected out if they would make ln p too large by more than this, or by this share of itself.
_MOST_LOSS, _MOST_SHARE = 0.1, 0.01
# Projected columns of more cells than this are slow, and are made only for a share this many times as large.
_MANY_CELLS, _RELUCTANCE = 1e6, 10
# A column of which the covariates explain less than this share keeps its carriers.
_NEGLIGIBLE = 0.002
# A statistic so many of its standard deviations above its mean is in the tail.
_TAIL = 4.0
# A variant with no more minor alleles than this keeps all its carriers in a row that is shuffled among fewer people.
_FEW_ALLELES = 30


class Shuffled(NamedTuple):
    trait: Trait
    entries: Entries
    scores: np.ndarray | None  # the observed ones, if they are not those of the entries
    step: float  # half of what one allele adds to a score, within which a correction may not raise a statistic


class _Block(NamedTuple):
    """One subset's columns. Its arrays have a place for each variant."""

    entries: Entries
    held: np.ndarray  # the variants' numbers in the gene
    weights: np.ndarray
    scores: np.ndarray  # the observed ones, corrected
    raw: np.ndarray  # those without the corrections
    variances: np.ndarray
    projected: np.ndarray
    shrinkage: float = 1.0


def shuffled_row(region: Region, test: str, weights: np.ndarray | None = None) -> Shuffled | None:
    """With a block of columns for each subset, or one column for ``linear``. None if the covariates explain it all.

    `weights`, one for each of the gene's variants, replace the row's own.
    """
    gene, cohort, blocks = region.gene, region.gene.cohort, []
    trait = cohort.trait_to_shuffle
    for subset in region.subsets:
        held = np.flatnonzero(gene.subsets[subset])
        own = gene.weights[subset, held] if weights is None else weights[held]
        if cohort.fit.only_shuffled:
            blocks.append(_block_within_strata(gene.calls[held], held, own, trait))
        elif gene.singles.variances[held].any():
            entries = gene.entries(subset)
            if weights is not None:
                entries = entries._replace(values=entries.values * (own / gene.weights[subset, held])[entries.columns])
            blocks.append(_block(gene, held, own, entries, test))
    if not blocks:
        return None
    if (kept := _called(gene, blocks)) is not None:
        trait = trait.among(kept)
        blocks = [_among(gene, block, kept, trait) for block in blocks]
    parts = [block.entries.sum_columns() if test == "linear" else block.entries for block in blocks]
    edges = np.cumsum([0, *(part.blocks[-1] for part in parts)])
    shifted = ((part.people, part.columns + edge, part.values) for part, edge in zip(parts, edges, strict=False))
    people, columns, values = map(np.concatenate, zip(*shifted, strict=True))
    entries = Entries(people, columns, values, edges)
    is_corrected = any(block.projected.any() or (block.scores != block.raw).any() for block in blocks)
    if not is_corrected and (kept is None or cohort.fit.only_shuffled):
        return Shuffled(trait, entries, None, 0.0)
    found = [_within_reach(gene, trait, block, 0.5 if kept is None else 1.0) for block in blocks]
    scores = np.hstack([each.sum() for each in found] if test == "linear" else found)
    # Ties matter only while few people make up a score. Among many, the step would only cost power.
    is_smooth = cohort.variance_ratios is not None and gene.moments.total[region.held].min() > 100
    steps = (0.0 if is_smooth or block.projected.all() else np.abs(block.weights).max() / 2 for block in blocks)
    return Shuffled(trait, entries, scores, max(steps))


def _block(gene: Gene, held: np.ndarray, weights: np.ndarray, entries: Entries, test: str) -> _Block:
    fit, trait, singles = gene.cohort.fit, gene.cohort.trait_to_shuffle, gene.singles
    raw, shift = _fold(entries, fit).scores(trait.residuals), weights * singles.shift[held]
    variances = weights**2 * singles.variances[held] * np.maximum(1 - singles.from_fills[held], 1e-9)
    projected, shrinkage = _to_project(fit, entries, raw + shift, variances, test)
    if projected.any():
        entries = _project(gene, held, weights, entries, projected, summed=test == "linear")
    entries = _fold(entries, fit)
    if projected.any() and test != "linear":
        raw, shift = np.where(projected, entries.scores(trait.residuals), raw), shift * ~projected
    elif projected.any():
        shift = weights * singles.scores[held] - raw
    scores = (raw + shift) / np.sqrt(singles.ratios[held])
    return _Block(entries, held, weights, scores, raw, variances, projected, shrinkage)


def _block_within_strata(calls: sparse.csr_array, held: np.ndarray, weights: np.ndarray, trait: Trait) -> _Block:
    """For strata that are too many for a model."""
    filled = fill_within_strata(calls, trait.strata)
    entries = weighted_entries(filled, weights)
    raw, variances = entries.scores(trait.residuals), weights**2 * scores_within_strata(filled, trait)[1]
    scores = raw / np.sqrt(ratios_within_strata(filled, missing_of(calls), trait))
    return _Block(entries, held, weights, scores, raw, variances, np.zeros(len(held), bool))


def _called(gene: Gene, blocks: list[_Block]) -> np.ndarray | None:
    """Mark the people among whom a row is shuffled, if it may be in the tail. None stands for everybody.

    Those drop out who are uncalled at a typical one of the variants that make up the statistic.
    """
    if not gene.missing.nnz:
        return None
    names = "held", "scores", "variances", "projected"
    held, scores, variances, projected = (np.hstack([getattr(block, name) for block in blocks]) for name in names)
    squares, total = scores**2, variances.sum()
    if not (
        scores.sum() ** 2 > (1 + _TAIL * 2**0.5) * total
        or squares.sum() > total + _TAIL * 2**0.5 * np.linalg.norm(variances)
        or (squares > (2 * math.log(len(held)) + _TAIL) * variances).any()
        or (gene.called_ratios[held] < 2 * LEAST_RATIO).any()  # then the scores are too rough to tell
    ):
        return None
    order = np.argsort(np.diff(gene.missing.indptr)[held], kind="stable")
    typical = held[order[np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2 * (1 - 1e-9))]]
    kept = np.ones(len(gene.cohort.people), bool)
    kept[gene.uncalled(typical)] = False
    if not gene.cohort.fit.only_shuffled:
        calls = gene.calls[held[_has_few(gene, held, projected)]]
        kept[calls.indices[calls.data > 0]] = True
    return None if kept.all() or not np.ptp(gene.cohort.fit.response[kept]) else kept


def _has_few(gene: Gene, held: np.ndarray, projected: np.ndarray) -> np.ndarray:
    return (gene.moments.total[held] <= _FEW_ALLELES) & ~projected


def _among(gene: Gene, block: _Block, kept: np.ndarray, trait: Trait) -> _Block:
    """The block for the `trait` of the `kept` people.

    Strata that are too many for a model lose the others' calls. Otherwise the observed scores stand, in the scale of
    this trait, and a column is scaled up for the called people that it loses.
    """
    held, (people, columns, values, edges) = block.held, block.entries[:4]
    if gene.cohort.fit.only_shuffled:
        return _block_within_strata(gene.calls[held][:, np.flatnonzero(kept)], held, block.weights, trait)
    scorer, missing = gene.cohort.scorer, gene.missing[held]
    gains = (len(kept) - np.diff(missing.indptr)) / np.maximum(kept.sum() - missing @ kept.astype(float), 1)
    gains[_has_few(gene, held, block.projected)] = 1
    if edges[-1] < len(held):  # the columns are summed
        gains = np.array([np.average(gains, weights=block.variances + 1e-300)])
    values, ratio = values * np.sqrt(gains)[columns], scorer.ratios_among(kept @ scorer.of_people)
    ratios = np.where(gene.called_ratios[held] < LEAST_RATIO, np.maximum(ratio, LEAST_RATIO), ratio)
    entries = Entries((np.cumsum(kept) - 1)[people[kept[people]]], columns[kept[people]], values[kept[people]], edges)
    return block._replace(entries=entries, scores=block.scores * np.sqrt(ratios))


def _fold(entries: Entries, fit: NullFit) -> Entries:
    return entries if fit.fold is None else entries._replace(values=entries.values * fit.fold[entries.people])


def _to_project(
    fit: NullFit, entries: Entries, scores: np.ndarray, variances: np.ndarray, test: str
) -> tuple[np.ndarray, float]:
    """Mark the columns that lose too much unless the covariates are projected out. Also gives `NullFit.shrinkage`."""
    nothing = np.zeros(len(scores), bool), 1.0
    if not fit.has_covariates:
        return nothing
    own, wanted, squares = _shuffled_variances(fit, entries), [], []
    reluctance = _RELUCTANCE if len(fit.strata) * (1 if test == "linear" else len(scores)) > _MANY_CELLS else 1

    def loses(true: float, shuffled: float, statistic: float, largest: float) -> bool:
        """A share of the variance that is too large costs about that share of the statistic, over twice its scale."""
        depth = max((statistic - true) / largest / 2, 0)
        loss = (1 - true / max(shuffled, 1e-300)) * max(statistic, true + 4 * math.sqrt(true * largest)) / largest / 2
        return loss > reluctance * max(_MOST_LOSS, _MOST_SHARE * depth)

    if test != "linear":
        wanted.append(loses(variances.sum(), own.sum(), scores @ scores, variances.max()))
        squares.append(np.max(scores[variances > 0] ** 2 / variances[variances > 0]))
    if test != "quadratic":
        people, _, values = (summed := entries.sum_columns())[:3]
        whole = values**2 @ fit.variances[people]
        true = max(whole - np.sum((values @ fit.basis[people]) ** 2), 1e-12 * whole, 1e-300)
        wanted.append(loses(true, _shuffled_variances(fit, summed)[0], scores.sum() ** 2, true))
        squares.append(scores.sum() ** 2 / true)
    if not any(wanted):
        return nothing
    is_all = test != "quadratic" and wanted[-1]
    return is_all | (variances < (1 - _NEGLIGIBLE) * own), fit.shrinkage(max(squares))


def _shuffled_variances(fit: NullFit, entries: Entries) -> np.ndarray:
    """Of each column's score, when the trait is shuffled within strata and nothing is projected out."""
    (people, columns, values), width, count = entries[:3], int(entries.blocks[-1]), int(fit.strata.max()) + 1
    # A quantitative trait's standard deviation is folded into the column, whereas a binary trait keeps its odds.
    roots = np.sqrt(fit.variances)
    centres = fit.variances if fit.fold is None else roots
    sizes = np.bincount(fit.strata, fit.variances if fit.fold is None else None)
    sums = np.bincount(columns * count + fit.strata[people], values * centres[people], width * count)
    explained = (sums.reshape(width, count) ** 2 / np.maximum(sizes, 1e-300)).sum(axis=1)
    return np.bincount(columns, (values * roots[people]) ** 2, width) - explained


def _project(
    gene: Gene, held: np.ndarray, weights: np.ndarray, entries: Entries, projected: np.ndarray, *, summed: bool
) -> Entries:
    """Replace the marked columns by their residuals on the covariates, which are 0 where a call is missing."""
    fit, rows = gene.cohort.fit, held[projected]
    coefficients, missing = gene.singles.coefficients[rows] * weights[projected, None], gene.missing[rows].tocoo()
    # At a missing call the fit is replaced by the fill, which the entries hold there.
    fitted = np.einsum("ij,ij->i", coefficients[missing.row], fit.covariates[missing.col])
    gaps = fitted - (gene.fills[rows] * weights[projected])[missing.row]
    if summed:
        column = np.bincount(entries.people, entries.values, len(fit.strata)) - fit.covariates @ coefficients.sum(
            axis=0
        )
        column += np.bincount(missing.col, gaps, len(fit.strata))
        return Entries.of_column(np.flatnonzero(column), column[column != 0])
    dense, moved = -coefficients @ fit.covariates.T, projected[entries.columns]
    dense[(np.cumsum(projected) - 1)[entries.columns[moved]], entries.people[moved]] += entries.values[moved]
    dense[missing.row, missing.col] = 0
    dense[gene.singles.variances[rows] == 0] = 0
    columns, people = np.nonzero(dense)
    new = people, np.flatnonzero(projected)[columns], dense[columns, people]
    people, columns, values = (np.append(old[~moved], more) for old, more in zip(entries[:3], new, strict=True))
    return Entries(people, columns, values, entries.blocks)


def _within_reach(gene: Gene, trait: Trait, block: _Block, share: float) -> np.ndarray:
    """The observed scores, whose corrections go at most this `share` of the way to all that the carriers could give."""
    moments, raw = gene.moments, block.raw
    # Unequal dosages count as so many equal ones as have their sum and their sum of squares.
    total, squares = moments.total[block.held], (moments.scatter + moments.total * moments.mean)[block.held]
    carriers = np.clip(np.ceil(total**2 / squares - 1e-9).astype(int), 1, len(trait.residuals))
    ends = (block.weights * squares / total * sums[carriers - 1] for sums in trait.extreme_sums)
    least, most = (raw + share * (end - raw) for end in ends)
    scores = np.clip(block.scores, np.minimum(raw, np.minimum(least, 0)), np.maximum(raw, np.maximum(most, 0)))
    return scores * np.where(block.projected, block.shrinkage, 1)
