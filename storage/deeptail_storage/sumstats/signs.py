"""Whether the signs of summary statistics fit the LD of the panel.

Two variants with correlation r have z-scores whose product has the sign of r, with log odds 2|r z1 z2| / (1 − r²).
Only pairs where these odds are high are counted. Right signs then disagree in a few pairs of a hundred, and signs that
are lost, or that count another allele, in half or all of the pairs of some kind.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import Variants
from deeptail_storage.messages import Caution, Say, quoted
from deeptail_storage.sumstats.matching import Matched
from deeptail_storage.sumstats.reader import Sumstats, z_from_log10_p

# The work is bounded: so many runs of neighbours, spread over the genome, in the panel's first people.
_RUNS, _RUN_LENGTH, _PEOPLE = 200, 64, 2048
_LEAST_LOG_ODDS = 3
_ONE_SIDED = 0.95
# Fewer effects than these have one sign by chance and LD alone.
_FEWEST_IN_FILE, _FEWEST_ON_CHROMOSOME = 10, 100


class Pairs(NamedTuple):
    """How many pairs of variants were compared, and in how many the signs contradict the LD."""

    compared: int
    wrong: int

    @property
    def contradict(self) -> bool:
        """Whether more pairs are wrong than correct signs could explain."""
        return self.wrong > 0.2 * self.compared and special.bdtrc(self.wrong - 1, self.compared, 0.05) < 1e-3

    def confirm(self, share: float) -> bool:
        """Whether they rule out a fault that would make this `share` of them wrong."""
        return (
            self.compared > 0
            and self.wrong <= 0.1 * self.compared
            and special.bdtr(self.wrong, self.compared, share) < 0.02
        )


class Evidence(NamedTuple):
    """The comparison of signs with LD, for all pairs and for two kinds that each expose one fault."""

    any_pair: Pairs
    # The minor alleles are negatively correlated. Only these expose lost signs in a file that counts minor alleles.
    opposed: Pairs
    # The file counts a minor allele and a major one. These expose effects that in truth count minor alleles.
    mixed: Pairs
    frequencies: np.ndarray  # of the alleles that the file counts

    def contradiction(self, *, alike: bool) -> str:
        """A clause on how the signs contradict the LD, or empty text if they do not.

        If alleles were chosen to make the signs `alike`, every pair that is wrong by chance is `mixed`, so those are
        ignored.
        """
        for pairs in (self.any_pair, self.opposed) if alike else (self.any_pair, self.opposed, self.mixed):
            if pairs.contradict:
                return f"the signs contradict the panel's LD in {pairs.wrong:,} of {pairs.compared:,} pairs of variants"
        return ""


def check_signs(stats: Sumstats, matched: Matched, panel: Panel, say: Say) -> None:
    """Refuse signs that are shown to be lost or to count other alleles, and warn of those that may be."""
    written = np.where(matched.swapped, -matched.signs, matched.signs)
    if (alike := _mark_one_sided(written, panel.chromosomes[matched.variants])).any():
        _check_alike(stats, written[alike], _compare_with_ld(matched, alike, panel), say)
    evidence = _compare_with_ld(matched, written != 0, panel)
    contradiction, sumsq = evidence.contradiction(alike=bool(alike.any())), "or use --test sumsq"
    if stats.dialect == "plink1-qassoc" and stats.effect is None:
        cause = "PLINK 1.9 counts the study's minor allele unless it runs with --keep-allele-order"
        remedy = f"run it again with --linear, which names the allele, {sumsq}"
        in_doubt = (evidence.frequencies > 0.45).any() and not evidence.mixed.confirm(0.5)
    elif stats.effect is None:
        cause, in_doubt = "--same-alleles says that effects count the panel's first allele", False
        remedy = f"add the effect allele to the file and name it with --column effect_allele=NAME, {sumsq}"
    elif stats.alleles_guessed:
        cause = f"effects were taken to count the last allele in column {quoted(stats.alleles_guessed)}"
        remedy = f"name the column of effect alleles with --column effect_allele=NAME, {sumsq}"
        in_doubt = not evidence.any_pair.confirm(0.25)
    else:
        if contradiction:
            say(
                Caution(
                    f"{stats.source}: {contradiction}, which gives false discoveries; check that effects count "
                    f"the effect allele named above and that the panel fits the study, {sumsq}"
                )
            )
        return
    if contradiction:
        raise InputError(f"{stats.source}: {contradiction}: {cause}; {remedy}")
    if in_doubt:
        say(Caution(f"{stats.source}: {cause}, and LD cannot confirm the signs; if in doubt, {remedy}"))


def _mark_one_sided(signs: np.ndarray, chromosomes: np.ndarray) -> np.ndarray:
    """Mark all effects if nearly all have one sign, and otherwise those of the chromosomes where that is so."""

    def one_sided(values: np.ndarray, fewest: int) -> bool:
        positive, negative = int(np.count_nonzero(values > 0)), int(np.count_nonzero(values < 0))
        return positive + negative >= fewest and max(positive, negative) >= _ONE_SIDED * (positive + negative)

    if one_sided(signs, 2):
        return signs != 0
    order = np.argsort(chromosomes, kind="stable")
    marked = np.zeros(len(signs), bool)
    for rows in np.split(order, np.flatnonzero(np.diff(chromosomes[order])) + 1):
        marked[rows] = one_sided(signs[rows], _FEWEST_ON_CHROMOSOME)
    return marked & (signs != 0)


def _check_alike(stats: Sumstats, signs: np.ndarray, evidence: Evidence, say: Say) -> None:
    """Judge effects that nearly all have one sign: either their signs were lost, or their alleles were chosen so."""
    positive = int(np.count_nonzero(signs > 0))
    count, word = max((positive, "positive"), (len(signs) - positive, "negative"))
    assert stats.signs is not None
    where = "" if abs(stats.signs.sum()) > 0.8 * np.count_nonzero(stats.signs) else " on some chromosomes"
    fact = f"{count:,} of {len(signs):,} effects{where} are {word}"
    remedy = "give signed effects, with --column odds_ratio=NAME if they are odds ratios, or use --test sumsq"
    if contradiction := evidence.contradiction(alike=True):
        raise InputError(f"{stats.source}: {fact}, and {contradiction}, so they were lost; {stats.sign_hint or remedy}")
    # Alleles that were chosen for their effect are minor about as often as major.
    by_effect = 0.2 < np.mean(evidence.frequencies > 0.5) < 0.8
    if evidence.opposed.confirm(0.5) or (by_effect and evidence.any_pair.confirm(0.25)):
        say(f"  {fact}, which fits the panel's LD")
    elif stats.sign_hint:
        raise InputError(f"{stats.source}: {fact}, so their signs seem lost: {stats.sign_hint}")
    elif len(signs) >= _FEWEST_IN_FILE:
        say(
            Caution(
                f"{stats.source}: {fact}, and neither its columns nor LD can tell why. That is right if alleles "
                f"were turned to make them so. If the signs were lost, null genes become discoveries; then {remedy}"
            )
        )


def _compare_with_ld(matched: Matched, chosen: np.ndarray, panel: Panel) -> Evidence:
    """Compare the signs of the `chosen` among the matched variants with their LD."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(panel.places[matched.variants[rows]], kind="stable")]
    starts = np.arange(0, len(rows), _RUN_LENGTH)
    starts = starts[np.linspace(0, len(starts) - 1, min(len(starts), _RUNS)).astype(int)]
    tallies, frequencies = np.zeros((3, 2), int), [np.zeros(0)]
    with panel.genotypes() as genotypes:
        people = min(genotypes.people, _PEOPLE)
        for start in starts:
            run = rows[start : start + _RUN_LENGTH]
            r, first = _correlations(genotypes.dense(Variants.as_stored(matched.variants[run]), np.arange(people)))
            counted = np.where(matched.swapped[run], 1 - first, first)
            z = z_from_log10_p(matched.log10_p[run]) * matched.signs[run]
            informative, wrong = _informative_pairs(r, z, people), r * np.outer(z, z) < 0
            minor, major = np.sign(0.5 - first), counted > 0.5
            for tally, kind in zip(
                tallies, (True, r * np.outer(minor, minor) < 0, major[:, None] != major), strict=True
            ):
                tally += _count_pairs(informative & kind, wrong)
            frequencies.append(counted)
    any_pair, opposed, mixed = (Pairs(*tally) for tally in tallies.tolist())
    return Evidence(any_pair, opposed, mixed, np.concatenate(frequencies))


