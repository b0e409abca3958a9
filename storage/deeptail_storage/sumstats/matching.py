"""Matching summary statistics to a reference panel, and aligning their alleles."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, Say, count_of, examples, reasons
from deeptail_storage.sumstats.reader import Sumstats
from deeptail_storage.tables.keys import KeyIndex, scramble

# How a row's effect allele relates to the panel's first: the sign tells the same from swapped, and 2 the other strand.
_SAME, _OTHER_STRAND = 1, 2
# An effect that was rounded to 0 has no sign, which does no harm if its p-value is above 0.8.
_LOG10_P_OF_NO_SIGNAL = -0.097


@dataclass(frozen=True)
class Rules:
    """The options for matching summary statistics to a panel."""

    signed: bool  # whether the test needs the direction of each effect
    same_alleles: bool = False  # the user's word that effects count the panel's first allele
    match: str = "auto"  # or "id", or "position"
    min_info: float = 0.0
    min_n_fraction: float = 0.67
    allow_truncated: bool = False


@dataclass
class Matched:
    """The summary statistics of the variants that were found in the panel, aligned to the panel's alleles."""

    variants: np.ndarray  # rows of the panel, ascending
    log10_p: np.ndarray
    signs: np.ndarray  # of the effect of the panel's first allele; 0 if unknown
    swapped: np.ndarray  # the file counts the panel's second allele
    rows: np.ndarray  # of the summary statistics


@dataclass
class _Pairs:
    """Rows of the summary statistics, each with a variant of the panel."""

    rows: np.ndarray
    variants: np.ndarray
    relations: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, keep: np.ndarray) -> "_Pairs":
        return self if keep.all() else _Pairs(self.rows[keep], self.variants[keep], self.relations[keep])

    def __add__(self, other: "_Pairs") -> "_Pairs":
        if not len(self) or not len(other):
            return self if len(self) else other
        return _Pairs(*(np.concatenate(both) for both in zip(vars(self).values(), vars(other).values(), strict=True)))


def match_to_panel(stats: Sumstats, panel: Panel, rules: Rules, say: Say) -> Matched:
    _check_usable(stats, panel, rules)
    matcher = _Matcher(stats, panel, rules, say)
    pairs = matcher.find_pairs()
    dropped = matcher.dropped

    def drop(pairs: _Pairs, bad: np.ndarray, reason: str) -> _Pairs:
        dropped[reason] += int(np.count_nonzero(bad))
        return pairs.where(~bad)

    flipped = np.abs(pairs.relations) == _OTHER_STRAND
    if flipped.any():
        ambiguous = (genome.complement(panel.first) == panel.second)[pairs.variants]
        # With one allele given, any third allele at a site looks like the other strand, so it takes more to convince.
        if flipped.sum() >= (0.02 if stats.other is None else 0.001) * np.count_nonzero(~ambiguous):
            say(f"  {count_of(int(flipped.sum()), 'row')} are on the other strand, so A/T and C/G cannot be aligned")
            pairs = drop(pairs, ambiguous, "A/T or C/G")
        else:
            pairs = drop(pairs, flipped, "with other alleles than the panel's")
    if stats.info is not None and rules.min_info > 0:
        pairs = drop(pairs, stats.info[pairs.rows] < np.float32(rules.min_info), "under --min-info")
    elif rules.min_info > 0:
        say(Caution("--min-info has no effect, because no column holds it; name one with --column info=NAME"))
    if stats.sizes is not None and rules.min_n_fraction > 0:
        small = _mark_small_samples(stats.sizes[pairs.rows], panel.chromosomes[pairs.variants], rules.min_n_fraction)
        pairs = drop(pairs, small, "under --min-n-fraction")

    signs = np.zeros(len(stats.log10_p), np.int8) if stats.signs is None else stats.signs
    if stats.effect is None and not rules.same_alleles:
        signs = np.zeros_like(signs)
    if rules.signed and not signs.all():
        pairs = drop(pairs, ((signs == 0) & (stats.log10_p < _LOG10_P_OF_NO_SIGNAL))[pairs.rows], "without a sign")
    pairs = _drop_duplicates(pairs, stats.log10_p, signs, len(panel), dropped)

    swapped, flips = np.count_nonzero(pairs.relations < 0), np.count_nonzero(np.abs(pairs.relations) == _OTHER_STRAND)
    say(
        f"  {count_of(stats.rows_read, 'row')} read, {len(pairs):,} matched ({swapped:,} with swapped alleles, "
        f"{flips:,} on the other strand), dropped {reasons(dropped)}"
    )
    if not len(pairs):
        raise InputError(
            f"{stats.source}: no variant is shared with {panel.variant_file}; dropped {reasons(dropped)}; the file has "
            f"IDs like {examples(stats.id_examples)} and the panel {examples(panel.ids[:3].to_pylist())}; "
            "use a panel with the same IDs or the same genome build"
        )
    if not (pairs.variants[1:] > pairs.variants[:-1]).all():
        packed = np.sort((pairs.variants.astype(np.int64) << 32) | np.arange(len(pairs)))
        order = packed.astype(np.int32)
        pairs = _Pairs(pairs.rows[order], (packed >> 32).astype(np.int32), pairs.relations[order])
    _warn_of_few_matches(stats, panel, pairs.variants, dropped, say)
    aligned = signs[pairs.rows] * np.sign(pairs.relations)
    return Matched(pairs.variants, stats.log10_p[pairs.rows], aligned, pairs.relations < 0, pairs.rows)


