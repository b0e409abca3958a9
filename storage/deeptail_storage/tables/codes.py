"""Checks on typed values: labels that are spelled in several ways, and numbers that are codes for missing."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np

from deeptail_storage.messages import Caution, Say, count_of, examples, quoted

_REPEATED_DIGITS = [
    float(digit * length + end) for digit in "6789" for length in range(2, 10) for end in ("", ".9", ".99")
]
_CODES = np.array([*_REPEATED_DIGITS, 97, 98, 997, 998, 9997, 9998])
# Surveys and UK Biobank write these for "do not know" and "no answer".
_SMALL_CODES = (-1, -2, -3, -7, -8)
# A value this many ranges of the others from the median is suspect. Even the largest value of a very skewed trait
# is seldom ten times the next.
_FAR = 100


def unify_spellings(labels: np.ndarray, where: str, say: Say, named: Collection[str] = ()) -> np.ndarray:
    """Give one spelling to labels that differ only in case, spacing, a full stop, or as 1 and 1.0.

    The spelling in `named` wins, or else the commonest. Labels stay apart if the column has no others, as with AA, Aa
    and aa, or if several of them are `named`.
    """
    counts = Counter(labels[labels != ""])
    alike = defaultdict(list)
    for label in sorted(counts, key=lambda label: (label not in named, -counts[label], label)):
        alike[_canonical_label(label)].append(label)
    groups = [group for group in alike.values() if len(group) > 1 and group[1] not in named]
    if not groups:
        return labels
    if len(alike) == 1:
        text = f"{where} has only labels that differ in letter case or spelling, which stay outlying; if they are one"
        say(Caution(f"{text}, respell them", private=examples(groups[0])))
        return labels
    spellings = {label: group[0] for group in groups for label in group[1:]}
    some = ", ".join(f"{quoted(label)} as {quoted(spellings[label])}" for label in list(spellings)[:3])
    say(
        Caution(
            f"{where} has labels that differ only in letter case or spelling, which are read as one; if they are "
            "different groups, rename them",
            private=f"read {some}{' and so on' * (len(spellings) > 3)}",
        )
    )
    return np.array([spellings.get(label, label) for label in labels], object)


def _canonical_label(label: str) -> str:
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", " ".join(words)).removesuffix(".")


def warn_of_codes(values: np.ndarray, where: str, say: Say) -> None:
    """Warn of values such as −999 in a trait or covariate, if they stand apart from the others."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    suspect = np.isin(np.abs(levels), _CODES)
    plain = levels[~suspect & ~np.isin(levels, (*_SMALL_CODES, 9))]
    if not len(plain) or suspect.all():
        return
    low, high = levels[~suspect][[0, -1]]
    outlying = (levels > 2 * high - low) | (levels < 2 * low - high) | ((levels < 0) & (low >= 0))
    too_common = (np.abs(levels) > 100) & (counts > 4 * counts[~suspect].max())
    # An age of 77 or 88 among a few younger people is only an age.
    implausible = (levels < 0) | (levels > 100) | ((counts.sum() >= 30) & ((counts > 1) | (levels == 99)))
    found = suspect & implausible & (outlying | too_common)
    found |= np.isin(levels, _SMALL_CODES) & _holds_small_codes(levels, counts, plain)
    found |= (levels == 9) & (plain.tolist() in ([0, 1], [1, 2]))
    if len(levels) > 20:
        # Whatever its digits, as with 1e30 or the least integer that R's NA becomes in other programs.
        found |= np.abs(levels - np.median(levels)) > _FAR * (levels[-2] - levels[1])
    if found.any():
        _warn(levels[found], int(counts[found].sum()), where, say)


def _holds_small_codes(levels: np.ndarray, counts: np.ndarray, plain: np.ndarray) -> bool:
    """Whether values such as −1 and −3 lie outside the scale, unlike in a score from −3 to 3 or in contrasts."""
    negative = levels < 0
    if plain[0] < 0 or len(plain) < 2 or not negative.any():
        return False
    if levels.tolist() == [-1, 0, 1]:
        return bool(counts[0] < counts[1:].min() / 2)
    is_run = np.diff(levels[: negative.sum() + 1]).max() <= 1
    is_contrast = np.array_equal(levels, -levels[::-1])
    return not (is_run or is_contrast) and bool(
        counts[negative].sum() > 1 or plain[0] > np.ptp(plain) / 2 or plain[-1] < 10
    )


def warn_of_least(values: np.ndarray, where: str, say: Say) -> None:
    """Warn if the smallest value is a code such as −999. In expression and scores, positive codes look like data."""
    least = np.fmin.reduce(values, axis=None, initial=0)
    if -least in _CODES and (others := values[values > least]).size and others.min() > least / 2:
        _warn(np.array([least]), int((values == least).sum()), where, say)


def _warn(codes: np.ndarray, count: int, where: str, say: Say) -> None:
    say(
        Caution(
            f"{where} has {count_of(count, 'value')} of what looks like a code for missing, but is used as a number; "
            "write NA for what is missing",
            private=" or ".join(f"{code:.12g}" for code in codes[:4]),
        )
    )