def _correlations(dosages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the first alleles, which are 0 for a variant that hardly varies, and their frequencies."""
    called, calls = ~np.isnan(dosages), np.fmax(dosages, 0)
    means = calls.sum(axis=1, dtype=float) / np.maximum(called.sum(axis=1), 1)
    centred = ((calls - means[:, None]) * called).astype(np.float32)
    products = (centred @ centred.T).astype(float)
    scales = np.where(products.diagonal() > 4, np.maximum(products.diagonal(), 4) ** -0.5, 0)
    return products * np.outer(scales, scales), means / 2


def _informative_pairs(r: np.ndarray, z: np.ndarray, people: int) -> np.ndarray:
    """Mark the pairs whose product of signs the LD predicts, allowing for an overstated r and for inflated z."""
    sure = np.maximum(0.9 * np.abs(r) - people**-0.5, 0)
    sizes = np.abs(z) / np.sqrt(max(np.mean(z**2), 1))
    return (np.abs(r) > 0.4) & (2 * sure * np.outer(sizes, sizes) > _LEAST_LOG_ODDS * (1 - sure**2))


def _count_pairs(informative: np.ndarray, wrong: np.ndarray) -> tuple[int, int]:
    """Count informative pairs, and the wrong ones among them.

    Each variant has at most one partner on each side, so that one bad row spoils few pairs.
    """
    earlier = np.tril(informative, -1)
    later = np.flatnonzero(earlier.any(axis=1))
    partners, first = np.unique(len(informative) - 1 - earlier[later, ::-1].argmax(axis=1), return_index=True)
    return len(partners), int(np.count_nonzero(wrong[later[first], partners]))