def _warn_of_few_matches(stats: Sumstats, panel: Panel, variants: np.ndarray, dropped: Counter[str], say: Say) -> None:
    """Warn if only a small share of the rows matched.

    Imputed results have many times the variants of a panel such as HapMap 3, which is fine if they cover it.
    """
    found, offered = len(variants), len(stats.log10_p) - dropped["under --min-info"]
    if found >= 0.25 * offered:
        return
    within_reach = np.count_nonzero(np.isin(panel.chromosomes, np.unique(panel.chromosomes[variants])))
    if found < 0.5 * within_reach or found < min(0.05 * offered, 100_000):
        say(
            Caution(
                f"only {found:,} of {offered:,} rows of {stats.source} match the panel, which has "
                f"{count_of(len(panel), 'variant')}, so genes are tested on a small part of the results; check that "
                "the two share their IDs, alleles and genome build, or use a denser panel"
            )
        )


def _check_usable(stats: Sumstats, panel: Panel, rules: Rules) -> None:
    if rules.signed and stats.signs is None:
        raise InputError(
            f"{stats.source}: no column gives the direction of effects, which odd powers of aSPU need; "
            "name one, as in --column beta=NAME, or use --test sumsq"
        )
    if rules.signed and stats.effect is None and not rules.same_alleles:
        if stats.dialect == "plink1-qassoc":
            raise InputError(
                f"{stats.source}: a .qassoc file does not name the effect allele, which odd powers of aSPU need; add "
                "--same-alleles if PLINK ran with --keep-allele-order on the panel's alleles, run it again with "
                "--linear, or use --test sumsq"
            )
        raise InputError(
            f"{stats.source}: no column gives the effect allele, which odd powers of aSPU need; name one with "
            "--column effect_allele=NAME, add --same-alleles if effects count the panel's A1, or use --test sumsq"
        )
    if rules.match == "position" and stats.places is None:
        raise InputError(
            f"{stats.source}: no column gives positions; name them with --column chromosome=NAME and "
            "--column position=NAME, or leave out --match position"
        )
    _check_species(stats, panel)
    count, largest = len(stats.log10_p), 10 ** stats.log10_p.max()
    # A handful of strong variants is a whole locus if the panel holds little else, and a list of top hits if not.
    cut = (count >= 200 and largest <= 0.5) or (5 <= count < len(panel) / 2 and largest <= 0.1)
    if cut and not rules.allow_truncated:
        raise InputError(
            f"{stats.source}: none of its {count:,} p-values is above {largest:.2g}, so it seems cut to the top hits, "
            "which inflates every gene; use the full results, or add --allow-truncated if these are they"
        )


def _check_species(stats: Sumstats, panel: Panel) -> None:
    """Refuse results with more chromosomes than humans have, if a panel of only a few was read as human."""
    doubtful = [number for number in panel.spellings.numbers if genome.X <= number <= genome.MT]
    if stats.places is None or not doubtful or not panel.numbering.is_human or panel.spellings.stated:
        return
    chromosomes = genome.chromosome_of(stats.places)
    if (beyond := chromosomes[(chromosomes > genome.MT) & (chromosomes < 90)]).size:
        raise InputError(
            f"{stats.source}: it has a chromosome {beyond.max()}, but the panel's chromosome {doubtful[0]} was read "
            f"as a human's; {species.REMEDY}"
        )


class _Matcher:
    """Gives each row at most one variant: by its IDs in turn, and then by its position."""

    def __init__(self, stats: Sumstats, panel: Panel, rules: Rules, say: Say) -> None:
        self.stats, self.panel, self.rules, self.say = stats, panel, rules, say
        self.dropped: Counter[str] = Counter(stats.dropped)
        count = len(stats.log10_p)
        self.open = np.ones(count, bool)
        self.found = np.zeros(count, bool)  # the panel has the ID or the position, whatever the alleles
        for alleles in (stats.effect, stats.other):
            if alleles is not None:
                self.open &= alleles != genome.INDEL_CODE
        self.dropped["with I/D allele codes"] = count - int(np.count_nonzero(self.open))

    def find_pairs(self) -> _Pairs:
        stats, panel = self.stats, self.panel
        pairs = _Pairs(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int8))
        for rows, keys in stats.id_keys if self.rules.match != "position" else ():
            if rows is None and not self.open.all():
                keys = keys * self.open
            elif rows is not None:
                keys = keys * self.open[rows]
            if keys.any():
                asked, variants = panel.names.by_id(keys)
                pairs += self._choose_variants(self._align_alleles(asked if rows is None else rows[asked], variants))
        by_id = len(pairs)
        if stats.places is not None and self.rules.match != "id" and self._builds_agree(pairs) and self.open.any():
            pairs += self._by_position(stats.places, pairs)
        if len(pairs):
            self.say(f"  found in the panel: {by_id:,} by ID, {len(pairs) - by_id:,} by position")
        mismatched = int(np.count_nonzero(self.open & self.found))
        self.dropped["not in the panel"] += int(np.count_nonzero(self.open)) - mismatched
        self.dropped["with other alleles than the panel's"] += mismatched
        return pairs

    def _builds_agree(self, pairs: _Pairs) -> bool:
        assert self.stats.places is not None
        ours, theirs = self.stats.places[pairs.rows], self.panel.places[pairs.variants]
        known = (ours != 0) & (theirs != 0)
        differ, compared = int(np.count_nonzero(known & (ours != theirs))), int(np.count_nonzero(known))
        if differ <= 0.2 * compared:
            return True
        self.say(
            Caution(
                f"{differ:,} of {compared:,} variants have another position in the panel, so the genome builds "
                "differ. Variants are matched by ID alone, and the gene file must share the panel's build"
            )
        )
        return False

    def _by_position(self, places: np.ndarray, by_id: _Pairs) -> _Pairs:
        rows = np.flatnonzero(self.open & (places != 0)).astype(np.int32)
        free = self.panel.places != 0
        free[by_id.variants] = False
        variants = np.flatnonzero(free).astype(np.int32)
        index = KeyIndex(scramble(self.panel.places[variants].view(np.uint64)))
        asked, found = index.pairs(scramble(places[rows].view(np.uint64)))
        pairs = self._filter_by_id_alleles(self._align_alleles(rows[asked], variants[found]))
        if self.rules.match == "auto" and len(rows) and len(by_id) < 0.01 * min(len(rows), len(self.panel)):
            self._check_build(places[rows], _count_distinct(asked), _count_distinct(pairs.rows))
        return self._choose_variants(pairs)

    def _filter_by_id_alleles(self, pairs: _Pairs) -> _Pairs:
        """Drop the pairs whose alleles contradict the row's ID.

        An ID like 1:1000:A:G does not give the effect allele, but it does tell the variants at one position apart.
        """
        if self.stats.id_alleles is None:
            return pairs
        named, theirs = self.stats.id_alleles[pairs.rows].T, (self.panel.first, self.panel.second)
        first, second = (alleles[pairs.variants] for alleles in theirs)
        fits = [_relations(one, two, first, second) != 0 for one, two in (named, genome.complement(named))]
        return pairs.where(fits[0] | fits[1] | (named <= genome.INDEL_CODE).any(axis=0))

    def _check_build(self, places: np.ndarray, placed: int, agreeing: int) -> None:
        """Refuse another genome build than the panel's: few positions are shared, and their alleles are
        unrelated.
        """
        ours, theirs = genome.chromosome_of(places), genome.chromosome_of(self.panel.places)
        possible = min(int(np.isin(ours, theirs).sum()), int(np.isin(theirs, ours).sum()))
        if placed < 0.05 * possible or agreeing < 0.7 * placed:
            raise InputError(
                f"{self.stats.source}: its IDs ({examples(self.stats.id_examples)}) are not those of "
                f"{self.panel.variant_file} ({examples(self.panel.ids[:3].to_pylist())}), and of {possible:,} "
                f"positions only {placed:,} are shared, {agreeing:,} with the same alleles, so the genome builds seem "
                "to differ; lift one over, or add --match position if they are the same"
            )

    def _align_alleles(self, rows: np.ndarray, variants: np.ndarray) -> _Pairs:
        """Keep the pairs whose alleles agree, and record whether they are swapped or on the other strand."""
        self.found[rows] = True
        if self.stats.effect is None:
            return _Pairs(rows, variants, np.full(len(rows), _SAME, np.int8))
        effect, first, second = self.stats.effect[rows], self.panel.first[variants], self.panel.second[variants]
        other = np.zeros_like(effect) if self.stats.other is None else self.stats.other[rows]
        relations = _relations(effect, other, first, second)
        if (left := np.flatnonzero(relations == 0)).size:
            opposite = genome.complement(effect[left]), genome.complement(other[left])
            relations[left] = _OTHER_STRAND * _relations(*opposite, first[left], second[left])
        return _Pairs(rows, variants, relations).where(relations != 0)

    def _choose_variants(self, pairs: _Pairs) -> _Pairs:
        """Choose one variant for each row that fits several, and take the rows out of further matching."""
        self.open[pairs.rows] = False
        same_row = pairs.rows[1:] == pairs.rows[:-1]
        if not same_row.any():
            return pairs
        several = np.flatnonzero(np.append(same_row, False) | np.append(False, same_row))
        rows, variants, relations = pairs.rows[several], pairs.variants[several], pairs.relations[several]
        starts = np.flatnonzero(np.append(True, rows[1:] != rows[:-1]))
        group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
        merit = (np.abs(relations) == _SAME).astype(np.int8)
        if self.stats.places is not None:
            merit += 2 * (self.stats.places[rows] == self.panel.places[variants]).astype(np.int8)
        merit = 2 * merit + ~self.panel.failed[variants]
        best = merit == np.maximum.reduceat(merit, starts)[group]
        chosen = np.minimum.reduceat(np.where(best, np.arange(len(rows)), len(rows)), starts)
        # A variant that the panel lists twice is no choice at all. A/AT beside AT/A is two variants, and a real one.
        alike = np.ones(len(rows), bool)
        for values in (self.panel.first, self.panel.second, self.panel.places):
            alike &= values[variants] == values[variants[chosen]][group]
        clear = np.logical_and.reduceat(alike | ~best, starts)
        self.dropped["that fit several variants of the panel"] += int((~clear).sum())
        keep = np.ones(len(pairs), bool)
        keep[several] = False
        keep[several[chosen[clear]]] = True
        return pairs.where(keep)


def _count_distinct(ascending: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(ascending, prepend=-1)))


def _relations(effect: np.ndarray, other: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """1 where the effect allele is the panel's first, -1 where it is the second, and 0 where the alleles differ."""
    alone, given = other == genome.NO_ALLELE, effect != genome.NO_ALLELE
    same = (effect == first) & (alone | (other == second)) & given
    swapped = (effect == second) & (alone | (other == first)) & given & ~same
    return same.view(np.int8) - swapped.view(np.int8)


def _mark_small_samples(sizes: np.ndarray, chromosomes: np.ndarray, fraction: float) -> np.ndarray:
    """Marks sample sizes under `fraction` of their chromosome's 90th percentile."""
    small = np.zeros(len(sizes), bool)
    known = ~np.isnan(sizes)
    if not known.any() or np.nanmin(sizes) >= fraction * np.nanmax(sizes):
        return small
    order = np.flatnonzero(known)
    order = order[np.argsort(chromosomes[order], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff(chromosomes[order])) + 1):
        small[rows] = sizes[rows] < fraction * np.percentile(sizes[rows], 90)
    return small


def _drop_duplicates(
    pairs: _Pairs, log10_p: np.ndarray, signs: np.ndarray, variants: int, dropped: Counter[str]
) -> _Pairs:
    """Keep one of the rows that agree about a variant, and none of those that disagree."""
    seen = np.zeros(variants, bool)
    seen[pairs.variants] = True
    if np.count_nonzero(seen) == len(pairs):
        return pairs
    shared = np.flatnonzero(np.bincount(pairs.variants, minlength=variants)[pairs.variants] > 1)
    shared = shared[np.lexsort((pairs.relations[shared], pairs.variants[shared]))]
    starts = np.flatnonzero(np.diff(pairs.variants[shared], prepend=-1))
    rows = pairs.rows[shared]
    agree = np.ones(len(starts), bool)
    for values in (log10_p[rows], signs[rows] * np.sign(pairs.relations[shared])):
        agree &= np.minimum.reduceat(values, starts) == np.maximum.reduceat(values, starts)
    sizes = np.diff(starts, append=len(shared))
    dropped["repeated"] += int((sizes[agree] - 1).sum())
    dropped["conflicting duplicates"] += int(sizes[~agree].sum())
    keep = np.ones(len(pairs), bool)
    keep[shared] = False
    keep[shared[starts[agree]]] = True
    return pairs.where(keep)
